"""`parenkf analyze`: member files and observation files in, a folder of results out."""

import contextlib
import functools
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch, silent
from parenkf.engine.analysis import Analysis
from parenkf.engine.decomposition.ensemble import Derived, Ensemble, Stored, computed, mean_of
from parenkf.engine.decomposition.stacks import EnsembleInFiles
from parenkf.engine.decomposition.writing import Writer, write_out
from parenkf.engine.engine import Engine
from parenkf.engine.series import SeriesOfAnalyses
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.obs_seq_final import write_obs_seq
from parenkf.observations.writing import observation_variables, write_observations, write_observations_in_parts
from parenkf.parallel.world import World
from parenkf.state.catalog import Variable
from parenkf.storage.member_increments import increment_paths
from parenkf.storage.member_writer import copies_in
from parenkf.storage.sources import FileSource
from parenkf.workflows.compiling_ahead import compiling_ahead
from parenkf.workflows.files.write_results import (
    FieldOutput,
    IncrementOutput,
    MemberOutput,
    SeriesOutput,
    ToWrite,
    catalog_at,
    influence_file,
    statistics_files,
    statistics_in,
)
from parenkf.workflows.preflight.analysis import prepare_analysis
from parenkf.workflows.preflight.members import series_of
from parenkf.workflows.preflight.output import Writing


def _update_files(analysis: Analysis, source: FileSource, background: FileSource | None, folder: Path) -> None:
    engine = analysis.engine
    ensemble = analysis.ensemble
    settings = analysis.engine.output
    files = (background or source).files
    members = MemberOutput(source, files, copies_in(folder / "members", files), engine)
    writers: list[Writer] = [members] if settings.members else []
    if settings.increments:
        paths = increment_paths(folder / "increments", files)
        writers += [IncrementOutput(engine, background or source, k, path) for k, path in enumerate(paths)]
    posterior: Derived = Stored(ensemble, ensemble.values)
    if background:  # the static ensemble stays as it is, and only its centre is a result
        posterior = mean_of(ensemble, ensemble.dtype)
    catalog = source.catalog
    if background:  # the results are of its time, and not the archive's
        catalog = functools.partial(catalog_at, source.catalog, source.schema, background.moment())
    results: list[ToWrite] = []

    def write(ensemble: Ensemble, moments: Floats | None, increment: Floats) -> None:
        if not results:  # later bands have the same arrays, and add to the same files
            results.extend((posterior, writer) for writer in writers)
            results.extend(statistics_in(folder, analysis.engine, catalog, moments, increment))
            if analysis.influence_maps is not None:
                file = influence_file(folder / "influence.nc", ensemble.dtype)
                results.append((Stored(ensemble, analysis.influence_maps), FieldOutput(engine, file, catalog)))
        write_out(ensemble, results, analysis.engine.clock)

    with members.copying_meanwhile() if settings.members else contextlib.nullcontext():
        if isinstance(ensemble, EnsembleInFiles):
            statistics = [FieldOutput(engine, file, catalog) for file in statistics_files(folder, ensemble.dtype)]
            first = ensemble.members if background else 0  # the mean follows the members
            analysis.run_in_slabs([*((first, writer) for writer in writers), *enumerate(statistics, ensemble.members)])
        else:
            analysis.run(write, statistics=True)


class _SeriesFiles:
    """The `Results` of a series, as mean.nc and spread.nc."""

    def __init__(self, engine: Engine, source: FileSource, axis: Variable, folder: Path) -> None:
        self._engine = engine
        files = statistics_files(folder, engine.ensemble.dtype)[:2]
        self._mean, self._spread = (SeriesOutput(engine, file._replace(series=axis), source.catalog) for file in files)

    def take_first(self, number: int, mean: Floats, spread: Floats) -> None:
        self.take_further(np.array([number]), mean, spread)

    def take_further(self, numbers: Indices, means: Floats, spread: Floats) -> None:
        ensemble = self._engine.ensemble
        spreads = computed(ensemble, [spread], lambda one: [one[0]] * len(numbers), len(numbers), ensemble.dtype)
        records = numbers.tolist()
        results = [
            (Stored(ensemble, means), self._mean.for_records(records)),
            (spreads, self._spread.for_records(records)),
        ]
        write_out(ensemble, results, self._engine.clock)


def _write_observations(analysis: Analysis | SeriesOfAnalyses, folder: Path) -> None:
    screened = analysis.screened._replace(status=analysis.status)
    schema = analysis.engine.domain.schema
    world = analysis.engine.world
    variables = observation_variables(screened, analysis.statistics, schema)
    if analysis.engine.writers.many and world.size > 1:
        write_observations_in_parts(world, folder / "observations.nc", variables)
    else:
        world.from_root(lambda: write_observations(folder / "observations.nc", variables))
    if analysis.engine.output.obs_seq:
        world.from_root(lambda: write_obs_seq(folder / "obs_seq.final", screened, analysis.statistics, schema))


def run_analysis(world: World, config: Config, clock: Stopwatch, overwrite: bool = False) -> dict[str, Any]:
    """Collective. Returns the summary."""
    with compiling_ahead(world, [config]), prepare_analysis(world, config, Writing(overwrite)) as job:
        source, background, scheme, problem, _, folder = job
        analysis: Analysis | SeriesOfAnalyses
        if config.series.by:
            # The progress is that of the whole series, and not of each analysis.
            progress, clock.progress = clock.progress, silent
            analysis, axis = series_of(world, scheme, problem, source, config.series.by, clock)
            analysis.run(_SeriesFiles(analysis.engine, source, axis, folder.staging), progress)
        else:
            analysis = Analysis(Engine(world, scheme, problem, clock), source, background)
            _update_files(analysis, source, background, folder.staging)
        clock.enter("write")
        _write_observations(analysis, folder.staging)
        inputs = {"members": [source.label(k) for k in range(len(source))]}
        summary = analysis.summary() | {"settings": as_mapping(config), "inputs": inputs}
        world.from_root(lambda: folder.commit(summary))
    return summary
