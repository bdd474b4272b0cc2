"""`parenkf cycle`: from a config, or from a checkpoint, to a folder of results."""

import contextlib
import time
from pathlib import Path
from typing import Any

from parenkf.config.loading import as_mapping
from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Progress, Stopwatch
from parenkf.engine.decomposition.ensemble import Stored
from parenkf.engine.decomposition.writing import Stream, write_streams
from parenkf.engine.engine import spent_by_rank
from parenkf.engine.warnings import stop_if_strict
from parenkf.errors import InputError, warn_of_idle_setting
from parenkf.parallel.world import World
from parenkf.storage.checkpoint import checkpoint_folders
from parenkf.storage.member_writer import advance_clocks, copies_in
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.output_folder import ONGOING, SUMMARY, OutputFolder
from parenkf.storage.results import FieldFile
from parenkf.workflows.cycling.checkpointing import Schedule, check_settings, latest_whole, set_aside
from parenkf.workflows.cycling.cycler import Cycler
from parenkf.workflows.files.open_inputs import output_folder, planned_results
from parenkf.workflows.files.write_results import MemberOutput
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.windows.file_feed import FileFeed


def _new_files(cycler: Cycler, states: range, paths: list[Path]) -> list[Stream]:
    """For states that have no file to be a copy of."""
    ensemble = cycler.ensemble
    output = cycler.recorder.output
    return [
        output.stream(ensemble, FieldFile(path, [""], {}, ensemble.dtype), Stored(ensemble, ensemble.values[state:]))
        for state, path in zip(states, paths, strict=True)
    ]


def _member_output(cycler: Cycler, states: range, folder: Path) -> MemberOutput | None:
    experiment = cycler.experiment
    if not experiment.source or (len(states) == 1 and not experiment.background_source):
        return None
    sources = (experiment.background_source or experiment.source).files
    targets = copies_in(folder, sources)
    if cycler.config.model.command:
        latest = experiment.program and [experiment.program.files_after(cycler.cycle, state) for state in states]
        sources = MemberFiles(tuple(Member(paths) for paths in cycler.world.broadcast(latest) or ()))
    return MemberOutput(experiment.source, sources, targets, cycler.ensemble.scratch)


def _write_state(cycler: Cycler, folder: Path) -> None:
    experiment = cycler.experiment
    ensemble = cycler.ensemble
    world = cycler.world
    states = range(experiment.members) if experiment.background is None else experiment.moving[:1]
    output = _member_output(cycler, states, folder / "members") if cycler.config.output.members else None
    if not cycler.config.output.members:
        streams = []
    elif output:
        streams = output.streams(ensemble, Stored(ensemble, ensemble.values[states.start :]))
    else:
        streams = _new_files(cycler, states, [folder / f"members/mem{k + 1:03d}.nc" for k in range(len(states))])
    if experiment.truth is not None:
        streams += _new_files(cycler, range(experiment.truth, experiment.truth + 1), [folder / "truth.nc"])
    streams += cycler.recorder.output.statistics(ensemble, folder, cycler.engine.pipeline.adaptive)
    write_streams(ensemble, streams, Stopwatch())
    if output:
        output.conclude(world)
    if output and experiment.timeline.in_hours and not cycler.config.model.command:
        with world.together():
            advance_clocks(output.targets.paths[world.rank :: world.size], experiment.timeline.at(cycler.cycle))


def _finish(cycler: Cycler, folder: OutputFolder, began: float) -> dict[str, Any]:
    experiment = cycler.experiment
    recorder = cycler.recorder
    world = cycler.world
    for cycle in recorder.past:
        recorder.smoothed(cycle)
    _write_state(cycler, folder.staging)
    recorder.write_time_mean(folder.staging / "time_mean.nc", cycler.cycle)
    summary = {
        "command": "cycle",
        "cycles": cycler.cycle,
        "members": experiment.members,
        **recorder.history.summary(recorder.burn_in),
    }
    summary |= spent_by_rank(world, cycler.clock, cycler.engine.effort)
    summary["wall_seconds"] = time.perf_counter() - began
    if isinstance(cycler.feed, FileFeed):
        summary["counts"] = cycler.feed.write(folder.staging / "observations.nc")
    summary["warnings"] = cycler.warnings()
    summary["settings"] = as_mapping(cycler.config)

    def commit() -> None:
        recorder.history.write(folder.staging / "history.nc", cycler.cycle)
        folder.commit(summary, keep=ONGOING)

    world.from_root(commit)
    return summary


