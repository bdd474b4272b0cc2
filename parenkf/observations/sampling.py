"""Interpolating one variable to the places and times of some observations.

Each rank has its own observations, perhaps none, and fetches the few values of their stencils that others hold.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple, Protocol, TypeVar, cast

import numpy as np

from parenkf.errors import InputError
from parenkf.geometry.axis import Axis, Bracket
from parenkf.geometry.grid import Stencil
from parenkf.kernels.jit import kernel
from parenkf.numerics.arrays import Array, offsets
from parenkf.observations.spline import has_vanished, layered_value
from parenkf.observations.table import Level, Table, pick
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state import units
from parenkf.state.fields import Field, Formula, Schema

Found = TypeVar("Found")

QUANTITIES = {Level.PRESSURE: "pressure", Level.HEIGHT: "length"}
_KINDS = {quantity: kind for kind, quantity in QUANTITIES.items()}
DECIBAR = 1e4  # Pa
_TOP_CELL = 0.6  # of the distance to the second centre; a first centre that is deeper is that of a subset of levels


class Where(NamedTuple):
    """The places and times of some observations that have one kind of level."""

    x: Array
    y: Array
    level: Array
    level_kind: Level  # of all
    time: Array

    @staticmethod
    def of(table: Table, rows: Array, level_kind: Level) -> "Where":
        """Those of some rows of a table."""
        x, y, level, time = (pick(column, rows) for column in (table.x, table.y, table.level, table.time))
        return Where(x, y, level, level_kind, time)


class Members(Protocol):
    """Some rows of the ensemble, or of what is derived from it."""

    def at(self, plane: Array, slot: Array, repeats: int) -> Array:
        """(rows, slots times repeats): this rank's values there, and on the next few planes; NaN for land."""


class Request(Protocol):
    """Some values that this rank needs, wherever they are."""

    index: Array  # for each value that was asked for, its place in what `fetch` returns

    def fetch(self, members: Members) -> Array:
        """Collective: (values, repeats, rows)."""


class Columns(NamedTuple):
    """What interpolation needs to know of how the state is dealt."""

    world: World
    schema: Schema
    wet: Callable[[Field], Array]  # whether each column has any values
    request: Callable[[Field, Array, int], Request]  # collective, for a variable's elements and the repeats


class Sparse(NamedTuple):
    """Weighted sums of a variable's values: sum i has the terms from start[i] to start[i + 1]."""

    start: Array
    element: Array
    weight: Array

    @staticmethod
    def of(stencil: Stencil) -> "Sparse":
        """A stencil's terms that have any weight."""
        used = stencil.weight > 0  # a point with no weight may well be masked
        return Sparse(offsets(used.sum(1)).astype(np.int32), stencil.column[used], stencil.weight[used])


class Interpolation(NamedTuple):
    """The same sums, ready to be taken."""

    start: Array
    weight: Array
    request: Request

    def apply(self, members: Members) -> Array:
        """Collective: (rows, sums, repeats); NaN for a sum with no terms."""
        return _weighted_sums(self.request.fetch(members), self.start, self.request.index, self.weight)


@kernel
def _weighted_sums(values: Array, start: Array, index: Array, weight: Array) -> Array:
    _, repeats, rows = values.shape
    sums = np.empty((rows, len(start) - 1, repeats))
    for i in range(len(start) - 1):
        for repeat in range(repeats):
            for row in range(rows):
                total = 0.0 if start[i] < start[i + 1] else np.nan
                for term in range(start[i], start[i + 1]):
                    total += weight[term] * values[index[term], repeat, row]
                sums[row, i, repeat] = total
    return sums


def _across(stencil: Stencil, bracket: Bracket, stride: int) -> Stencil:
    """A stencil with one more direction."""
    low, high, share = (part[:, None] for part in bracket)
    column = np.hstack([stencil.column + side.astype(np.int64) * stride for side in (low, high)])
    return Stencil(column, np.hstack([stencil.weight * (1 - share), stencil.weight * share]))


def bracket_profiles(coordinate: Array, level: Array, clamp: bool = False) -> Bracket:
    """Where each `level` lies in its own profile (members, n, levels), which may end in NaN."""
    offset = coordinate - level[..., None]
    offset[np.abs(offset) <= 1e-12 * np.abs(coordinate)] = 0
    if coordinate.shape[-1] == 1:
        offset = np.concatenate([offset, offset], axis=-1)
    crossed = offset[..., :-1] * offset[..., 1:] <= 0
    low = np.argmax(crossed, -1)
    past, short = (np.abs(np.take_along_axis(offset, low[..., None] + k, -1)[..., 0]) for k in (0, 1))
    share = np.where(crossed.any(-1), past / np.where(past > 0, past + short, 1), np.nan)
    if clamp:
        beyond = np.isnan(share) & ~np.isnan(offset).all(-1)
        low = np.where(beyond, np.nan_to_num(np.abs(offset), nan=np.inf).argmin(-1), low)
        share = np.where(beyond, 0, share)
    top = coordinate.shape[-1] - 1
    return Bracket(np.minimum(low, top), np.minimum(low + 1, top), share)


