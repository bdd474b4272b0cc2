"""Interpolating one variable to the places and times of some observations."""

import functools
from typing import NamedTuple

import numpy as np

from parenkf.errors import InputError
from parenkf.geometry.axis import Axis, Bracket
from parenkf.geometry.grid import Stencil
from parenkf.kernels.jit import kernel
from parenkf.numerics.arrays import Array, offsets
from parenkf.observations.spline import layered_value
from parenkf.observations.table import Level, Table, pick
from parenkf.state import units
from parenkf.state.fields import Field, Schema

QUANTITIES = {Level.PRESSURE: "pressure", Level.HEIGHT: "length"}


class Where(NamedTuple):
    x: Array
    y: Array
    level: Array
    level_kind: Array
    time: Array

    @staticmethod
    def of(table: Table, rows: Array) -> "Where":
        return Where(table.x, table.y, table.level, table.level_kind, table.time).take(rows)

    def take(self, rows: Array) -> "Where":
        return Where(*(pick(column, rows) for column in self))


class Sparse(NamedTuple):
    """Weighted sums of a member's values: sum i has the terms from start[i] to start[i + 1]."""

    start: Array
    element: Array
    weight: Array

    @staticmethod
    def of(stencil: Stencil) -> "Sparse":
        used = stencil.weight > 0  # a point with no weight may well be masked
        return Sparse(offsets(used.sum(1)), stencil.column[used], stencil.weight[used])

    def apply(self, vectors: Array, repeats: int = 1, stride: int = 0) -> Array:
        """(members, sums, repeats), each repeat `stride` further on; NaN for a sum with no terms."""
        sums = np.empty((len(vectors), len(self.start) - 1, repeats))
        _weighted_sums(vectors, self.start, self.element, self.weight, stride, sums)
        return sums


@kernel
def _weighted_sums(vectors: Array, start: Array, index: Array, weight: Array, stride: int, sums: Array) -> None:
    for member in range(len(vectors)):
        for i in range(len(start) - 1):
            for repeat in range(sums.shape[2]):
                total = 0.0 if start[i] < start[i + 1] else np.nan
                for term in range(start[i], start[i + 1]):
                    total += weight[term] * vectors[member, index[term] + repeat * stride]
                sums[member, i, repeat] = total


def _across(stencil: Stencil, bracket: Bracket, stride: int) -> Stencil:
    """A stencil with one more direction."""
    low, high, share = (part[:, None] for part in bracket)
    index = stencil.column.dtype.type
    column = np.hstack(
        [stencil.column + low.astype(index) * index(stride), stencil.column + high.astype(index) * index(stride)]
    )
    return Stencil(column, np.hstack([stencil.weight * (1 - share), stencil.weight * share]))


def bracket_profiles(coordinate: Array, level: Array, clamp: bool = False) -> Bracket:
    """Where each `level` (n,) lies in its own profile (members, n, levels), which may end in NaN."""
    offset = coordinate - level[:, None]
    offset[np.abs(offset) <= 1e-12 * np.abs(coordinate)] = 0
    if coordinate.shape[-1] == 1:
        offset = np.concatenate([offset, offset], axis=-1)
    crossed = offset[..., :-1] * offset[..., 1:] <= 0
    low = np.argmax(crossed, -1)
    past, short = (np.abs(np.take_along_axis(offset, low[..., None] + k, -1)[..., 0]) for k in (0, 1))
    share = np.where(crossed.any(-1), past / np.where(past > 0, past + short, 1), np.nan)
    if clamp:
        beyond = np.isnan(share) & ~np.isnan(offset).all(-1)
        low, share = (
            np.where(beyond, np.nan_to_num(np.abs(offset), nan=np.inf).argmin(-1), low),
            np.where(beyond, 0, share),
        )
    top = coordinate.shape[-1] - 1
    return Bracket(np.minimum(low, top), np.minimum(low + 1, top), share)


def between(profiles: Array, bracket: Bracket) -> Array:
    low, high = (np.take_along_axis(profiles, side[..., None], -1)[..., 0] for side in bracket[:2])
    share = bracket.fraction
    return np.where(share == 0, low, np.where(share == 1, high, low + share * (high - low)))


