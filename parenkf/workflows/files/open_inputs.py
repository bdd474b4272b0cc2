"""The files that a config names, opened on every rank."""

import contextlib
import glob
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.engine import Engine
from parenkf.engine.other_states import OtherStates
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.engine.warnings import stop_if_strict
from parenkf.errors import InputError
from parenkf.models.run_folder import Template
from parenkf.observations.correlations import Batch
from parenkf.observations.joining import join_tables
from parenkf.observations.readers.files import PrecomputedFile, observation_paths
from parenkf.observations.readers.in_parts import FileRead, read_in_parts
from parenkf.observations.readers.pairs import read_correlations
from parenkf.observations.screening import Screened, screen
from parenkf.observations.table import concatenate
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.fields import Schema
from parenkf.storage.member_increments import increment_paths
from parenkf.storage.member_writer import copies_in
from parenkf.storage.members import MemberFiles, grid_paths
from parenkf.storage.output_folder import SUMMARY, OutputFolder
from parenkf.storage.patterns import expand
from parenkf.storage.results import FieldReader
from parenkf.storage.sources import FileSource, PlainSource, Source
from parenkf.storage.watch import Watch


class Observed(NamedTuple):
    """All the observations of one analysis."""

    screened: Screened
    batches: list[Batch]
    files: list[FileRead]


def read_observations(world: World, config: Config, source: Source) -> Observed:
    """Collective: all that the config names, screened."""
    settings = config.observations
    schema = source.schema
    members = len(source)
    tables, files = read_in_parts(world, config, schema, lambda table: table)
    with world.together():
        table = concatenate(tables)
    tables.clear()
    table = join_tables(world, table)
    pairs = settings.correlations
    path = settings.precomputed
    batches = made_once(world, lambda: read_correlations(pairs, len(table))) if pairs else []
    precomputed = made_once(world, lambda: PrecomputedFile(path, len(table), members)) if path else None
    screened = screen(
        world, table, schema, config, members, precomputed, lambda: survey_first_member(world, source).wet
    )
    return Observed(screened, batches, files)


def open_control(
    world: World, config: Config, schema: Schema, catalog: Callable[[], Catalog], cycle: int
) -> Source | None:
    """Collective: the state of `ensemble.recentre`, whose name may hold the number of the {cycle}."""
    if config.ensemble.recentre is None:
        return None
    path = str(config.ensemble.recentre).replace("{cycle}", str(cycle))
    control = FileSource.like(world, config, schema, catalog, [path], "ensemble.recentre")
    if len(control) != 1:
        raise InputError(f"ensemble.recentre: {path} holds {len(control)} states, not one")
    return control


def open_static(world: World, config: Config, schema: Schema, catalog: Callable[[], Catalog]) -> Source | None:
    """Collective."""
    patterns = config.ensemble.static
    return FileSource.like(world, config, schema, catalog, patterns, "ensemble.static") if patterns else None


def open_other_states(world: World, config: Config, schema: Schema, catalog: Callable[[], Catalog]) -> OtherStates:
    """Collective, for the first analysis."""
    return OtherStates(open_static(world, config, schema, catalog), open_control(world, config, schema, catalog, 1))


def read_inflation(path: Path, engine: Engine) -> None:
    """Collective: continue from an earlier run's inflation.nc."""
    ensemble = engine.ensemble
    adaptive = engine.pipeline.adaptive
    schema = engine.domain.schema
    assert adaptive is not None
    reader = FieldReader(path, ["", "_sd"], "inflation.file")
    ensemble.load(PlainSource(engine.world, schema, reader, 2, schema.fields, f"{path}"), adaptive, Stopwatch())
    engine.pipeline.complete_adaptive()
    with engine.world.together():
        if any((adaptive[:, part] <= 0).any() or np.isinf(adaptive[:, part]).any() for part in ensemble.slices()):
            raise InputError(f"inflation.file: {path} holds a value that is not a positive number")


def observation_inputs(config: Config) -> list[Path]:
    settings = config.observations
    return observation_paths(config, quiet=True) if settings.files or settings.optional else []


def input_paths(config: Config, files: MemberFiles | None) -> list[Path]:
    """Every file that the run reads, so that no output replaces one."""
    paths = [
        *grid_paths(config),
        config.ensemble.background,
        config.inflation.file,
        config.localization.cutoff_file,
        config.observations.precomputed,
        config.observations.correlations,
    ]
    if config.twin:
        paths += [config.twin.truth, config.twin.stations]
    else:
        paths += observation_inputs(config)
    for pattern in config.ensemble.static:
        paths += expand(pattern, config.folder)
    if config.ensemble.recentre:
        paths += expand(glob.escape(str(config.ensemble.recentre)).replace("{cycle}", "[0-9]*"), config.folder)
    paths += Template(config.model, config.output.directory).linked() if config.model.command else []
    if files:
        paths += files.paths
    return [path for path in paths if path]


def planned_results(config: Config, members: MemberFiles | None, names: Iterable[str]) -> list[Path]:
    """In the output folder: the summary, these names, and the copies of `members`."""
    folder = config.output.directory
    copies = copies_in(folder / "members", members).paths if members else []
    return [*(folder / name for name in (SUMMARY, *names)), *copies]


def planned_by_analysis(config: Config, members: MemberFiles) -> list[Path]:
    """Every file that `analyze` will write."""
    names = ["mean.nc", "spread.nc", "increment.nc", "observations.nc"]
    if config.inflation.adaptive:
        names.append("inflation.nc")
    if config.output.obs_seq:
        names.append("obs_seq.final")
    if config.output.influence and config.localization.active:
        names.append("influence.nc")
    increments = increment_paths(config.output.directory / "increments", members) if config.output.increments else []
    return planned_results(config, members if config.output.members else None, names) + increments


@contextlib.contextmanager
def output_folder(
    world: World, config: Config, files: MemberFiles | None, overwrite: bool, planned: list[Path]
) -> Iterator[OutputFolder]:
    """Held by rank 0. What was not committed is removed."""
    folder = OutputFolder(config.output.directory, config.output.strict)

    def claim() -> None:
        inputs = input_paths(config, files)
        folder.check(inputs, planned, overwrite)
        folder.begin()
        # Observations are read once, and watched only then; a long run may well be given more.
        folder.watch = Watch(set(inputs) - set(observation_inputs(config)))

    stop_if_strict(world, config)
    try:
        world.from_root(claim)
        yield folder
    finally:
        folder.close()
