"""`parenkf cycle`: from a config, or from a checkpoint, to a folder of results."""

import time
from pathlib import Path
from typing import Any

from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Progress
from parenkf.engine.decomposition.writing import write_out
from parenkf.parallel.world import World
from parenkf.storage.output_folder import ONGOING, OutputFolder
from parenkf.storage.parameter_table import PARAMETER_TABLE
from parenkf.workflows.compiling_ahead import compiling_ahead
from parenkf.workflows.cycling.checkpointing import CheckpointTimer
from parenkf.workflows.cycling.cycler import Cycler
from parenkf.workflows.cycling.member_files import new_file, write_members
from parenkf.workflows.cycling.states_in_files import StatesInFiles
from parenkf.workflows.cycling.twin_observations import TWIN_OBSERVATIONS
from parenkf.workflows.files.write_results import statistics_in
from parenkf.workflows.preflight.cycles import prepare_cycles
from parenkf.workflows.preflight.output import Writing


def _write_state(cycler: Cycler, folder: Path) -> None:
    experiment = cycler.experiment
    engine = cycler.engine
    results = statistics_in(folder, engine, experiment.catalog_after(cycler.done), cycler.states.moments())
    if experiment.truth is not None:
        results.append(new_file(cycler.states, cycler.done, experiment.truth, folder / "truth.nc"))
    if cycler.config.output.members:
        write_members(cycler.states, cycler.done, folder / "members", results)
    else:
        write_out(cycler.ensemble, results)


def _finish(cycler: Cycler, folder: OutputFolder, began: float) -> dict[str, Any]:
    experiment = cycler.experiment
    recorder = cycler.recorder
    world = cycler.world
    for cycle in recorder.past:
        recorder.smoothed(cycle)
    _write_state(cycler, folder.staging)
    recorder.write_time_mean(folder.staging / "time_mean.nc", cycler.done)
    if cycler.drawn:
        cycler.drawn.write(folder.staging / TWIN_OBSERVATIONS, cycler.done)
    summary = {
        "command": "cycle",
        "cycles": cycler.done,
        "members": experiment.members,
        "in_slabs": isinstance(cycler.states, StatesInFiles),
        **recorder.totals(),
        **recorder.history.summary(recorder.burn_in),
    }
    if recorder.files:
        summary |= recorder.files.write(folder.staging / "observations.nc")
    summary |= cycler.closing_report(began)

    def commit() -> None:
        recorder.history.write(folder.staging / "history.nc", cycler.done)
        recorder.history.write_parameters(folder.staging / PARAMETER_TABLE)
        folder.commit(summary, keep=ONGOING)

    world.from_root(commit)
    return summary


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
    timer = CheckpointTimer(config.cycle.checkpoint_seconds)
    with (
        compiling_ahead(world, [config]),
        timer.listening(),
        prepare_cycles(world, config.for_command("cycle"), Writing(overwrite), resume) as job,
    ):
        cycler = Cycler(job)
        if not cycler.advance(timer, progress, stop_after, from_forecasts):
            return {"command": "cycle", "stopped_at": cycler.done}
        return _finish(cycler, job.folder, began)