def _log_if(pressure: bool, values: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log(np.maximum(values, 1e-30)) if pressure else values


class Sampler:
    """All observations have the same kind of level. Results are (members, observations)."""

    def __init__(self, schema: Schema, field: Field, where: Where, usable: Array, anywhere: bool = False) -> None:
        """With `anywhere`, a place off the grid takes the nearest column."""
        self.schema, self.field, self.where, self.usable, self.anywhere = schema, field, where, usable, anywhere
        self.kind = Level(int(where.level_kind[0])) if len(where.x) else Level.NATIVE
        vertical = field.vertical
        self.formula = vertical.formula if vertical else None
        wanted = QUANTITIES.get(
            self.kind, "length" if self.formula and self.formula.layered and self.kind == Level.NATIVE else ""
        )
        self.by_formula = bool(
            self.formula and self.formula.quantity == wanted and not (vertical and vertical.quantity)
        )
        self.outside = np.zeros(len(where.x), bool)  # known once the observations have been located

    def _columns(self) -> Stencil:
        """Where the first level lies in a member's vector."""
        field, where, grid = self.field, self.where, self.field.grid
        usable = np.asarray(self.usable[field.span].reshape(-1, grid.size).any(0))
        grid.prepare(lambda work: work())
        column, weight = grid.locate(where.x, where.y, usable)
        lost = np.flatnonzero(np.isnan(weight[:, 0]) & np.isfinite(where.x) & self.anywhere)
        if len(lost) and grid.space:
            column[lost] = grid.nearest(where.x[lost], where.y[lost])[:, None]
            weight[lost] = (1, 0, 0, 0)
        stencil = Stencil(column.astype(self.schema.index_type, copy=False) + field.offset, weight)
        if field.times:
            times = Axis(field.times.values - field.times.values[0])
            stencil = _across(stencil, times.bracket(where.time - field.times.values[0]), field.snapshot)
        self.outside |= np.isnan(stencil.weight.sum(1))
        stencil.weight[self.outside] = 0
        return stencil

    def native_level(self) -> Array:
        """The levels in the variable's own coordinate, or as numbers if they were given so."""
        vertical, level = self.field.vertical, np.asarray(self.where.level, float)
        assert vertical is not None
        if self.kind not in QUANTITIES:
            return np.full(len(level), np.nan) if self.kind == Level.SURFACE else level
        if vertical.quantity != QUANTITIES[self.kind]:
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
        vertical, level = self.field.vertical, self.native_level()
        assert vertical is not None
        values = np.arange(1.0, self.field.levels + 1) if self.kind == Level.NUMBER else vertical.values
        if len(values) == 1:
            level = np.where(np.isnan(level) | vertical.numbered, values[0], level)
        low, high, share = Axis(values).bracket(level)
        if vertical.quantity == "pressure" and self.kind != Level.NUMBER and values.min() > 0:
            inner, below, above = (share > 0) & (share < 1), values[low].astype(float), values[high].astype(float)
            share[inner] = np.log(level[inner] / below[inner]) / np.log(above[inner] / below[inner])
        return Bracket(low, high, share)

    @functools.cached_property
    def linear(self) -> Sparse:
        """The operator itself, unless it is `by_formula`."""
        if self.field.layers > 1:
            raise InputError(
                f"{self.field.name} {self.field.dims} has more than one value at a place and level, so it cannot be "
                "observed directly; give its observations a function in observations.operators"
            )
        stencil = self._columns()
        if self.field.vertical:
            bracket = self.fixed_bracket()
            self.outside |= np.isnan(bracket.fraction)
            stencil = _across(stencil, bracket, self.field.grid.size)
        return Sparse.of(stencil)

    @functools.cached_property
    def _flat(self) -> Sparse:
        return Sparse.of(self._columns())

    def profiles(self, vectors: Array) -> Array:
        """(members, observations, levels)."""
        return self._flat.apply(vectors, self.field.layers * self.field.levels, self.field.grid.size)

    @functools.cached_property
    def _terms(self) -> dict[str, "Sampler"]:
        assert self.formula is not None
        fields = {term: self.schema.by_name[name] for term, name in self.formula.fields.items()}
        return {
            term: Sampler(self.schema, item, self.where, self.usable, anywhere=True) for term, item in fields.items()
        }

    def _evaluate(self, vectors: Array) -> Array:
        assert self.formula is not None
        terms = {**self.formula.constants, **{term: sampler.profiles(vectors) for term, sampler in self._terms.items()}}
        result, levels = self.formula.evaluate(terms), self.field.levels
        if result.shape[-1] == levels - 1 > 0:  # the variable lies between the formula's levels, and beyond them
            result = np.concatenate(
                [2 * result[..., :1] - result[..., 1:2], result, 2 * result[..., -1:] - result[..., -2:-1]], -1
            )
        if result.shape[-1] == levels + 1:
            result = (result[..., :-1] + result[..., 1:]) / 2
        return np.broadcast_to(result, (len(vectors), len(self.where.x), levels))

    def coordinate(self, vectors: Array) -> Array:
        """The formula's pressure or length at each level: (members, observations, levels)."""
        result = self._evaluate(vectors)
        return np.cumsum(result, -1) - result / 2 if self.formula and self.formula.layered else result

    def bracket(self, vectors: Array, clamp: bool = False) -> Bracket:
        if not self.by_formula:
            return Bracket(*(part[None] for part in self.fixed_bracket()))
        coordinate, level, pressure = self.coordinate(vectors), self.where.level, self.kind == Level.PRESSURE
        if not pressure and not (coordinate[..., [0, -1]].sum(-1) > 0).any():
            level = -np.abs(level)
        return bracket_profiles(_log_if(pressure, coordinate), _log_if(pressure, level), clamp)

    def __call__(self, vectors: Array) -> tuple[Array, Array]:
        """The values, NaN where there are none; and whether that is because the place is outside the model."""
        if not self.by_formula:
            return self.linear.apply(vectors)[..., 0], self.outside
        profiles = self.profiles(vectors)
        if self.formula and self.formula.layered:
            values = layered_value(
                self._evaluate(vectors), profiles, np.abs(self.where.level) + np.zeros((len(vectors), 1))
            )
            beyond = np.isnan(values)
        else:
            bracket = self.bracket(vectors)
            values, beyond = between(profiles, bracket), np.isnan(bracket.fraction)
        return values, self.outside | (beyond & ~np.isnan(profiles).all(-1))
