"""`parenkf cycle`: from a config, or from a checkpoint, to a folder of results."""

import contextlib
import time
from pathlib import Path
from typing import Any

from parenkf.config.loading import as_mapping
from parenkf.config.schema import Config
from parenkf.diagnostics.timing import Progress
from parenkf.engine.analysis import effort
from parenkf.errors import InputError
from parenkf.observations.table import count_by_status
from parenkf.observations.writing import write_observations
from parenkf.parallel.transpose import plan_rounds
from parenkf.parallel.world import World
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.member_writer import advance_clocks
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.output_folder import ONGOING, SUMMARY, OutputFolder, remove
from parenkf.storage.results import write_fields
from parenkf.workflows.cycling.checkpointing import Schedule, check_settings
from parenkf.workflows.cycling.cycler import Cycler
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.handover import StoredForecasts
from parenkf.workflows.open_inputs import output_folder
from parenkf.workflows.write_results import FileSink, write_statistics


def _write_simulated(cycler: Cycler, rows: range, folder: Path) -> None:
    experiment, ensemble = cycler.experiment, cycler.ensemble
    for turn in plan_rounds(rows, range(cycler.world.size), ensemble.member_bytes):
        mine, whole = ensemble.gather(turn)
        with cycler.world.together():
            for row, vector in zip(mine, whole, strict=True):
                path = folder / ("truth.nc" if row == experiment.truth else f"members/mem{row - rows.start + 1:03d}.nc")
                path.parent.mkdir(exist_ok=True)
                write_fields(path, experiment.schema, experiment.catalog, {"": vector}, {})


def _write_members(cycler: Cycler, folder: Path) -> None:
    experiment, ensemble, world = cycler.experiment, cycler.ensemble, cycler.world
    rows = range(experiment.members) if experiment.background is None else experiment.moving[:1]
    if experiment.truth is not None:
        _write_simulated(cycler, range(experiment.truth, experiment.truth + 1), folder)
    if not experiment.source or (len(rows) == 1 and not experiment.background_source):
        _write_simulated(cycler, rows, folder)
        return
    sink = FileSink(ensemble, (experiment.background_source or experiment.source).files, folder / "members")
    if cycler.config.model.command:
        latest = world.broadcast(
            experiment.program and [experiment.program.file_after(cycler.cycle, row) for row in rows]
        )
        sink.sources = MemberFiles(tuple(Member((path,)) for path in latest or ()))
    for turn in sink.rounds(ensemble, 0):
        shifted = {rank: range(rows.start + part.start, rows.start + part.stop) for rank, part in turn.items()}
        sink.store(turn, ensemble.gather(shifted)[1])
    sink.close()
    if experiment.timeline.in_hours and not cycler.config.model.command:
        with world.together():
            advance_clocks(sink.targets.paths[world.rank :: world.size], experiment.timeline.at(cycler.cycle))


def _finish(cycler: Cycler, folder: OutputFolder, began: float) -> dict[str, Any]:
    experiment, recorder, world = cycler.experiment, cycler.recorder, cycler.world
    for cycle in recorder.past:
        recorder.smoothed(cycle)
    _write_members(cycler, folder.staging)
    write_statistics(folder.staging, cycler.ensemble, experiment.catalog, cycler.assimilator.pipeline.adaptive)
    recorder.write_time_mean(folder.staging / "time_mean.nc", cycler.cycle)
    summary = {
        "command": "cycle",
        "cycles": cycler.cycle,
        "members": experiment.members,
        **recorder.history.summary(recorder.burn_in),
    }
    summary |= effort(world, cycler.clock, cycler.assimilator.pipeline.pairs) | {
        "wall_seconds": time.perf_counter() - began
    }
    status, statistics = (
        recorder.fates["status"],
        {name: part for name, part in recorder.fates.items() if name != "status"},
    )
    summary |= ({} if cycler.config.twin else {"counts": count_by_status(status)}) | {
        "settings": as_mapping(cycler.config)
    }

    def commit() -> None:
        recorder.history.write(folder.staging / "history.nc", cycler.cycle)
        if not cycler.config.twin:
            write_observations(
                folder.staging / "observations.nc", cycler.feed.everything.table, status, statistics, experiment.schema
            )
        folder.commit(summary, keep=ONGOING)

    world.from_root(commit)
    return summary


def _advance(cycler: Cycler, last: int, schedule: Schedule, progress: Progress) -> None:
    count, stopping = cycler.config.cycle.count or 0, cycler.world.sum(schedule.asked_to_stop)
    while cycler.cycle < last and not stopping:
        progress("cycle", cycler.cycle, count)
        cycler.step()
        due, stopping = cycler.world.sum([schedule.is_due() and cycler.world.is_root, schedule.asked_to_stop])
        if due or cycler.config.model.command:  # a program's files of earlier cycles can go only after a checkpoint
            schedule.saved(cycler.save())
    progress("cycle", cycler.cycle, count)
    cycler.save()


def run_cycles(
    world: World,
    config: Config,
    progress: Progress,
    *,
    overwrite: bool = False,
    resume: bool = False,
    stop_after: int | None = None,
    from_forecasts: bool = False,
) -> dict[str, Any]:
    """Collective. Returns the summary; or, if the run stopped early, only the cycle that it `stopped_at`."""
    began, count, output = time.perf_counter(), config.cycle.count, config.output.directory
    if not count:
        raise InputError("set cycle.count to the number of cycles")
    if config.twin and config.twin.burn_in >= count:
        raise InputError(f"twin.burn_in = {config.twin.burn_in} leaves none of the {count} cycles to average")
    schedule = Schedule(config.cycle.checkpoint_seconds)
    with schedule.listening(), contextlib.closing(Experiment(world, config, cycling=True)) as experiment:
        config, last = experiment.config, count if stop_after is None else min(stop_after, count)
        unfinished = resume and world.from_root(
            lambda: (output / "checkpoint").exists() or not (output / SUMMARY).exists()
        )
        with output_folder(
            world, config, experiment.source.files if experiment.source else None, overwrite or unfinished
        ) as folder:
            checkpoint = world.from_root(lambda: Checkpoint.latest(output)) if resume else None
            if checkpoint:
                check_settings(checkpoint, config)
            if from_forecasts and (not checkpoint or checkpoint.cycle < last - 1):
                raise InputError(f"--from-forecasts makes one analysis, and needs --resume from cycle {last - 1}")
            cycler = Cycler(experiment, checkpoint)
            if checkpoint:
                cycler.resume(checkpoint)
                cycler.forecaster = StoredForecasts(experiment, checkpoint) if from_forecasts else cycler.forecaster
                world.from_root(lambda: remove(output / SUMMARY) if checkpoint.cycle < last else None)
            else:
                cycler.start(progress)
                world.from_root(folder.clear)
                cycler.recorder.analysis(0)
                schedule.saved(cycler.save())
            _advance(cycler, last, schedule, progress)
            return (
                _finish(cycler, folder, began)
                if cycler.cycle == count
                else {"command": "cycle", "stopped_at": cycler.cycle}
            )
