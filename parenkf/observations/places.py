"""Whether H can see a place at all, and the nearest sea for one that lies on the model's land."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from parenkf.geometry.grid import Grid
from parenkf.numerics.arrays import Array, Floats, Indices, Integers, Mask
from parenkf.observations.matching import leading_fields
from parenkf.observations.operators import Sources
from parenkf.observations.table import Status, Table
from parenkf.parallel.world import World
from parenkf.state.fields import Schema

_AT_ONCE = 1 << 15

Wet = Callable[[], Sequence[Array]]  # collective, by variable: a bit for each column that has values


def _fates_on(grid: Grid, wet: Mask, x: Floats, y: Floats) -> Integers:
    fates = np.zeros(len(x), np.int8)
    for some in (slice(first, first + _AT_ONCE) for first in range(0, len(x), _AT_ONCE)):
        column, weight = grid.locate(x[some], y[some], wet)
        fates[some][((weight > 0) & ~wet[column]).any(1)] = Status.MASKED
        fates[some][np.isnan(weight.sum(1))] = Status.OUTSIDE
    return fates


class Coast:
    """The land of the variables that the types observe. Every method is collective."""

    def __init__(self, world: World, schema: Schema, sources: Sources, wet: Wet | None) -> None:
        self._world = world
        self._schema = schema
        self._sources = sources
        self._wet = functools.cache(wet) if wet else None

    def _by_variable(self, kind: Indices) -> Iterator[tuple[Grid, Mask, Indices]]:
        """Yield each observed variable's grid and wet columns, with the rows that observe it."""
        fields = list(self._schema.by_name.values())
        leading = leading_fields(self._sources, self._schema)
        for number in np.unique(leading[leading >= 0]):
            grid = fields[number].grid
            bits = np.unpackbits(self._wet()[number], count=grid.size) if self._wet else np.ones(grid.size, np.uint8)
            grid.prepare(self._world)
            yield grid, bits.view(bool), np.flatnonzero(leading[kind] == number)

    def fates(self, kind: Indices, x: Floats, y: Floats) -> Integers:
        """Return OUTSIDE or MASKED where H will find nothing at any level, and else ASSIMILATED."""
        fates = np.zeros(len(kind), np.int8)
        for grid, wet, rows in self._by_variable(kind):
            fates[rows] = _fates_on(grid, wet, x[rows], y[rows])
        return fates

    def moved_to_the_sea(self, table: Table, movable: Mask, distance: float) -> Table:
        """Return the table with each `movable` row on land at the nearest wet column, if that is within `distance`."""
        from scipy.spatial import KDTree

        x, y = np.array(table.x), np.array(table.y)
        for grid, wet, rows in self._by_variable(table.kind.code):
            rows = rows[movable[rows]]
            rows = rows[_fates_on(grid, wet, x[rows], y[rows]) == Status.MASKED]
            if not (len(rows) and wet.any() and grid.space):
                continue
            sea_x, sea_y = grid.coordinates(np.flatnonzero(wet))
            is_placed = np.isfinite(sea_x + sea_y)
            sea_x, sea_y = sea_x[is_placed], sea_y[is_placed]
            length = grid.space.length(distance)
            reach = 2 * np.sin(min(length, np.pi) / 2) if grid.space.spherical else length
            tree = KDTree(grid.space.embed(sea_x, sea_y), balanced_tree=False)
            gap, nearest = tree.query(grid.space.embed(x[rows], np.nan_to_num(y[rows])), distance_upper_bound=reach)
            is_near = np.isfinite(gap)
            x[rows[is_near]], y[rows[is_near]] = sea_x[nearest[is_near]], sea_y[nearest[is_near]]
        return dataclasses.replace(table, x=x, y=y)