def between(profiles: Array, bracket: Bracket) -> Array:
    """The values (members, observations) in `profiles` (members, observations, levels) at a bracket."""
    low, high = (np.take_along_axis(profiles, side[..., None], -1)[..., 0] for side in bracket[:2])
    share = bracket.fraction
    return np.where(share == 0, low, np.where(share == 1, high, low + share * (high - low)))


def _log_if(pressure: bool, values: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.maximum(values, 1e-30)) if pressure else values


def _kind_for(field: Field, kind: Level) -> Level:
    """What levels of this kind are turned into, to be placed on the field's."""
    vertical = field.vertical
    if vertical is None or (kind == Level.NATIVE and not vertical.plain_by_formula) or kind == Level.NUMBER:
        return kind
    if kind == Level.NATIVE:
        return _KINDS[vertical.formula.quantity] if vertical.formula else kind
    known = [vertical.quantity, *(formula.quantity for formula in vertical.formulas)]
    if vertical.submerged and any(known) and QUANTITIES.get(kind) not in known and field.levels > 1:
        return _KINDS[next(filter(None, known))]
    return kind


def _as_placed_on(field: Field, where: Where) -> Where:
    """In the sea, depth and pressure stand for each other (TEOS-10), and the surface is a depth of 0."""
    kind = _kind_for(field, where.level_kind)
    if kind == where.level_kind or field.vertical is None:
        return where
    if where.level_kind == Level.NATIVE:
        level = units.to_si(where.level, field.vertical.units if field.vertical.quantity else "")
    elif where.level_kind == Level.SURFACE:
        level = np.zeros(len(where.x))
    else:
        import gsw

        is_on_the_sphere = field.grid.space and field.grid.space.spherical
        latitude = np.array(where.y if is_on_the_sphere else 45.0)
        if kind == Level.HEIGHT:
            level = -gsw.z_from_p(np.maximum(where.level, 0) / DECIBAR, latitude)
        else:
            level = DECIBAR * gsw.p_from_z(-np.abs(where.level), latitude)
    return where._replace(level=level, level_kind=kind)


def is_by_formula(field: Field, kind: Level) -> bool:
    """Whether levels of this kind are placed by the members' own values, so that H is not linear."""
    return bool(field.vertical and field.vertical.formula_for(QUANTITIES.get(_kind_for(field, kind))))


def _into_the_top_cell(level: Array, centres: Array) -> Array:
    """What lies above the first centre is in that cell, if the cell reaches the surface."""
    depths = np.sort(np.abs(centres))
    if len(depths) < 2 or depths[0] > _TOP_CELL * (depths[1] - depths[0]):
        return level
    return np.where(np.abs(level) < depths[0], centres[np.abs(centres).argmin()], level)


class Samplers:
    """Those of several variables at the same observations. They share their searches, and what they have fetched."""

    def __init__(self, columns: Columns, where: Where) -> None:
        self.columns = columns
        self.where = where
        self._samplers: dict[tuple[str, bool, int | None], Sampler] = {}
        self._memory: dict[Hashable, Any] | None = None

    def of(self, field: Field, anywhere: bool = False, level_number: int | None = None) -> "Sampler":
        """With `anywhere`, a place off the grid takes the nearest column. A `level_number` replaces their own."""
        key = (field.name, anywhere, level_number)
        where = self.where
        if level_number:
            where = where._replace(level=np.full(len(where.x), float(level_number)), level_kind=Level.NUMBER)
        if key not in self._samplers:
            self._samplers[key] = Sampler(self, field, where, anywhere)
        return self._samplers[key]

    @contextlib.contextmanager
    def remembering(self) -> Iterator[None]:
        """For as long as the members stay the same."""
        self._memory = {}
        try:
            yield
        finally:
            self._memory = None

    def remembered(self, key: Hashable, compute: Callable[[], Found]) -> Found:
        """What `compute` gives, which is called once for each key while `remembering` lasts."""
        if self._memory is None:
            return compute()
        if key not in self._memory:
            self._memory[key] = compute()
        return cast(Found, self._memory[key])

    def locate(self, field: Field) -> Stencil:
        """Collective: the columns around each observation."""
        grid = field.grid
        wet = self.columns.wet(field)
        grid.prepare(functools.partial(made_once, self.columns.world))
        found = self.remembered(("stencils", id(grid)), list[tuple[Array, Stencil]])
        stencil = next((stencil for theirs, stencil in found if np.array_equal(theirs, wet)), None)
        if stencil is None:
            stencil = grid.locate(self.where.x, self.where.y, wet)
            found.append((wet, stencil))
        return Stencil(stencil.column.copy(), stencil.weight.copy())


