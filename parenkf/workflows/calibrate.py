"""`parenkf calibrate`: from a config, or from a checkpoint, to calibrated parameters and starting states."""

import time
from typing import Any

from parenkf.config.tables import Config
from parenkf.diagnostics.innovations import means_by_type, sums_by_type
from parenkf.diagnostics.parameters import parameter_summary
from parenkf.diagnostics.timing import Progress
from parenkf.diagnostics.verification import verification_scores, verification_sums
from parenkf.engine.decomposition.writing import write_out
from parenkf.parallel.world import World
from parenkf.storage.output_folder import ONGOING
from parenkf.storage.parameter_table import PARAMETER_TABLE, write_parameter_table
from parenkf.workflows.calibrating.calibrator import Calibrator
from parenkf.workflows.cycling.checkpointing import CheckpointTimer
from parenkf.workflows.cycling.member_files import write_members
from parenkf.workflows.files.write_results import statistics_in
from parenkf.workflows.preflight.cycles import prepare_cycles
from parenkf.workflows.preflight.output import Writing
from parenkf.workflows.windows.file_feed import FileFeed


def _write_state(run: Calibrator) -> None:
    staging = run.folder.staging
    run.engine.clock.enter("write")
    run.engine.pipeline.for_each(run.increments.after)
    results = statistics_in(staging, run.engine, run.experiment.catalog_after(0), increment=run.increments.state)
    if run.config.output.members:
        write_members(run.states, 0, staging / "members", results)
    else:
        write_out(run.ensemble, results)


def _finish(run: Calibrator, feed: FileFeed, began: float) -> dict[str, Any]:
    world = run.world
    fit = run.fit
    names = list(run.config.parameters)
    staging = run.folder.staging
    members = run.experiment.members
    _write_state(run)
    status, statistics = fit.first["status"], fit.statistics()
    feed.record(1, status, statistics)
    fit.warn_of_collapse(members, run.engine.domain.state_size)
    summary = {
        "command": "calibrate",
        "iterations": run.iterations,
        "members": members,
        "state_size": run.engine.domain.state_size,
        **feed.write(staging / "observations.nc"),
        **fit.summary(),
        **(parameter_summary(names, fit.parameters[0], fit.parameters[-1]) if names else {}),
        "innovations": means_by_type(sums_by_type(world, fit.table, status, statistics), run.config.output),
        **verification_scores(verification_sums(world, fit.table, status, statistics)),
        "largest_increments": run.increments.largest.by_variable(world),
        "seconds": run.engine.clock.reading(),
    }
    summary |= run.closing_report(began)

    def commit() -> None:
        if names:
            write_parameter_table(staging / PARAMETER_TABLE, "iteration", names, fit.parameters)
        run.folder.commit(summary, keep=ONGOING)

    world.from_root(commit)
    return summary


def run_calibration(
    world: World,
    config: Config,
    progress: Progress,
    *,
    overwrite: bool = False,
    resume: bool = False,
    stop_after: int | None = None,
    from_forecasts: bool = False,
) -> dict[str, Any]:
    """Collective. Returns the summary; or, if the run stopped early, only the iteration that it `stopped_at`."""
    began = time.perf_counter()
    timer = CheckpointTimer(0.0)
    with timer.listening(), prepare_cycles(world, config.for_command("calibrate"), Writing(overwrite), resume) as job:
        assert isinstance(job.feed, FileFeed)
        run = Calibrator(job)
        if not run.advance(timer, progress, stop_after, from_forecasts):
            return {"command": "calibrate", "stopped_at": run.done}
        return _finish(run, job.feed, began)
