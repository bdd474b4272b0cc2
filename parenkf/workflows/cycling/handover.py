"""Forecasts that run as jobs of their own, and reach the next analysis through files."""

from pathlib import Path

import numpy as np

from parenkf.config.schema import FORMAT_VERSION, Config
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Array
from parenkf.storage.checkpoint import Checkpoint, load_arrays, save_arrays
from parenkf.workflows.cycling.checkpointing import check_settings
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.feeds import Window, feed_for
from parenkf.workflows.cycling.forecaster import Forecaster, Seen


def forecast_path(config: Config, checkpoint: Checkpoint, task: int) -> Path:
    """The folder is named after the checkpoint that the forecast began from, so a stale one is never found."""
    return config.output.directory / "forecasts" / checkpoint.folder.name / f"{task}.npz"


def stored_usable(checkpoint: Checkpoint, experiment: Experiment) -> Array:
    records = checkpoint.records()
    if tuple(records["shape"]) != (experiment.members, experiment.schema.full_size):
        raise InputError(f"the checkpoint in {checkpoint.folder.parent} is of other members or another grid")
    return np.unpackbits(records["usable"], count=experiment.schema.full_size).astype(bool)


def run_task(experiment: Experiment, cycle: int, task: int) -> str:
    """Collective: forecast one row for one cycle, unless that has been done. Returns what happened."""
    world, config = experiment.world, experiment.config
    checkpoint = world.from_root(lambda: Checkpoint.latest(config.output.directory))
    if not 1 <= task <= len(experiment.moving):
        raise InputError(f"--member must be from 1 to {len(experiment.moving)}")
    if checkpoint is None or checkpoint.cycle < cycle - 1:
        raise InputError(
            f"cycle {cycle} cannot be forecast before {config.output.directory} holds the analysis of cycle {cycle - 1}"
        )
    check_settings(checkpoint, config)
    path, rows = forecast_path(config, checkpoint, task), experiment.moving[task - 1 : task]
    if checkpoint.cycle >= cycle or world.from_root(path.exists):
        return f"{experiment.name_of(rows[0])} already has its forecast for cycle {cycle}"
    window = feed_for(experiment, world.from_root(lambda: stored_usable(checkpoint, experiment))).window(cycle)
    vectors = np.empty((1, experiment.schema.full_size), config.filter.precision)
    with world.together():
        checkpoint.read_rows("ensemble", rows, vectors)
    with world.together():
        seen = Forecaster(experiment).run(
            rows if world.rank < experiment.group.size else range(0), vectors, cycle, window
        )
        if world.is_root:
            path.parent.mkdir(parents=True, exist_ok=True)
            save_arrays(
                path,
                {
                    "format_version": FORMAT_VERSION,
                    "state": vectors,
                    "observed": _fingerprint(window),
                    **seen._asdict(),
                },
            )
    return f"forecast {experiment.name_of(rows[0])} for cycle {cycle}"


def _fingerprint(window: Window) -> Array:
    table, rows = window.screened.table, window.screened.candidates()
    order = np.arange(1, len(rows) + 1)
    return np.array([np.nansum(column[rows] * order) for column in (table.x, table.y, table.level, window.slot)])


class StoredForecasts(Forecaster):
    def __init__(self, experiment: Experiment, checkpoint: Checkpoint) -> None:
        super().__init__(experiment)
        self.checkpoint = checkpoint

    def run(self, members: range, vectors: Array, cycle: int, window: Window | None) -> Seen:
        assert window
        experiment, seen = self.experiment, Seen(*np.empty((2, len(members), window.count)))
        for k, row in enumerate(members if experiment.group.is_root else ()):
            path = forecast_path(experiment.config, self.checkpoint, row - experiment.moving.start + 1)
            if not path.exists():
                raise RunError(f"{experiment.name_of(row)} has no forecast for cycle {cycle}; submit again to make it")
            stored = load_arrays(path)
            if not np.array_equal(stored["observed"], _fingerprint(window)):
                raise InputError(
                    f"the observations of cycle {cycle} changed after {path} was made; "
                    "remove its folder and submit again"
                )
            vectors[k], seen.timely[k], seen.final[k] = stored["state"][0], stored["timely"][0], stored["final"][0]
        return seen