def sampler_for(columns: Columns, field: Field, where: Where, anywhere: bool = False) -> "Sampler":
    """One that shares nothing."""
    return Sampler(Samplers(columns, where), field, where, anywhere)


class Sampler:
    """Every method is collective. Results are (rows, observations)."""

    def __init__(self, shared: Samplers, field: Field, where: Where, anywhere: bool) -> None:
        where = _as_placed_on(field, where)
        self.shared = shared
        self.columns = shared.columns
        self.field = field
        self.where = where
        self.anywhere = anywhere
        self.kind = where.level_kind
        self.formula = field.vertical.formula_for(QUANTITIES.get(self.kind)) if field.vertical else None
        self.by_formula = self.formula is not None
        self.outside = np.zeros(len(where.x), bool)  # known once the observations have been located

    def _first_level(self) -> Stencil:
        field = self.field
        where = self.where
        grid = self.field.grid
        column, weight = self.shared.locate(field)
        lost = np.flatnonzero(np.isnan(weight[:, 0]) & np.isfinite(where.x) & self.anywhere)
        if len(lost) and grid.space:
            column[lost] = grid.nearest(where.x[lost], where.y[lost])[:, None]
            weight[lost] = (1, 0, 0, 0)
        stencil = Stencil(column.astype(np.int64), weight)
        if field.times:
            times = Axis(field.times.values - field.times.values[0])
            stencil = _across(stencil, times.bracket(where.time - field.times.values[0]), field.snapshot)
        self.outside |= np.isnan(stencil.weight.sum(1))
        stencil.weight[self.outside] = 0
        return stencil

    def native_level(self) -> Array:
        """The levels in the variable's own coordinate, or as numbers if they were given so."""
        vertical = self.field.vertical
        level = np.asarray(self.where.level, float)
        assert vertical is not None
        if self.kind not in QUANTITIES:
            return np.full(len(level), np.nan) if self.kind == Level.SURFACE else level
        if vertical.quantity != QUANTITIES[self.kind]:
            with self.columns.world.together():
                if self.field.levels > 1 and not np.isnan(level).all():
                    raise InputError(
                        f"observations are placed by {self.kind.name.lower()}, which the levels of {self.field.name} "
                        f"({vertical.describe()}) do not give; name a variable that does in grid.vertical"
                    )
            return np.full(len(level), np.nan)
        level = level / float(units.to_si(1.0, vertical.units))
        if self.kind == Level.HEIGHT and (vertical.downward or vertical.values.max() <= 0):
            return np.copysign(level, vertical.values.sum())  # in the sea, files give depths with either sign
        return level

    def fixed_bracket(self) -> Bracket:
        """Where the levels lie, if that is the same in every column."""
        vertical = self.field.vertical
        level = self.native_level()
        assert vertical is not None
        values = np.arange(1.0, self.field.levels + 1) if self.kind == Level.NUMBER else vertical.values
        if len(values) == 1:
            level = np.where(np.isnan(level) | vertical.numbered, values[0], level)
        if vertical.submerged and vertical.quantity and self.kind != Level.NUMBER:
            level = _into_the_top_cell(level, values)
        low, high, share = Axis(values).bracket(level)
        if (
            vertical.quantity == "pressure"
            and self.kind != Level.NUMBER
            and values.min() > 0
            and not vertical.submerged
        ):
            inner = (share > 0) & (share < 1)
            below = values[low].astype(float)
            above = values[high].astype(float)
            share[inner] = np.log(level[inner] / below[inner]) / np.log(above[inner] / below[inner])
        return Bracket(low, high, share)

    def sums(self) -> Sparse:
        """The operator itself, unless it is `by_formula`."""
        reason = self.field.why_not_interpolated
        if reason:
            raise InputError(
                f"{self.field.name} {self.field.dims} cannot be observed directly, since {reason}; "
                "give its observations a function in observations.operators"
            )
        stencil = self._first_level()
        if self.field.vertical:
            bracket = self.fixed_bracket()
            self.outside |= np.isnan(bracket.fraction)
            stencil = _across(stencil, bracket, self.field.grid.size)
        return Sparse.of(stencil)

    def interpolation(self, sums: Sparse, repeats: int = 1) -> Interpolation:
        """Make ready to take these sums, on so many consecutive planes."""
        return Interpolation(sums.start, sums.weight, self.columns.request(self.field, sums.element, repeats))

    @functools.cached_property
    def _linear(self) -> Interpolation:
        return self.interpolation(self.sums())

    @functools.cached_property
    def _by_column(self) -> Interpolation:
        return self.interpolation(Sparse.of(self._first_level()), self.field.layers * self.field.levels)

    def profiles(self, members: Members) -> Array:
        """(rows, observations, levels)."""
        return self.shared.remembered(("profiles", self), lambda: self._by_column.apply(members))

    def _term(self, variable: str) -> "Sampler":
        return self.shared.of(self.columns.schema.by_name[variable], anywhere=True)

    def _evaluate(self, formula: Formula, members: Members) -> Array:
        profiles = {
            term: formula.scales[term] * self._term(name).profiles(members) for term, name in formula.fields.items()
        }
        result = formula.evaluate({**formula.constants, **profiles})
        levels = self.field.levels
        if result.shape[-1] == levels - 1 > 0:  # the variable lies between the formula's levels, and beyond them
            result = np.concatenate(
                [2 * result[..., :1] - result[..., 1:2], result, 2 * result[..., -1:] - result[..., -2:-1]], -1
            )
        if result.shape[-1] == levels + 1:
            result = (result[..., :-1] + result[..., 1:]) / 2
        return np.broadcast_to(result, (max(map(len, profiles.values()), default=1), len(self.where.x), levels))

    def levels_as(self, quantity: str, members: Members) -> Array:
        """The 'pressure' (Pa) or 'length' (m) at each level: (members or 1, observations, levels)."""
        vertical = self.field.vertical
        assert vertical is not None
        formula = vertical.formula_for(quantity)
        if formula is None:
            levels = units.to_si(vertical.values, vertical.units)
            return np.broadcast_to(levels, (1, len(self.where.x), len(levels)))
        result = self._evaluate(formula, members)
        return np.cumsum(result, -1) - result / 2 if formula.layered else result

    def bracket(self, members: Members, clamp: bool = False) -> Bracket:
        """Where each observation lies among the levels: (members or 1, observations)."""
        if self.formula is None:
            return Bracket(*(part[None] for part in self.fixed_bracket()))
        assert self.field.vertical is not None
        key = ("bracket", self.field.vertical.dimension, self.kind, tuple(self.formula.fields.values()), clamp)
        return self.shared.remembered(key, lambda: self._bracket_by_formula(members, clamp))

    def _bracket_by_formula(self, members: Members, clamp: bool) -> Bracket:
        coordinate = self.levels_as(QUANTITIES[self.kind], members)
        level = self.where.level
        pressure = self.kind == Level.PRESSURE
        if not pressure:  # in the sea, files give depths with either sign
            level = np.where(np.nansum(coordinate, -1) > 0, level, -np.abs(level))
            if self.field.vertical and self.field.vertical.submerged:  # the top cell reaches the surface
                top = np.take_along_axis(
                    coordinate, np.nan_to_num(np.abs(coordinate), nan=np.inf).argmin(-1)[..., None], -1
                )[..., 0]
                level = np.where((np.abs(level) < np.abs(top)) & (top * np.nansum(coordinate, -1) > 0), top, level)
        return bracket_profiles(_log_if(pressure, coordinate), _log_if(pressure, level), clamp)

    @functools.cached_property
    def _thickness_beneath(self) -> Request | None:
        """For the same columns as `_by_column`, if the thicknesses lie on them."""
        assert self.formula is not None
        (name,) = self.formula.fields.values()
        thickness = self.columns.schema.by_name[name]
        if thickness.grid is not self.field.grid or thickness.planes != self.field.planes:
            return None
        return self.columns.request(thickness, Sparse.of(self._first_level()).element, self.field.levels)

    def _layer_means(self, members: Members) -> Array:
        """As `profiles`, but leaving out a column in which a layer has vanished, where another has it."""
        if self._thickness_beneath is None:
            return self.profiles(members)
        assert self.formula is not None
        start, weight, request = self._by_column
        values = request.fetch(members)
        (scale,) = self.formula.scales.values()
        present = ~has_vanished(scale * self._thickness_beneath.fetch(members), axis=1)
        total, share = (
            _weighted_sums(part * present, start, request.index, weight) for part in (values, np.ones_like(values))
        )
        return np.divide(total, share, out=_weighted_sums(values, start, request.index, weight), where=share > 0)

    def __call__(self, members: Members) -> tuple[Array, Array]:
        """The values, NaN where there are none; and whether that is because the place is outside the model."""
        if not self.by_formula:
            return self._linear.apply(members)[..., 0], self.outside
        if self.formula and self.formula.layered:
            profiles = self._layer_means(members)
            values = layered_value(
                self._evaluate(self.formula, members), profiles, np.abs(self.where.level) + np.zeros((len(profiles), 1))
            )
            beyond = np.isnan(values)
        else:
            profiles = self.profiles(members)
            bracket = self.bracket(members)
            values = between(profiles, bracket)
            beyond = np.isnan(bracket.fraction)
        return values, self.outside | (beyond & ~np.isnan(profiles).all(-1))
