"""`parenkf analyze`: member files and observation files in, a folder of results out."""

from pathlib import Path
from typing import Any

from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import Analysis
from parenkf.engine.decomposition.ensemble import Ensemble, Stored, statistics_of
from parenkf.engine.decomposition.writing import write_streams
from parenkf.engine.engine import Engine
from parenkf.engine.reading.schedule import assign_runs
from parenkf.numerics.arrays import Floats
from parenkf.observations.obs_seq_final import write_obs_seq
from parenkf.observations.writing import write_observations
from parenkf.parallel.world import World
from parenkf.storage.member_writer import copies_in, copying_meanwhile
from parenkf.storage.sources import FileSource
from parenkf.workflows.files.write_results import FieldOutput, IncrementOutput, MemberOutput, influence_file
from parenkf.workflows.preflight.analysis import prepare_analysis
from parenkf.workflows.preflight.output import Writing


def _update_files(analysis: Analysis, source: FileSource, background: FileSource | None, folder: Path) -> None:
    world = analysis.world
    files = (background or source).files
    targets = copies_in(folder / "members", files)
    members = MemberOutput(source, None, targets, analysis.ensemble.scratch)
    fields = FieldOutput(source.catalog)
    settings = analysis.engine.config.output
    runs = files.runs() if analysis.engine.config.output.members else []
    outputs: list[MemberOutput | IncrementOutput] = [members] if settings.members else []
    if settings.increments:
        outputs.append(IncrementOutput(background or source, folder / "increments", analysis.ensemble))
    own_runs = [
        run for run, rank in zip(runs, assign_runs([1] * len(runs), world.size), strict=True) if rank == world.rank
    ]

    def write(ensemble: Ensemble, moments: Floats | None, increment: Floats) -> None:
        analysis.engine.clock.enter("write")
        with world.together():
            wait_for_copies()
        analysis.engine.clock.enter("gather")
        if background:  # the static ensemble stays as it is, and only its centre is a result
            posterior = statistics_of(ensemble, lambda mean, *_: [mean], ensemble.dtype)
        else:
            posterior = Stored(ensemble, ensemble.values)
        statistics = fields.statistics(ensemble, folder, analysis.engine.pipeline.adaptive, moments, increment)
        if analysis.influence_maps is not None:
            file = influence_file(folder / "influence.nc", ensemble.dtype)
            statistics.append(fields.stream(ensemble, file, Stored(ensemble, analysis.influence_maps)))
        streams = [stream for output in outputs for stream in output.streams(ensemble, posterior)]
        write_streams(ensemble, streams + statistics, analysis.engine.clock)

    with copying_meanwhile(files, targets, own_runs) as wait_for_copies:
        analysis.run(write, statistics=True)
    members.conclude(analysis.world)


def _write_observations(analysis: Analysis, folder: Path) -> None:
    screened = analysis.screened._replace(status=analysis.status)
    schema = analysis.source.schema
    write_observations(folder / "observations.nc", screened, analysis.statistics, schema)
    if analysis.engine.config.output.obs_seq:
        write_obs_seq(folder / "obs_seq.final", screened, analysis.statistics, schema)


def run_analysis(world: World, config: Config, clock: Stopwatch, overwrite: bool = False) -> dict[str, Any]:
    """Collective. Returns the summary."""
    with prepare_analysis(world, config, Writing(overwrite)) as (source, background, problem, _, folder):
        analysis = Analysis(Engine(world, config, problem, clock), source, background)
        _update_files(analysis, source, background, folder.staging)
        clock.enter("write")
        world.from_root(lambda: _write_observations(analysis, folder.staging))
        summary = analysis.summary() | {"inputs": {"members": [source.label(k) for k in range(len(source))]}}
        world.from_root(lambda: folder.commit(summary))
    return summary
