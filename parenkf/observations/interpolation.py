"""Weighted sums of a variable's values, which may lie on any rank."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from parenkf.geometry.grid import Stencil
from parenkf.kernels.arrays.rows import sums_of_rows
from parenkf.numerics.arrays import Array, Floats, Indices, offsets
from parenkf.observations.table import Level, Table, pick
from parenkf.parallel.world import World
from parenkf.state.fields import Field, Schema


class Where(NamedTuple):
    """The places and times of some observations that have one kind of level."""

    x: Floats
    y: Floats
    level: Floats
    level_kind: Level  # of all
    time: Floats

    @staticmethod
    def of(table: Table, rows: Indices, level_kind: Level) -> "Where":
        """Return the places of some rows of a table."""
        x, y, level, time = (pick(column, rows) for column in (table.x, table.y, table.level, table.time))
        return Where(x, y, level, level_kind, time)


class Members(Protocol):
    """States of the ensemble, or of what is derived from it."""

    def at(self, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """(states, local columns times repeats): this rank's values there, and on the next few planes; NaN for land."""


class Request(Protocol):
    """A request for values that this rank needs, wherever they are."""

    index: Indices  # for each value that was asked for, its place in what `fetch` returns

    def fetch(self, members: Members) -> Floats:
        """Collective: (values, repeats, states)."""


class Columns(NamedTuple):
    """What interpolation needs to know of how the state is shared out."""

    world: World
    schema: Schema
    wet: Callable[[Field], Array]  # whether each column has any values
    request: Callable[[Field, Array, int], Request]  # collective, for a variable's elements and the repeats


class Sparse(NamedTuple):
    """Weighted sums of a variable's values: sum i has the terms from start[i] to start[i + 1]."""

    start: Indices
    element: Indices
    weight: Floats

    @staticmethod
    def of(stencil: Stencil) -> "Sparse":
        """A stencil's terms that have any weight."""
        used = stencil.weight > 0  # a point with no weight may well be masked
        return Sparse(offsets(used.sum(1)).astype(np.int32), stencil.column[used], stencil.weight[used])


class Interpolation(NamedTuple):
    """Weighted sums of the state's values, ready to be taken."""

    start: Indices
    weight: Floats
    request: Request

    def apply(self, members: Members) -> Floats:
        """Collective: (states, sums, repeats); NaN for a sum with no terms."""
        return weighted_sums(self.request.fetch(members), self.start, self.request.index, self.weight)


def weighted_sums(values: Floats, start: Indices, index: Indices, weight: Floats) -> Floats:
    """Return (states, sums, repeats), from `values` (distinct values, repeats, states)."""
    _, repeats, states = values.shape
    sums = sums_of_rows(values.reshape(len(values), repeats * states), start, index, weight)
    by_state = sums.reshape(len(sums), repeats, states).transpose(2, 0, 1)
    return by_state if repeats == 1 else np.ascontiguousarray(by_state)  # callers sum along the levels
