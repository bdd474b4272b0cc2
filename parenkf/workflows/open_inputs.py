"""The files that a config names, opened on every rank."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.config.schema import Config
from parenkf.engine.ensemble import Ensemble
from parenkf.engine.pipeline import Adaptive
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array
from parenkf.observations.correlations import Batch
from parenkf.observations.joining import join_tables
from parenkf.observations.readers.files import PrecomputedFile, observation_paths
from parenkf.observations.readers.in_parts import FileRead, read_in_parts
from parenkf.observations.readers.pairs import read_correlations
from parenkf.observations.screening import Screened, screen
from parenkf.observations.table import concatenate
from parenkf.parallel.sharing import made_once
from parenkf.parallel.transpose import Round
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.fields import Schema
from parenkf.state.inference import infer_schema
from parenkf.storage.members import MemberFiles, MemberReader, find_members
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.results import read_fields


class FileSource:
    def __init__(self, world: World, files: MemberFiles, schema: Schema, catalog: Catalog) -> None:
        self.world, self.files, self.schema, self.catalog = world, files, schema, catalog
        self.reader, self.label = MemberReader(files, schema, catalog), files.label

    @staticmethod
    def open(world: World, config: Config, noisy: bool = False) -> "FileSource":
        files = world.from_root(lambda: find_members(config))
        with world.together():
            catalog = files.catalog()
            return FileSource(world, files, infer_schema(catalog, config, config.noise.sd if noisy else ()), catalog)

    def beside(self, config: Config, path: Path | None, setting: str) -> "FileSource | None":
        """One more state on the same grid."""
        if path is None:
            return None
        files = self.world.from_root(lambda: find_members(config, [str(path)], setting))
        if len(files) != 1:
            raise InputError(f"{setting}: {path} holds {len(files)} states, not one")
        return FileSource(self.world, files, self.schema, self.catalog)

    def __len__(self) -> int:
        return len(self.files)

    def load(self, turn: Round, whole: Array) -> None:
        with self.world.together():
            self.reader.read(turn.get(self.world.rank, range(0)), whole)


class Observed(NamedTuple):
    screened: Screened
    batches: list[Batch]
    files: list[FileRead]


def read_observations(world: World, config: Config, schema: Schema, members: int) -> Observed:
    """Collective: all that the config names, screened."""
    settings = config.observations
    tables, files = read_in_parts(world, config, schema, lambda table: table)
    with world.together():
        table = concatenate(tables)
    tables.clear()
    table = join_tables(world, table)
    pairs, path = settings.correlations, settings.precomputed
    batches = made_once(world, lambda: read_correlations(pairs, len(table))) if pairs else []
    precomputed = made_once(world, lambda: PrecomputedFile(path, len(table), members)) if path else None
    return Observed(screen(world, table, schema, config, members, precomputed), batches, files)


def read_inflation(path: Path, ensemble: Ensemble, adaptive: Adaptive) -> None:
    """Continue from an earlier run's inflation.nc."""
    domain, whole = ensemble.domain, np.full((2, ensemble.domain.schema.full_size), np.nan)
    with ensemble.world.together():
        for suffix, vector in zip(("", "_sd"), whole, strict=True):
            read_fields(path, domain.schema.fields, suffix, vector, "inflation.file")
    if (whole <= 0).any() or np.isinf(whole).any():
        raise InputError(f"inflation.file: {path} holds a value that is not a positive number")
    adaptive.take_from(*whole[:, domain.index])


def input_paths(config: Config, files: MemberFiles | None) -> list[Path]:
    told, twin = config.observations, config.twin
    paths = [config.grid.file, config.ensemble.background, config.inflation.file, told.precomputed, told.correlations]
    paths += (
        [twin.truth, twin.stations]
        if twin
        else observation_paths(config, warn=False)
        if told.files or told.optional
        else []
    )
    return [*filter(None, paths), *(files.paths if files else [])]


@contextlib.contextmanager
def output_folder(world: World, config: Config, files: MemberFiles | None, overwrite: bool) -> Iterator[OutputFolder]:
    """Held by rank 0. What was not committed is removed."""
    folder = OutputFolder(config.output.directory)

    def claim() -> None:
        folder.check(input_paths(config, files), overwrite)
        folder.begin()

    try:
        world.from_root(claim)
        yield folder
    finally:
        folder.close()
