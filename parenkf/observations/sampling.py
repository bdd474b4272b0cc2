"""Interpolating one variable to the places and times of some observations.

Each rank has its own observations, perhaps none, and fetches the few values of their stencils that others hold.
"""

import contextlib
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any, TypeVar, cast

import numpy as np

from parenkf.errors import InputError
from parenkf.geometry.axis import Axis, Bracket
from parenkf.geometry.grid import Stencil
from parenkf.numerics.arrays import Array, Floats, Mask
from parenkf.observations.interpolation import Columns, Interpolation, Members, Request, Sparse, Where, weighted_sums
from parenkf.observations.profiles import (
    MEASURED_BY,
    as_placed_on,
    between,
    bracket_profiles,
    into_the_top_cell,
    log_if,
)
from parenkf.observations.spline import has_vanished, layered_value
from parenkf.observations.table import Level
from parenkf.state import units
from parenkf.state.fields import Field, Formula

Found = TypeVar("Found")


def _across(stencil: Stencil, bracket: Bracket, stride: int) -> Stencil:
    """A stencil with one more direction."""
    low, high, share = (part[:, None] for part in bracket)
    column = np.hstack([stencil.column + side.astype(np.int64) * stride for side in (low, high)])
    return Stencil(column, np.hstack([stencil.weight * (1 - share), stencil.weight * share]))


class Samplers:
    """The samplers of several variables at the same observations.

    They share their searches, and what they have fetched.
    """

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
        grid.prepare(self.columns.world)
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
    """Every method is collective. Results are (states, observations)."""

    def __init__(self, shared: Samplers, field: Field, where: Where, anywhere: bool) -> None:
        where = as_placed_on(field, where)
        self.shared = shared
        self.columns = shared.columns
        self.field = field
        self.where = where
        self.anywhere = anywhere
        self.kind = where.level_kind
        self.formula = field.vertical.formula_for(MEASURED_BY.get(self.kind)) if field.vertical else None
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
        latest = (field.time_levels - 1) * field.snapshot if field.is_history else 0
        stencil = Stencil(column.astype(np.int64) + latest, weight)
        if field.times:
            times = Axis(field.times.values - field.times.values[0])
            stencil = _across(stencil, times.bracket(where.time - field.times.values[0]), field.snapshot)
        self.outside |= np.isnan(stencil.weight.sum(1))
        stencil.weight[self.outside] = 0
        return stencil

    def native_level(self) -> Floats:
        """The levels in the variable's own coordinate, or as numbers if they were given so."""
        vertical = self.field.vertical
        level = np.asarray(self.where.level, float)
        assert vertical is not None
        if self.kind not in MEASURED_BY:
            return np.full(len(level), np.nan) if self.kind == Level.SURFACE else level
        if vertical.quantity != MEASURED_BY[self.kind]:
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
            level = into_the_top_cell(level, values)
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
    def by_column(self) -> Interpolation:
        """Horizontal interpolation of every level."""
        return self.interpolation(Sparse.of(self._first_level()), self.field.layers * self.field.levels)

    def profiles(self, members: Members) -> Floats:
        """(states, observations, levels)."""
        return self.shared.remembered(("profiles", self), lambda: self.by_column.apply(members))

    def _term(self, variable: str) -> "Sampler":
        return self.shared.of(self.columns.schema.by_name[variable], anywhere=True)

    def _evaluate(self, formula: Formula, members: Members) -> Floats:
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

    def levels_as(self, quantity: str, members: Members) -> Floats:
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
            low, high, fraction = self.fixed_bracket()
            return Bracket(low[None], high[None], fraction[None])
        assert self.field.vertical is not None
        key = ("bracket", self.field.vertical.dimension, self.kind, tuple(self.formula.fields.values()), clamp)
        return self.shared.remembered(key, lambda: self._bracket_by_formula(members, clamp))

    def _bracket_by_formula(self, members: Members, clamp: bool) -> Bracket:
        coordinate = self.levels_as(MEASURED_BY[self.kind], members)
        level = self.where.level
        pressure = self.kind == Level.PRESSURE
        if not pressure:  # in the sea, files give depths with either sign
            level = np.where(np.nansum(coordinate, -1) > 0, level, -np.abs(level))
            if self.field.vertical and self.field.vertical.submerged:  # the top cell reaches the surface
                top = np.take_along_axis(
                    coordinate, np.nan_to_num(np.abs(coordinate), nan=np.inf).argmin(-1)[..., None], -1
                )[..., 0]
                level = np.where((np.abs(level) < np.abs(top)) & (top * np.nansum(coordinate, -1) > 0), top, level)
        return bracket_profiles(log_if(pressure, coordinate), log_if(pressure, level), clamp)

    @functools.cached_property
    def _thickness_beneath(self) -> Request | None:
        """For the same columns as `by_column`, if the thicknesses lie on them."""
        assert self.formula is not None
        (name,) = self.formula.fields.values()
        thickness = self.columns.schema.by_name[name]
        if thickness.grid is not self.field.grid or thickness.planes != self.field.planes:
            return None
        return self.columns.request(thickness, Sparse.of(self._first_level()).element, self.field.levels)

    def _layer_means(self, members: Members) -> Floats:
        """Return the profiles, but leave out a column in which a layer has vanished, where another column has that
        layer.
        """
        if self._thickness_beneath is None:
            return self.profiles(members)
        assert self.formula is not None
        start, weight, request = self.by_column
        values = request.fetch(members)
        (scale,) = self.formula.scales.values()
        present = ~has_vanished(scale * self._thickness_beneath.fetch(members), axis=1)
        total, share = (
            weighted_sums(part * present, start, request.index, weight) for part in (values, np.ones_like(values))
        )
        return np.divide(total, share, out=weighted_sums(values, start, request.index, weight), where=share > 0)

    def __call__(self, members: Members) -> tuple[Floats, Mask]:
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
