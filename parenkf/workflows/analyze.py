"""`parenkf analyze`: member files and observation files in, a folder of results out."""

from pathlib import Path
from typing import Any

from parenkf.config.schema import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import Analysis
from parenkf.observations.obs_seq_final import write_obs_seq
from parenkf.observations.writing import write_observations
from parenkf.parallel.world import World
from parenkf.workflows.open_inputs import FileSource, output_folder, read_inflation, read_observations
from parenkf.workflows.write_results import FileSink, write_statistics


def _write_members(analysis: Analysis, source: FileSource, background: FileSource | None, folder: Path) -> None:
    ensemble = analysis.ensemble
    sink = FileSink(ensemble, (background or source).files, folder)
    analysis.write(None if background else sink)
    if background:  # the static ensemble stays as it is, and only its centre is a result
        sink.store({0: range(1)}, ensemble.domain.whole(ensemble.moments()[0])[None])
    sink.close()


def _write_observations(analysis: Analysis, folder: Path) -> None:
    screened, schema = analysis.screened._replace(status=analysis.status), analysis.source.schema
    write_observations(folder / "observations.nc", screened.table, screened.status, analysis.statistics, schema)
    if analysis.config.output.obs_seq:
        write_obs_seq(folder / "obs_seq.final", screened, analysis.statistics, schema)


def run_analysis(world: World, config: Config, clock: Stopwatch, overwrite: bool = False) -> dict[str, Any]:
    """Collective. Returns the summary."""
    source = FileSource.open(world, config)
    background = source.beside(config, config.ensemble.background, "ensemble.background")
    observed = read_observations(world, config, source.schema, len(source))
    with output_folder(world, config, source.files, overwrite) as folder:
        analysis = Analysis(world, config, source, observed.screened, observed.batches, clock)
        adaptive = analysis.assimilator.pipeline.adaptive
        if adaptive and config.inflation.file:
            read_inflation(config.inflation.file, analysis.ensemble, adaptive)
        analysis.read(background)
        prior_mean = analysis.ensemble.moments()[0]
        analysis.update()
        _write_members(analysis, source, background, folder.staging / "members")
        write_statistics(folder.staging, analysis.ensemble, source.catalog, adaptive, prior_mean)
        world.from_root(lambda: _write_observations(analysis, folder.staging))
        summary = analysis.summary() | {"inputs": {"members": [source.label(k) for k in range(len(source))]}}
        world.from_root(lambda: folder.commit(summary))
    return summary
