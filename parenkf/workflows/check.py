"""`parenkf check`: read everything, and say what was understood."""

import contextlib
from collections.abc import Iterator

import numpy as np

from parenkf.config.schema import Config
from parenkf.engine.analysis import first_member, usable_elements
from parenkf.engine.assimilator import check_ensemble_size
from parenkf.engine.inspection import Inspection
from parenkf.engine.levels import Levels
from parenkf.engine.reach import taper_for
from parenkf.errors import InputError, counted
from parenkf.numerics.arrays import Array
from parenkf.observations.operators import Operator, groups_of
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status, count_by_status
from parenkf.parallel.transpose import plan_rounds
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.storage.output_folder import OutputFolder
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.feeds import feed_for
from parenkf.workflows.open_inputs import FileSource, input_paths, read_observations

_INTERPRETER_MB = 200
_MOST_LINES = 60
_REASONS = {
    Status.INVALID: "no usable value, error, position or level",
    Status.OUTSIDE: "off the grid, or beyond its top or bottom",
    Status.MASKED: "interpolation would read a masked point",
    Status.UNKNOWN_VARIABLE: "no variable matches; see observations.variables",
    Status.QUALITY_CONTROL: "above observations.max_qc",
    Status.OUTSIDE_WINDOW: "outside observations.window, or the times of the members or the run",
    Status.EVALUATED: "compared but not assimilated, by observations.evaluate",
    Status.DUPLICATE: "repeats an earlier observation",
    Status.THINNED: "by observations.thin",
    Status.AVERAGED: "merged into another by observations.average",
}


def _describe_state(schema: Schema, usable: Array) -> Iterator[str]:
    for item in schema.by_name.values():
        parts = [
            item.grid.describe(),
            item.vertical and item.vertical.describe(),
            item.times and f"{len(item.times.values)} times",
        ]
        masked = 1 - usable[item.span].mean()
        parts += [f"{masked:.0%} masked" if masked else "", "only read" * (item in schema.auxiliary)]
        yield f"  {item.name} [{item.units or 'no units'}]: {'; '.join(str(part) for part in parts if part)}"


def _read_all(world: World, source: FileSource, usable: Array) -> None:
    inspection = Inspection(source.schema, usable, source.label)
    for turn in plan_rounds(range(len(source)), range(world.size), 8 * source.schema.full_size):
        mine = turn.get(world.rank, range(0))
        source.load(turn, whole := np.zeros((len(mine), source.schema.full_size)))
        with world.together():
            inspection.check(mine, whole)
    inspection.conclude(world)


def _fates(screened: Screened, schema: Schema, usable: Array, member: Array, config: Config) -> Array:
    """As the first member sees them."""
    status, rows = screened.status.copy(), screened.candidates()
    taper_for(screened, schema, config)
    if config.localization.vertical_cutoff:
        Levels(schema, usable, config.localization).of_observations(screened, rows, member)
    (seen,) = Operator(schema, usable, screened.table, screened.sources, rows)(member, range(1))
    status[rows[np.isinf(seen)]], status[rows[np.isnan(seen)]] = Status.OUTSIDE, Status.MASKED
    return status


def _describe_observations(screened: Screened, status: Array, schema: Schema) -> Iterator[str]:
    table, sources, names = screened.table, screened.sources, list(schema.by_name)
    yield f"Observations: {counted(count_by_status(status)).replace('assimilated', 'usable')}"
    for group in groups_of(table.kind.code)[:_MOST_LINES]:
        kind = int(table.kind.code[group[0]])
        source = (
            names[sources.field[kind]]
            if sources.field[kind] >= 0
            else "an operator"
            if kind in sources.functions
            else "nothing"
        )
        source = "precomputed H(x)" if sources.is_precomputed(group).all() else source
        good = group[status[group] == Status.ASSIMILATED]
        ranges = [
            f"{name} {np.nanmin(c[good]):.6g} to {np.nanmax(c[good]):.6g}"
            for name, c in (("values", table.value), ("errors", table.error_sd), ("levels", table.level))
            if np.nan_to_num(c[good]).any()
        ]
        yield "; ".join([f"  {table.kind.names[kind]} -> {source}: {len(good):,} of {len(group):,} usable", *ranges])
        for fate, count in zip(*np.unique(status[group], return_counts=True), strict=True):
            if fate != Status.ASSIMILATED:
                yield f"    {count:,} {Status(fate).name.lower()}: {_REASONS[Status(fate)]}"


def _memory(config: Config, schema: Schema, usable: Array, members: int, observations: int, ranks: int) -> str:
    size = np.dtype(config.filter.precision).itemsize
    state = min(
        members * (usable[: schema.size].sum() + schema.full_size - schema.size) * size / ranks,
        (config.ensemble.memory_mb or np.inf) * 2**20,
    )
    rows = members * observations * size * (1 + config.filter.scheme.perturbed) / ranks
    rest = _INTERPRETER_MB + (3 * size * schema.full_size + 150 * observations) / 2**20
    total = (state + rows) / 2**20 + rest
    return f"Memory a rank on {ranks}: about {total:,.0f} MiB, of which {state / 2**20:,.0f} for the ensemble"


def check_config(world: World, config: Config, ranks: int) -> Iterator[str]:
    """Collective. The outlier test is left to the run, since it needs the whole ensemble."""
    modelled = config.model.name or config.model.python or config.model.command
    with contextlib.ExitStack() as stack:
        experiment = (
            stack.enter_context(contextlib.closing(Experiment(world, config, bool(config.cycle.count))))
            if modelled
            else None
        )
        source = experiment.source if experiment else FileSource.open(world, config)
        described = experiment or source
        assert described is not None
        schema, members = described.schema, experiment.members if experiment else len(source or ())
        usable = usable_elements(world, source) if source else np.ones(schema.full_size, bool)
        yield f"Members: {members}, each with {usable[: schema.size].sum():,} values" + (
            f"; {source.label(0)} to {source.label(members - 1)}" if source else ""
        )
        yield from _describe_state(schema, usable)
        if source:
            _read_all(world, source, usable)
            source.beside(config, config.ensemble.background, "ensemble.background")
        if not experiment or config.cycle.count:
            check_ensemble_size(members, config)
            screened, _, files = (
                (feed_for(experiment, usable).everything, [], [])
                if experiment
                else read_observations(world, config, schema, members)
            )
            yield from (f"File {path}: {form}, {count:,} observations" for path, form, count in files[:_MOST_LINES])
            member = first_member(world, source) if source else None
            status = (
                screened.status
                if member is None
                else world.from_root(lambda: _fates(screened, schema, usable, member, config))
            )
            yield from _describe_observations(screened, status, schema)
            yield _memory(
                config, schema, usable, members, len(status) // (1 if config.twin else config.cycle.count or 1), ranks
            )
        folder, inputs = OutputFolder(config.output.directory), input_paths(config, source.files if source else None)
        folder.check(inputs, overwrite=True)
        for path in (path for path in inputs if not path.is_file()):
            raise InputError(f"there is no file {path}")
        try:
            folder.check(inputs, overwrite=False)
        except InputError as held:
            yield f"Note: {held}"
    yield "No fault was found."
