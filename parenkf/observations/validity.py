"""What an observation must have before it can be used: a value, an error, a place and perhaps a time."""

from collections.abc import Sequence

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Integers, Mask
from parenkf.observations.operators import Sources
from parenkf.observations.quantities.stations import incomplete
from parenkf.observations.retrievals import is_incomplete
from parenkf.observations.table import FLAGGED_BAD, Level, Status, Table
from parenkf.parallel.world import World
from parenkf.state.dates import read_times
from parenkf.state.fields import Schema

_LARGEST = 1e30  # beyond this a value is some format's fill


def placed_types(table: Table, sources: Sources) -> Mask:
    """Return whether any observation of each type has a position. Interpolated types are taken to have one."""
    is_placed = sources.field >= 0
    if not is_placed.all():
        is_placed[table.kind.code[np.isfinite(table.x)]] = True
    return is_placed


def is_invalid(table: Table, sources: Sources, schema: Schema, settings: tables.Localization, is_placed: Mask) -> Mask:
    """Return which observations cannot be used.

    A position is needed where a variable is interpolated. It is also needed for a cutoff, unless no observation of
    the type has one, as `is_placed` says by type. Such a type, a global mean for instance, reaches everywhere.
    """
    fields = list(schema.by_name.values())
    kind = table.kind.code
    field = sources.field
    sound = (np.abs(table.value) < _LARGEST) & (table.error_sd > 1e-150) & (table.error_sd < _LARGEST)
    if schema.space and schema.space.spherical:
        placed = (np.abs(table.x) <= 360) & (np.abs(table.y) <= 90)
    else:
        placed = (np.abs(table.x) < _LARGEST) & (schema.is_line | (np.abs(table.y) < _LARGEST))
    needs = np.array([settings.horizontal if f < 0 else fields[f].grid.space is not None for f in field], bool)
    needs &= is_placed | (field >= 0)
    needs[list(sources.quantities)] = True
    sound &= ~incomplete(table, sources.quantities)
    deep = np.array([f >= 0 and fields[f].levels > 1 for f in field], bool)
    deep[list(sources.retrievals)] = False
    sound &= ~is_incomplete(table, sources.retrievals)
    sound &= placed | (~needs[kind] & (np.isnan(table.x) | (schema.space is None)))
    return ~sound | (deep[kind] & ~np.isfinite(table.level) & (table.level_kind != Level.SURFACE))


class Losses:
    """Counts why observations that have a value are invalid, to name the cause if most of a type are."""

    def __init__(self, sources: Sources, schema: Schema) -> None:
        self._fields = [list(schema.by_name.values())[number] if number >= 0 else None for number in sources.field]
        self._counts = np.zeros((5, len(sources.field)), np.int64)

    def add(self, table: Table, status: Integers) -> None:
        """Count some rows, whose `status` says which are invalid."""
        has_value = np.abs(table.value) < _LARGEST
        rows = np.flatnonzero(has_value & (status == Status.INVALID) & (table.qc != FLAGGED_BAD))
        has_no_error, has_no_place = ~(table.error_sd[rows] > 0), ~np.isfinite(table.x[rows])
        causes = [has_no_error, has_no_place, ~np.isfinite(table.level[rows]), np.ones(len(rows), bool)]
        np.add.at(self._counts, (np.argmax(causes, 0), table.kind.code[rows]), 1)
        self._counts[-1] += np.bincount(table.kind.code[has_value], minlength=self._counts.shape[1])

    def warn(self, world: World, kinds: Sequence[str]) -> None:
        """Collective."""
        for kind, field, (*by_cause, total) in zip(kinds, self._fields, world.sum(self._counts).T, strict=True):
            if 2 * sum(by_cause) <= total:
                continue
            no_level = "they have no level or elevation by which the members can place them"
            if field and field.vertical and field.levels > 1:
                no_level = f"they have no level, and {field.vertical.dimension!r} of {field.name} is taken for levels"
            causes = (
                "they have no error above 0",
                "they have no position",
                no_level,
                "their position or a column is unusable",
            )
            warn(f"{sum(by_cause):,} of the {total:,} values of {kind} are invalid: {causes[np.argmax(by_cause)]}")


def require_times(table: Table, dated: bool, purpose: str) -> None:
    """Refuse a table whose times cannot serve a `purpose` that needs dates, or plain numbers."""
    if table.time_problem:
        raise InputError(table.time_problem)
    if len(table) and np.isnan(table.time).all():
        raise InputError(f"{purpose} needs the time of each observation, and they have none")
    if len(table) and table.dated != dated:
        words = ("plain numbers", "dates")
        raise InputError(
            f"{purpose} needs times that are {words[dated]}, but the observations' are {words[table.dated]}"
        )


def time_limits(table: Table, schema: Schema, settings: tables.Observations) -> list[tuple[float, float]]:
    """Each earliest and latest time that an observation must lie between: the window's, and the members'."""
    limits = []
    if settings.window:
        (first, last), dated, problem = read_times(settings.window, schema.calendar, where="observations.window")
        if not first <= last:
            raise InputError(problem or "observations.window must be [earliest, latest]")
        if schema.time and schema.time.lead_unit and not dated:
            (first, last), dated = schema.time.dates_at(np.array([first, last])), True
        require_times(table, dated, "observations.window")
        limits.append((first, last))
    times = next((field.times for field in schema.fields if field.times), None)
    if times:
        require_times(table, times.calendar is not None, "an ensemble that holds several times")
        limits.append((times.values.min(), times.values.max()))
    return limits