def _advance(cycler: Cycler, last: int, schedule: Schedule, progress: Progress, from_forecasts: bool) -> None:
    count = cycler.config.cycle.count or 0
    stopping = cycler.world.sum(schedule.asked_to_stop)
    while cycler.cycle < last and not stopping:
        progress("cycle", cycler.cycle, count)
        cycler.step(from_forecasts)
        stop_if_strict(cycler.world, cycler.config)
        due, stopping = cycler.world.sum([schedule.is_due() and cycler.world.is_root, schedule.asked_to_stop])
        if due or cycler.config.model.command:  # a program's files of earlier cycles can go only after a checkpoint
            schedule.saved(cycler.save())
    progress("cycle", cycler.cycle, count)
    cycler.save()


def _may_resume(output: Path) -> bool:
    """Whether the folder has a checkpoint, or no more than a run leaves that is killed before its first."""
    return checkpoint_folders(output) != ([], None) or set(OutputFolder(output).results()) <= {"states/000000.nc"}


def _planned(experiment: Experiment) -> list[Path]:
    config = experiment.config
    source = experiment.background_source or experiment.source
    names = ["mean.nc", "spread.nc", "history.nc", "time_mean.nc", "truth.nc" if config.twin else "observations.nc"]
    if config.inflation.adaptive:
        names.append("inflation.nc")
    return planned_results(config, source.files if source else None, names)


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
    began = time.perf_counter()
    count = config.cycle.count
    output = config.output.directory
    if not count:
        raise InputError("set cycle.count to the number of cycles")
    if config.output.obs_seq:
        warn_of_idle_setting("output.obs_seq", "only `analyze` writes an obs_seq.final")
    if config.twin and config.twin.burn_in >= count:
        raise InputError(f"twin.burn_in = {config.twin.burn_in} leaves none of the {count} cycles to average")
    schedule = Schedule(config.cycle.checkpoint_seconds)
    with schedule.listening(), contextlib.closing(Experiment(world, config, cycling=True)) as experiment:
        config = experiment.config
        last = count if stop_after is None else min(stop_after, count)
        replacing = overwrite or (resume and world.from_root(lambda: _may_resume(output)))
        members = experiment.source.files if experiment.source else None
        with output_folder(world, config, members, replacing, _planned(experiment)) as folder:
            checkpoint, damaged = latest_whole(world, output) if resume else (None, [])
            if checkpoint:
                check_settings(checkpoint, config)
            if from_forecasts and (not checkpoint or checkpoint.cycle < last - 1):
                raise InputError(f"--from-forecasts makes one analysis, and needs --resume from cycle {last - 1}")
            cycler = Cycler(experiment, folder, checkpoint)
            stop_if_strict(world, config)
            if checkpoint:
                cycler.resume(checkpoint)
                if damaged:
                    world.from_root(lambda: set_aside(folder.ledger, damaged, checkpoint))
                if checkpoint.cycle < last:
                    world.from_root(lambda: folder.ledger.remove(lambda name: name == SUMMARY))
            else:
                cycler.start(progress)
                stop_if_strict(world, config)
                world.from_root(folder.watch.require_unchanged)
                world.from_root(folder.clear)
                cycler.recorder.analysis(0)
                schedule.saved(cycler.save())
            _advance(cycler, last, schedule, progress, from_forecasts)
            return (
                _finish(cycler, folder, began)
                if cycler.cycle == count
                else {"command": "cycle", "stopped_at": cycler.cycle}
            )
