"""`parenkf check`: read everything, and say what was understood."""

import contextlib
from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from parenkf.config.schema import Config
from parenkf.diagnostics.tally import Tally
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.budget import MIB, Budget, Job, stored_values
from parenkf.engine.core import Engine, check_ensemble_size
from parenkf.engine.ensemble import Stored
from parenkf.engine.footprint import Footprint
from parenkf.engine.inspection import Inspection
from parenkf.engine.reach import Demand, demand_of
from parenkf.engine.survey import Survey, survey_first_member
from parenkf.engine.turns import read_turns, reading_turns
from parenkf.errors import InputError, warnings_so_far
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status
from parenkf.parallel.sharing import collect
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.sources import FileSource
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.feeds import feed_for
from parenkf.workflows.open_inputs import (
    input_paths,
    planned_by_analysis,
    planned_results,
    read_observations,
    stop_if_strict,
)

_MOST_LINES = 60


def _describe_state(schema: Schema, survey: Survey) -> Iterator[str]:
    for item, count in zip(schema.by_name.values(), survey.counts, strict=True):
        parts = [
            item.grid.describe(),
            item.vertical and item.vertical.describe(),
            item.times and f"{len(item.times.values)} times",
            count < item.size and f"{1 - count / item.size:.0%} masked",
            item in schema.auxiliary and "only read",
        ]
        yield f"  {item.name} [{item.units or 'no units'}]: {'; '.join(str(part) for part in parts if part)}"


def _read_all(world: World, source: FileSource) -> None:
    members, dtype = range(len(source)), np.dtype(float)
    inspection = Inspection(world, source, members)
    for turn, values in read_turns(world, source, reading_turns(world, source, members, dtype), dtype):
        inspection.note(turn.get(world.rank), values)
    inspection.conclude()


def _with_first_member(source: FileSource, config: Config, survey: Survey, demand: Demand) -> Engine:
    world, schema, replace = source.world, source.schema, msgspec.structs.replace
    config = replace(config, inflation=replace(config.inflation, adaptive=False))
    budget = Budget(world, config, Job(schema, stored_values(schema, survey.counts), 1, demand.observations))
    engine = Engine(world, config, schema, survey, demand, budget, Stopwatch())
    ensemble = engine.make_room()
    ensemble.load(source, ensemble.values, Stopwatch(), turns=reading_turns(world, source, range(1), ensemble.dtype))
    return engine


def _fates(engine: Engine, screened: Screened) -> np.ndarray:
    """As the first member sees them."""
    network = engine.plan(screened)
    engine.place_vertically(network)
    seen = np.zeros(len(network.observations.mine))
    for own, _, hx in network.operator.apply(Stored(engine.ensemble, engine.ensemble.values), range(1)):
        seen[own] = hx[0]
    lost = np.select([np.isinf(seen), np.isnan(seen)], [Status.OUTSIDE, Status.MASKED]).astype(np.int8)
    lost = collect(engine.world, len(screened.status), network.own_rows, lost)
    return np.where(lost, lost, screened.status)


def _describe_observations(world: World, parts: Iterable[Screened], schema: Schema, engine: Engine | None) -> list[str]:
    tally = Tally(schema)
    for screened in parts:
        status = _fates(engine, screened) if engine else screened.status
        if world.is_root:
            tally.add(screened._replace(status=status))
    return list(tally.lines(_MOST_LINES))


def _describe_memory(footprint: Footprint, ranks: int, memory_mb: float | None) -> Iterator[str]:
    resident, ensemble, shared = (part / MIB for part in footprint.of_largest_rank(ranks))
    in_common = f" and {shared:,.0f} in common with the other ranks of its node" if shared >= 1 else ""
    yield f"Memory a rank on {ranks}: about {resident:,.0f} MiB, of which {ensemble:,.0f} for the ensemble{in_common}"
    if memory_mb is None:
        return
    answer = "no number of ranks is enough"
    if needed := footprint.ranks_for(memory_mb * MIB, counting_shared=True):
        answer = f"{needed:,} ranks or more"
    elif needed := footprint.ranks_for(memory_mb * MIB, counting_shared=False):
        answer = f"{needed:,} ranks or more, and {footprint.of_largest_rank(needed).shared / MIB:,.0f} MiB more a node"
    yield f"With {memory_mb:,.0f} MiB a rank: {answer}"


def _check_output(config: Config, source: FileSource | None) -> Iterator[str]:
    folder, inputs = OutputFolder(config.output.directory), input_paths(config, source.files if source else None)
    is_analysis = source and not (
        config.model.name or config.model.python or config.model.command or config.ensemble.background
    )
    planned = planned_by_analysis(config, source.files) if source and is_analysis else planned_results(config, None, [])
    folder.check(inputs, planned, overwrite=True)
    for path in (path for path in inputs if not path.is_file()):
        raise InputError(f"there is no file {path}")
    try:
        folder.check(inputs, planned, overwrite=False)
    except InputError as held:
        yield f"Note: {held}"


def check_config(world: World, config: Config, ranks: int, memory_mb: float | None = None) -> Iterator[str]:
    """Collective. The outlier test is left to the run, since it needs the whole ensemble."""
    with contextlib.ExitStack() as stack:
        if config.model.name or config.model.python or config.model.command:
            experiment = stack.enter_context(contextlib.closing(Experiment(world, config, bool(config.cycle.count))))
            source, schema, members = experiment.source, experiment.schema, experiment.members
            survey, extra_rows = experiment.survey_at_start(), experiment.moving.stop - members
        else:
            experiment, source = None, FileSource.open(world, config)
            schema, members, survey, extra_rows = source.schema, len(source), survey_first_member(world, source), 0
        files = f"; {source.label(0)} to {source.label(members - 1)}" if source else ""
        yield f"Members: {members}, each with {survey.counts[: len(schema.fields)].sum():,} values{files}"
        yield from _describe_state(schema, survey)
        if source:
            _read_all(world, source)
            source.beside(config, config.ensemble.background, "ensemble.background")
        if not experiment or config.cycle.count:
            check_ensemble_size(members, config)
            parts: Iterable[Screened]
            if experiment:
                feed = feed_for(experiment)
                parts, demand = feed.parts(), feed.demand()
            else:
                screened, _, read = read_observations(world, config, schema, members)
                parts, demand = [screened], demand_of(world, screened, schema, config)
                yield from (f"File {path}: {form}, {count:,} observations" for path, form, count in read[:_MOST_LINES])
            engine = _with_first_member(source, config, survey, demand) if source else None
            yield from _describe_observations(world, parts, schema, engine)
            values = stored_values(schema, survey.counts)
            job = Job(schema, values, members, demand.observations, extra_rows, cycling=bool(experiment))
            yield from _describe_memory(Footprint(world, config, job, survey, demand), ranks, memory_mb)
        yield from _check_output(config, source)
    stop_if_strict(world, config)
    count = len(warnings_so_far())
    yield f"It can run, but see the {count} warning{'s' * (count > 1)} above." if count else "No fault was found."
