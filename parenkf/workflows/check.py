"""`parenkf check`: read everything, and say what was understood."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.diagnostics.tally import Tally
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import Analysis
from parenkf.engine.engine import Engine
from parenkf.engine.memory import MIB, Footprint
from parenkf.engine.problem import Problem
from parenkf.engine.reading.land_mask import Survey
from parenkf.engine.reading.member_checks import inspect_members
from parenkf.engine.warnings import stop_if_strict
from parenkf.errors import warnings_so_far
from parenkf.models.noise import Noise
from parenkf.numerics.arrays import Floats
from parenkf.observations.series import axis_of
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme
from parenkf.state.clock import date_text
from parenkf.state.fields import Field, Schema
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.sources import FileSource
from parenkf.workflows.cycling.run import CycleJob
from parenkf.workflows.preflight.analysis import prepare_analysis
from parenkf.workflows.preflight.cycles import prepare_cycles, rehearse_cycles
from parenkf.workflows.preflight.output import ONLY_LOOKING
from parenkf.workflows.preflight.states import prepare_forecast, prepare_perturbation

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
        if not item.is_parameter:
            yield _describe_variable(item, count, item in schema.fields)


def _describe_parameters(config: Config, values: Floats) -> Iterator[str]:
    for name, drawn in zip(config.parameters, values.T, strict=True):
        yield f"Parameter {name}: from {drawn.min():.4g} to {drawn.max():.4g}, with the median {np.median(drawn):.4g}"


def _describe_modes(engine: Engine) -> Iterator[str]:
    augmentation = engine.augmentation_for(engine.scheme)
    if augmentation and augmentation.modes:
        by_plane, kept_variance = augmentation.modes
        yield f"Vertical modes: {by_plane.shape[1]}, which keep {kept_variance:.1%} of the taper's variance"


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


class _Report(NamedTuple):
    """What the rehearsal of one command has found."""

    state: Iterable[str]
    observations: Iterable[str]
    analysis: tuple[Scheme, Problem] | None  # whose memory is to be told
    folder: OutputFolder


def _rehearse_analysis(world: World, config: Config) -> _Report:
    with prepare_analysis(world, config, ONLY_LOOKING) as (source, background, scheme, problem, files, folder):
        analysis = Analysis(Engine(world, scheme, problem, Stopwatch(), rehearsal=True), source, background)
        checked = analysis.rehearse()
    tally = Tally(source.schema)
    if world.is_root:
        tally.add(analysis.screened._replace(status=checked.status), checked.mean)
    read = [f"File {path}: {form}, {count:,} observations" for path, form, count in files[:_MOST_LINES]]
    if config.series.by:
        (count,) = axis_of(analysis.screened.table, config.series.by, source.schema.calendar).shape
        read.append(f"Series: {count:,} analyses, by {config.series.by}")
    state = _describe_state(source.schema, problem.survey, len(source), source)
    return _Report(
        [*state, *_describe_modes(analysis.engine)], [*read, *tally.lines(_MOST_LINES)], (scheme, problem), folder
    )


def _describe_runs(job: CycleJob) -> Iterator[str]:
    """Collective: say how often a program is started in a cycle. Some models do not survive many restarts."""
    experiment = job.experiment
    timeline = experiment.timeline
    if not experiment.config.model.command:
        return
    screened, _, slots = job.feed.window(1).observed
    assert slots is not None
    pauses = np.unique(slots[screened.candidates()]).tolist() if timeline.may_pause else []
    stops = {*pauses, *timeline.stops, *(timeline.noisy if experiment.noise else ())}
    runs = sum(0 < slot <= timeline.cycle_slots for slot in stops)
    if runs == 1:
        yield "Program: one run for each member and cycle" + ", and H reads its history" * experiment.has_history
    else:
        yield f"Program: {runs} runs for each member in the first cycle, since it is stopped for observations or noise"
        yield "  Set model.history to have it run once, or lower cycle.slots"


def _rehearse_cycles(world: World, config: Config) -> _Report:
    with prepare_cycles(world, config, ONLY_LOOKING) as job:
        tally, engine = rehearse_cycles(job, every_member=True)
        runs = list(_describe_runs(job))
    problem = job.problem
    state = _describe_state(problem.schema, problem.survey, problem.members, job.experiment.source)
    parameters = _describe_parameters(config, job.experiment.parameters)
    return _Report(
        [*state, *parameters, *_describe_modes(engine), *runs],
        tally.lines(_MOST_LINES),
        (engine.scheme, problem),
        job.folder,
    )


def _rehearse_forecast(world: World, config: Config) -> _Report:
    with prepare_forecast(world, config, ONLY_LOOKING) as (experiment, folder):
        source = experiment.source
        assert source
        survey = experiment.survey_at_start()
        inspect_members(world, source)
    return _Report(_describe_state(source.schema, survey, len(source), source), [], None, folder)


def _rehearse_perturbation(world: World, config: Config) -> _Report:
    with prepare_perturbation(world, config, 2, ONLY_LOOKING) as (source, problem, folder):
        Noise(config, source.schema)
    return _Report(_describe_state(source.schema, problem.survey, 1, source), [], None, folder)


_REHEARSALS = {
    "analyze": _rehearse_analysis,
    "calibrate": _rehearse_cycles,
    "cycle": _rehearse_cycles,
    "forecast": _rehearse_forecast,
    "perturb": _rehearse_perturbation,
}


def _commands_for(config: Config) -> list[str]:
    """Return the commands that a config has the tables for."""
    if not (config.model.name or config.model.python or config.model.command):
        return ["analyze"]
    has_forecast = config.forecast.hours or config.forecast.steps
    if config.cycle.count or (not has_forecast and (config.twin or config.cycle.hours or config.cycle.steps)):
        return ["calibrate" if config.calibrate else "cycle"]
    is_observed = config.observations.files or config.observations.optional
    return ["forecast", "analyze"] if is_observed and not config.parameters else ["forecast"]


def check_config(
    world: World, config: Config, ranks: int, memory_mb: float | None = None, command: str | None = None
) -> Iterator[str]:
    """Collective: the lines to show. It refuses and warns as `command` would, or as all that the config is for."""
    commands = [command] if command else _commands_for(config)
    *_, report = (_REHEARSALS[name](world, config.for_command(name)) for name in commands)
    yield f"Checked for: {', '.join(commands)}"
    yield from report.state
    yield from report.observations
    if report.analysis:
        yield from _describe_memory(Footprint(world, *report.analysis), ranks, memory_mb)
    held = world.from_root(report.folder.holds_results)
    if held:
        yield f"Note: {held}"
    stop_if_strict(world, config.output)
    count = len(warnings_so_far())
    yield (
        f"It can run, but see the {count} warning{'s' if count > 1 else ''} above." if count else "No fault was found."
    )
