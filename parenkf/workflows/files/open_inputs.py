"""The files that a config names, opened on every rank."""

import glob
import itertools
from collections.abc import Callable
from pathlib import Path

import msgspec

from parenkf.config.tables import Config, Finite, Inflation, Observations
from parenkf.engine.observing.at_own_times import StatesBySlot
from parenkf.engine.observing.network import Observed
from parenkf.engine.problem import Resources
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.errors import InputError
from parenkf.models.run_folder import Template
from parenkf.observations.biases import Coefficients
from parenkf.observations.joining import join_tables
from parenkf.observations.readers.files import PrecomputedFile
from parenkf.observations.readers.in_parts import FileRead, read_in_parts
from parenkf.observations.readers.pairs import read_correlations
from parenkf.observations.screening import screen
from parenkf.observations.table import Table
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.clock import Moment
from parenkf.state.fields import Schema
from parenkf.storage.formats.registry import stored_files
from parenkf.storage.matching import members_matching
from parenkf.storage.member_times import share_one_time
from parenkf.storage.members import MemberFiles, grid_paths
from parenkf.storage.output_folder import read_json
from parenkf.storage.patterns import expand
from parenkf.storage.results import FieldReader
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import FileSource, PlainSource, Source
from parenkf.workflows.files.open_history import history_paths, open_histories


def resources_of(config: Config) -> Resources:
    """Return where the run may keep things."""
    return Resources(config.output, Scratch(config), config.ensemble.memory_mb)


def read_table(world: World, config: Config, schema: Schema) -> tuple[Table, list[FileRead]]:
    """Collective: the observations in the config's files, as they were read; and what each file held."""
    tables, files = read_in_parts(world, config, schema, lambda table: table)
    table = join_tables(world, tables)
    tables.clear()
    return table, files


def read_observations(
    world: World, config: Config, source: FileSource
) -> tuple[Observed, list[FileRead], StatesBySlot | None]:
    """Collective: return all that the config names, screened; what each file held; and any histories that H reads."""
    settings = config.observations
    schema = source.schema
    members = len(source)
    table, files = read_table(world, config, schema)
    pairs = settings.correlations
    path = settings.precomputed
    batches = made_once(world, lambda: read_correlations(pairs, len(table))) if pairs else []
    precomputed = made_once(world, lambda: PrecomputedFile(path, len(table), members)) if path else None
    histories = open_histories(world, config, source, table)
    slot_of = histories.slot_of if histories else None
    screened = screen(
        world, table, schema, config, members, precomputed, lambda: survey_first_member(world, source).wet, slot_of
    )
    if histories is None:
        return Observed(screened, batches), files, None
    slots = histories.slot_of(screened.table.time)
    return Observed(histories.within_limits(screened), batches, slots), files, histories.in_slot


def open_control(
    world: World, config: Config, schema: Schema, catalog: Callable[[], Catalog], cycle: int, valid: Moment
) -> Source | None:
    """Collective: the state of `ensemble.recentre`, whose name may hold the number of the {cycle}.

    The members are then `valid`.
    """
    if config.ensemble.recentre is None:
        return None
    path = str(config.ensemble.recentre).replace("{cycle}", str(cycle))
    control = FileSource.like(world, config, schema, catalog, [path], "ensemble.recentre")
    if len(control) != 1:
        raise InputError(f"ensemble.recentre: {path} holds {len(control)} states, not one")
    if share_one_time(config):
        control.warn_unless_valid_at(valid, "ensemble.recentre")
    return control


def open_static(world: World, config: Config, schema: Schema, catalog: Callable[[], Catalog]) -> Source | None:
    """Collective: the states of `ensemble.static`."""
    patterns = config.ensemble.static
    return FileSource.like(world, config, schema, catalog, patterns, "ensemble.static") if patterns else None


def open_inflation(world: World, settings: Inflation, schema: Schema) -> Source | None:
    """The inflation.nc of an earlier run, as two states: the factors, and their deviations."""
    if settings.file is None:
        return None
    reader = FieldReader(settings.file, ["", "_sd"], "inflation.file")
    return PlainSource(world, schema, reader, 2, schema.fields, f"{settings.file}")


def open_biases(world: World, settings: Observations) -> Coefficients:
    """Collective: the estimates in the summary.json of an earlier run."""
    path = settings.biases_from

    def read() -> Coefficients:
        assert path
        try:
            return msgspec.convert(read_json(path).get("biases"), dict[str, dict[str, Finite]])
        except msgspec.ValidationError:
            raise InputError(f"observations.biases_from: {path} is no summary of a run that estimated biases") from None

    return world.from_root(read) if path else {}


def observation_inputs(config: Config) -> list[Path]:
    """Return the config's observation files that exist. `perturb` and `forecast` need none of them."""
    patterns = [*config.observations.files, *config.observations.optional]
    return [path for pattern in patterns for path in expand(pattern, config.folder)]


def input_paths(config: Config, files: MemberFiles | None) -> list[Path]:
    """Every file that the run reads, so that no output replaces one."""
    paths = [
        *grid_paths(config),
        config.ensemble.background,
        config.ensemble.parameter_values,
        config.inflation.file,
        config.localization.cutoff_file,
        config.observations.precomputed,
        config.observations.biases_from,
        config.observations.correlations,
    ]
    if config.twin:
        paths += [config.twin.truth, config.twin.stations]
    else:
        paths += observation_inputs(config)
    recentre = config.ensemble.recentre and glob.escape(str(config.ensemble.recentre)).replace("{cycle}", "[0-9]*")
    states = (config.ensemble.background, config.twin and config.twin.truth, recentre)
    for pattern in (*config.ensemble.static, *filter(None, states)):
        paths += members_matching(str(pattern), config.folder)
    paths += Template(config.model, config.output.directory).linked() if config.model.command else []
    if files:
        paths += [*files.grid_files, *itertools.chain.from_iterable(history_paths(config, files))]
    inputs = [file for path in paths if path for file in stored_files(path)]
    return inputs + files.stored_in() if files else inputs
