"""`parenkf check`: read everything, and say what was understood."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

from parenkf.config.tables import Config
from parenkf.diagnostics.tally import Tally
from parenkf.engine.decomposition.density import density_of
from parenkf.engine.dry_run import DryRun
from parenkf.engine.engine import check_ensemble_size
from parenkf.engine.footprint import Footprint
from parenkf.engine.memory import MIB, JobSize, stored_values
from parenkf.engine.reading.land_mask import Survey, survey_first_member
from parenkf.engine.reading.member_checks import inspect_members
from parenkf.engine.reading.undeclared_land import warn_of_undeclared_land
from parenkf.engine.warnings import stop_if_strict
from parenkf.errors import InputError, warnings_so_far
from parenkf.observations.quantities.needs import variables_for_quantities
from parenkf.parallel.world import World
from parenkf.state.clock import date_text
from parenkf.state.fields import Field, Schema
from parenkf.storage.members import MemberFiles
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.sources import FileSource
from parenkf.workflows.files.open_inputs import (
    input_paths,
    open_other_states,
    planned_by_analysis,
    planned_results,
    read_inflation,
    read_observations,
)
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.windows.feeds import feed_for

_MOST_LINES = 60


def _describe_variable(field: Field, count: int, is_analysed: bool) -> str:
    marks = [field.mask.name] if field.mask else []
    marks += [f"the value {value:g}" for value in field.missing]
    parts = [
        field.grid.describe() + (f" at {', '.join(field.horizontal.sources)}" if field.horizontal.sources else ""),
        field.vertical and f"{field.vertical.describe()} along {field.vertical.dimension}",
        field.times and f"{len(field.times.values)} times",
        f"{1 - count / field.size:.0%} masked, by {' and '.join(marks) or 'fill values'}"
        if count < field.size
        else "no mask",
        not is_analysed and "only read",
    ]
    return f"  {field.name} [{field.units or 'no units'}]: {'; '.join(str(part) for part in parts if part)}"


def _describe_state(schema: Schema, survey: Survey, members: int, source: FileSource | None) -> Iterator[str]:
    files = f"; {source.label(0)} to {source.label(members - 1)}" if source else ""
    yield f"Members: {members}, each with {survey.counts[: len(schema.fields)].sum():,} values{files}"
    if schema.convention:
        yield f"  read by the conventions of {schema.convention}"
    if not math.isnan(schema.date):
        yield f"  valid at {date_text(schema.date, schema.calendar)}"
    for item, count in zip(schema.by_name.values(), survey.counts, strict=True):
        yield _describe_variable(item, count, item in schema.fields)


def _describe_memory(footprint: Footprint, ranks: int, memory_mb: float | None) -> Iterator[str]:
    resident, ensemble, shared = (part / MIB for part in footprint.of_largest_rank(ranks))
    in_common = f" and {shared:,.0f} in common with the other ranks of its node" if shared >= 1 else ""
    yield f"Memory a rank on {ranks}: about {resident:,.0f} MiB, of which {ensemble:,.0f} for the ensemble{in_common}"
    if memory_mb is None:
        return
    answer = "no number of ranks is enough"
    needed = footprint.ranks_for(memory_mb * MIB, counting_shared=True)
    if needed:
        answer = f"{needed:,} ranks or more"
    elif needed := footprint.ranks_for(memory_mb * MIB, counting_shared=False):
        answer = f"{needed:,} ranks or more, and {footprint.of_largest_rank(needed).shared / MIB:,.0f} MiB more a node"
    yield f"With {memory_mb:,.0f} MiB a rank: {answer}"


def _check_output(config: Config, members: MemberFiles | None, planned: list[Path]) -> Iterator[str]:
    folder = OutputFolder(config.output.directory)
    inputs = input_paths(config, members)
    folder.check(inputs, planned, overwrite=True)
    absent = [path for path in inputs if not path.is_file()]
    if absent:
        raise InputError(f"there is no file {absent[0]}")
    try:
        folder.check(inputs, planned, overwrite=False)
    except InputError as held:
        yield f"Note: {held}"


def _check_analysis(world: World, config: Config, ranks: int, memory_mb: float | None) -> Iterator[str]:
    source = FileSource.open(world, config, for_quantities=variables_for_quantities)
    schema = source.schema
    members = len(source)
    survey = survey_first_member(world, source)
    yield from _describe_state(schema, survey, members, source)
    check_ensemble_size(members, config)
    warn_of_undeclared_land(world, source, survey.common, config)
    background = source.beside(config, config.ensemble.background, "ensemble.background")
    screened, batches, read = read_observations(world, config, source)
    yield from (f"File {path}: {form}, {count:,} observations" for path, form, count in read[:_MOST_LINES])
    density = density_of(world, screened, schema, config)
    beside = open_other_states(world, config, schema, source.catalog)
    dry_run = DryRun(world, config, source, survey, density, beside)
    if config.inflation.file:
        read_inflation(config.inflation.file, dry_run.engine)
    checked = dry_run.analysis(dry_run.engine.plan(screened, batches), background)
    tally = Tally(schema)
    if world.is_root:
        tally.add(screened._replace(status=checked.status), checked.mean)
    yield from tally.lines(_MOST_LINES)
    job = JobSize(
        schema, stored_values(schema, survey.counts), members, density.observations, static=beside.static_states
    )
    yield from _describe_memory(Footprint(world, config, job, survey, density), ranks, memory_mb)
    yield from _check_output(config, source.files, planned_by_analysis(config, (background or source).files))


def _check_cycle(experiment: Experiment, survey: Survey, ranks: int, memory_mb: float | None) -> Iterator[str]:
    world = experiment.world
    config = experiment.config
    source = experiment.source
    schema = experiment.schema
    check_ensemble_size(experiment.members, config)
    feed = feed_for(experiment)
    tally = Tally(schema)
    density = feed.density()
    beside = open_other_states(world, config, schema, experiment.catalog)
    dry_run = DryRun(world, config, source, survey, density, beside) if source else None
    if dry_run:
        warn_of_undeclared_land(world, dry_run.source, survey.common, config)
        dry_run.read_members()
    for screened in feed.parts():
        status, hx = dry_run.as_first_member_sees(screened) if dry_run else (screened.status, None)
        if world.is_root:
            tally.add(screened._replace(status=status), None if config.twin else hx)
    world.from_root(tally.warn)
    yield from tally.lines(_MOST_LINES)
    values = stored_values(schema, survey.counts)
    extra_states = experiment.moving.stop - experiment.members
    job = JobSize(
        schema,
        values,
        experiment.members,
        density.observations,
        extra_states,
        cycling=True,
        static=beside.static_states,
    )
    yield from _describe_memory(Footprint(world, config, job, survey, density), ranks, memory_mb)


def _check_experiment(world: World, config: Config, ranks: int, memory_mb: float | None) -> Iterator[str]:
    with contextlib.closing(Experiment(world, config, bool(config.cycle.count))) as experiment:
        source = experiment.source
        survey = experiment.survey_at_start()
        yield from _describe_state(experiment.schema, survey, experiment.members, source)
        if config.cycle.count:
            yield from _check_cycle(experiment, survey, ranks, memory_mb)
        elif source:
            inspect_members(world, source)
        yield from _check_output(config, source.files if source else None, planned_results(config, None, []))


def check_config(world: World, config: Config, ranks: int, memory_mb: float | None = None) -> Iterator[str]:
    """Collective: the lines to show. It refuses and warns as the run would."""
    has_model = config.model.name or config.model.python or config.model.command
    yield from (_check_experiment if has_model else _check_analysis)(world, config, ranks, memory_mb)
    stop_if_strict(world, config)
    count = len(warnings_so_far())
    yield (
        f"It can run, but see the {count} warning{'s' if count > 1 else ''} above." if count else "No fault was found."
    )
