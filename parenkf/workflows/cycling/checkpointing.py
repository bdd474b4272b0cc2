"""When to save a run, and moving its arrays between the ranks and a checkpoint."""

import contextlib
import functools
import os
import secrets
import signal
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.config.tables import Config, Twin
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.writing import Stream, Task, Writer, write_out
from parenkf.engine.engine import Engine
from parenkf.engine.reading.land_mask import Survey, survey_first_member
from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Array, Floats
from parenkf.parallel.world import World
from parenkf.state.slabs import cut_in_flat_order
from parenkf.storage.checkpoint import Checkpoint, Damage, checkpoint_folders
from parenkf.storage.flat import NewFlatFile, checksum_of
from parenkf.storage.ledger import Ledger
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.slab_states import StateArray
from parenkf.storage.sources import PlainSource
from parenkf.storage.state_files import StateFiles
from parenkf.workflows.forecasting.experiment import Experiment

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1)
_SHORTEST_SECONDS = 2.0
_WORK_PER_SAVE = 50
_FREE_TO_CHANGE = {
    *(
        "output.directory",
        "output.obs_seq",
        "output.strict",
        "output.members",
        "output.increments",
        "output.writers",
        "cycle.count",
        "cycle.save_members",
        "cycle.checkpoint_seconds",
        "observations.files",
        "observations.optional",
        "tune.fixed",
    ),
    *("model.launcher", "model.retries", "model.replace_failed", "model.template", "model.namelists", "model.copy"),
    *("model.input", "model.output", "model.stdin", "model.before", "model.keep"),
    *("model.ranks_per_member", "model.timeout_seconds", "model.command", "ensemble.memory_mb", "ensemble.scratch"),
}


class CheckpointTimer:
    """By default a checkpoint waits until it will cost a fiftieth of the time since the last one."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds = seconds
        self.asked_to_stop = False
        self._next = time.monotonic() + (_SHORTEST_SECONDS if seconds is None else seconds)

    def is_due(self) -> bool:
        """Return whether it is time for a checkpoint."""
        return time.monotonic() >= self._next

    def saved(self, cost: float) -> None:
        """Note that one was made, in `cost` seconds."""
        wait = max(_SHORTEST_SECONDS, _WORK_PER_SAVE * cost) if self.seconds is None else self.seconds
        self._next = time.monotonic() + wait

    @contextlib.contextmanager
    def listening(self) -> Iterator[None]:
        """Meanwhile a signal to stop only sets `asked_to_stop`."""

        def hear(*_: Any) -> None:
            self.asked_to_stop = True

        with contextlib.ExitStack() as stack:
            for number in STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ():
                stack.callback(signal.signal, number, signal.signal(number, hear) or signal.SIG_DFL)
            yield


def binding_settings(config: Config) -> dict[str, Any]:
    """Return the settings that a resumed run must share. Paths count from the config, so a project may be moved."""
    sections = {name: part for name, part in as_mapping(config).items() if isinstance(part, dict)}
    flat = {f"{section}.{key}": value for section, part in sections.items() for key, value in part.items()}
    if isinstance(config.grid.file, str):  # as a path, which is how format version 1 kept it
        flat["grid.file"] = str(config.folder / os.path.expanduser(config.grid.file))
    flat = {
        key: value.removeprefix(f"{config.folder}/") if isinstance(value, str) else value for key, value in flat.items()
    }
    free = _FREE_TO_CHANGE - {"cycle.count"} if config.calibrate else _FREE_TO_CHANGE
    return {key: value for key, value in flat.items() if key not in free} | {
        "parameters": list(config.parameters),  # in their order, which is that of the state
        **{name: sections[name] for name in ("bounds", "sum_bounds", "ratio_bounds", "dependent", "forcing")},
        "twin": bool(config.twin),
    }


def check_settings(checkpoint: Checkpoint, config: Config) -> None:
    """Refuse to go on from a checkpoint with settings that would alter the answer."""
    now = binding_settings(config)
    was_calibration = "calibrate.iterations" in checkpoint.settings
    if was_calibration != bool(config.calibrate):
        command = "`calibrate`, with a table [calibrate] for its jobs" if was_calibration else "`cycle`"
        raise InputError(
            f"the run in {config.output.directory} was begun by {command}; go on with that, or choose another folder"
        )
    defaults = binding_settings(Config(twin=Twin() if config.twin else None))
    # A setting that is newer than the checkpoint had its default then.
    for key, before in (defaults | checkpoint.settings).items():
        if now.get(key) != before:
            raise InputError(
                f"{key} is {now.get(key)!r}, but the run in {config.output.directory} began with {before!r}; "
                "restore it, or start anew with --overwrite"
            )
    if checkpoint.cycle > config.steps:
        raise InputError(
            f"cycle.count is {config.cycle.count}, but the run has already reached cycle {checkpoint.cycle}"
        )


def latest_whole(world: World, output: Path) -> tuple[Checkpoint | None, list[Path]]:
    """Collective: the latest checkpoint that is whole, if any was made; and what was found damaged on the way."""
    folders, damage = world.from_root(lambda: checkpoint_folders(output))
    faults = {output / "checkpoint" / "state.json": damage} if damage else {}
    for folder in folders:
        try:
            checkpoint = world.from_root(functools.partial(Checkpoint.at, folder))
            with world.together():
                checkpoint.verify(checkpoint.files()[world.rank :: world.size])
        except Damage as fault:
            faults[folder] = fault
            continue
        if faults:
            said = "; ".join(map(str, faults.values()))
            warn(f"{said}. It is left as it is, and the run goes on from cycle {checkpoint.cycle}")
        return checkpoint, list(faults)
    if faults:
        said = "; ".join(map(str, faults.values()))
        raise InputError(f"{said}, and no earlier checkpoint is whole; restore it, or choose another output.directory")
    return None, []


def set_aside(ledger: Ledger, damaged: list[Path], checkpoint: Checkpoint) -> None:
    """What is damaged is no longer ours to remove, and `checkpoint` counts in its place."""
    for path in damaged:
        if path.is_file():
            path.replace(path.with_name(f"{path.name}.damaged-{secrets.token_hex(4)}"))
    names = tuple(f"{ledger.name_of(path)}/" for path in damaged)
    ledger.forget(lambda name: name.startswith(names))
    checkpoint.make_current(ledger)


class _ArrayOutput(Writer):
    """The writer of one array of a checkpoint. Small members share a file."""

    def __init__(self, checkpoint: Checkpoint, name: str, array: Floats, shared: bool) -> None:
        self.checkpoint = checkpoint
        self.name = name
        self.array = array
        self.shared = shared
        self._files: list[NewFlatFile] = []

    def opening(self, ensemble: Ensemble, slab_size: int) -> Sequence[Task]:
        size = ensemble.domain.schema.full_size
        states = range(len(self.array))
        step = max(slab_size // size, 1)
        self._files = [self.checkpoint.new_file(self.name, states[k : k + step], size) for k in states[::step]]
        return [functools.partial(file.create, self.array.dtype) for file in self._files]

    def streams(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        fields = ensemble.domain.schema.by_name.values()
        slabs = [slab for field in fields for slab in cut_in_flat_order(field, slab_size)]
        return [Stream(file.states, slabs, file, [file.path].copy, self.shared) for file in self._files]

    def closing(self) -> Sequence[Task]:
        return [functools.partial(checksum_of, file.path) for file in self._files]

    def closed(self, world: World, results: Sequence[int]) -> None:
        self.checkpoint.checksums.update(zip((file.path.name for file in self._files), results, strict=True))


def save(
    engine: Engine,
    config: Config,
    folder: OutputFolder,
    cycle: int,
    *,
    arrays: Mapping[str, StateArray],
    records: Mapping[str, Array],
    previous: Checkpoint | None,
) -> Checkpoint:
    """Collective. The `records` are rank 0's. The `previous` checkpoint is kept too."""
    world = engine.world
    ensemble = engine.ensemble
    checkpoint = world.from_root(lambda: Checkpoint.begin(folder.ledger, cycle, binding_settings(config)))
    results = [
        (Stored(ensemble, array), _ArrayOutput(checkpoint, name, array, engine.writers.many))
        for name, array in arrays.items()
        if isinstance(array, np.ndarray)
    ]
    write_out(ensemble, results)
    in_files = {name: array for name, array in arrays.items() if isinstance(array, StateFiles)}
    for name, files in in_files.items():
        files.move_into(checkpoint, name)
    finished = world.from_root(lambda: checkpoint.commit(folder.ledger, records, previous))
    for name, files in in_files.items():
        files.take_from(finished, name)
    return finished


def stored_array(experiment: Experiment, checkpoint: Checkpoint, name: str, states: int) -> PlainSource:
    """Open one array of a checkpoint, as a source of states."""
    schema = experiment.schema
    return PlainSource(
        experiment.world, schema, checkpoint.states_of(name), states, schema.by_name.values(), f"{checkpoint.folder}"
    )


def survey_checkpoint(experiment: Experiment, checkpoint: Checkpoint) -> Survey:
    """Collective: the mask that the run began with, which its first member still has."""
    shape = experiment.world.from_root(lambda: checkpoint.records("shape")["shape"])
    if tuple(shape) != (experiment.members, experiment.schema.full_size):
        raise InputError(f"the checkpoint in {checkpoint.folder.parent} is of other members or another grid")
    return survey_first_member(experiment.world, stored_array(experiment, checkpoint, "ensemble", 1))
