"""Slabs: the bounded parts of a variable in which members are read, sent and written."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.state.fields import Field


@dataclasses.dataclass(frozen=True, eq=False)
class Slab:
    """A box of one variable: some planes, on some consecutive columns of its grid. Its values are (planes, columns)."""

    field: Field
    box: tuple[slice, ...]  # along each axis, in the flat vector's order
    states: int = 1  # that share its chunks, and so are to be read and written together

    @functools.cached_property
    def planes(self) -> Indices:
        """The numbers of its planes within the variable."""
        planes = np.zeros(1, np.int64)
        for size, part in zip(self.field.flat_shape[: self.field.plane_axes], self.box, strict=False):
            planes = (planes[:, None] * size + np.arange(part.start, part.stop)).ravel()
        return planes

    @functools.cached_property
    def columns(self) -> slice:
        """The slab's run of the grid's columns."""
        if self.field.plane_axes == len(self.box):
            return slice(0, 1)
        along_y = self.box[self.field.plane_axes]
        return slice(along_y.start * self.field.row_length, along_y.stop * self.field.row_length)

    @functools.cached_property
    def shape(self) -> tuple[int, int]:
        """(planes, columns)."""
        return len(self.planes), self.columns.stop - self.columns.start

    @property
    def size(self) -> int:
        """The number of its values in one member."""
        return math.prod(self.shape)

    @functools.cached_property
    def _stored_order(self) -> list[int]:
        return sorted(range(len(self.box)), key=self.field.axes.__getitem__)

    @functools.cached_property
    def stored_box(self) -> tuple[slice, ...]:
        """The box along the axes as the file has them."""
        return tuple(self.box[k] for k in self._stored_order)

    def as_stored(self, values: Array) -> Array:
        """A view of contiguous values (..., planes, columns) in the shape of `stored_box`."""
        lead = values.ndim - 2
        boxed = values.reshape((*values.shape[:lead], *(part.stop - part.start for part in self.box)))
        return boxed.transpose((*range(lead), *(lead + axis for axis in self._stored_order)))

    def within(self, vectors: Floats) -> Floats:
        """A view of this slab of whole members (members, size), in the shape of `box`."""
        return vectors[:, self.field.in_vector].reshape(len(vectors), *self.field.flat_shape)[(slice(None), *self.box)]


class MemberSlab(NamedTuple):
    """One slab of a few members: what a rank handles at once. Its values are (states, planes, columns)."""

    states: range
    slab: Slab
    stream: int = 0  # which of several outputs that are written side by side

    @property
    def shape(self) -> tuple[int, int, int]:
        """(states, planes, columns)."""
        return len(self.states), *self.slab.shape

    def counted_from(self, first: int) -> "MemberSlab":
        """Return this slab for a store whose state 0 is the state `first`."""
        return self._replace(states=range(self.states.start - first, self.states.stop - first))


Assignment = dict[int, MemberSlab]  # what each rank handles in one exchange


def cut(field: Field, values: int, chunk: Sequence[int] | None = None, columns: slice | None = None) -> list[Slab]:
    """Slabs of at most some `values`, or else of one row of `chunk`s, each as contiguous in its file as it can be.

    `chunk` is in the stored order. With `columns`, only the rows of the grid that hold them are covered.
    """
    extents = [range(size) for size in field.flat_shape]
    cuttable = min(field.plane_axes + 1, len(extents))  # a slab has whole rows
    if columns is not None and cuttable > field.plane_axes:
        extents[field.plane_axes] = range(columns.start // field.row_length, -(-columns.stop // field.row_length))
    if not all(extents):
        return []
    steps = [len(extent) for extent in extents]
    for k in range(cuttable):
        steps[k] = min(chunk[field.axes[k]] if chunk else 1, steps[k])
    for k in sorted(range(cuttable), key=lambda k: -field.axes[k]):
        needed = -(-len(extents[k]) // steps[k])
        parts = -(-needed // max(values // math.prod(steps), 1))
        steps[k] *= -(-needed // parts)
    sides = [
        [slice(first, min(first + step, extent.stop)) for first in extent[::step]]
        for extent, step in zip(extents, steps, strict=True)
    ]
    return [Slab(field, box) for box in itertools.product(*sides)]


def cut_in_flat_order(field: Field, values: int, whole_planes: bool = False) -> list[Slab]:
    """Slabs that are consecutive runs of a member's flat vector."""
    flat = dataclasses.replace(field, shape=field.flat_shape, axes=tuple(range(len(field.axes))))
    return [Slab(field, slab.box) for slab in cut(flat, max(values, field.grid.size * whole_planes))]


def cut_across_planes(field: Field, values: int) -> list[Slab]:
    """Slabs that each have every plane, for some rows of the grid."""
    chunk = [1] * len(field.axes)
    for axis in field.axes[: field.plane_axes]:
        chunk[axis] = field.shape[axis]
    return cut(field, values, chunk)


def parts_of(slab: Slab, values: int) -> Iterator[tuple[tuple[slice, slice], Slab]]:
    """Yield slabs of about so many `values` that make up this one, each with its place in (planes, columns)."""
    field = slab.field
    if slab.size <= values:
        yield (slice(None), slice(None)), slab
        return
    of_planes, of_rows = slab.box[: field.plane_axes], slab.box[field.plane_axes :]
    step = max(values // field.row_length, 1)
    runs = [of_rows]
    if of_rows:
        rows = range(of_rows[0].start, of_rows[0].stop)
        runs = [(slice(first, min(first + step, rows.stop)), *of_rows[1:]) for first in rows[::step]]
    for plane, index in enumerate(itertools.product(*(range(side.start, side.stop) for side in of_planes))):
        for run in runs:
            part = Slab(field, (*(slice(k, k + 1) for k in index), *run))
            first = part.columns.start - slab.columns.start
            yield (slice(plane, plane + 1), slice(first, first + part.shape[1])), part


def member_slabs_of(
    states: range, slabs: Iterable[Slab], values: int, most_states: int | None = None
) -> list[MemberSlab]:
    """Every slab of every state, state after state. Small slabs take several states at once."""
    slabs = list(slabs)
    largest = max((slab.size for slab in slabs), default=1)
    step = max(min(values // largest, most_states or len(states)), 1)
    together = math.lcm(*(slab.states for slab in slabs))
    step = max(step // together, 1) * together
    return [MemberSlab(states[first : first + step], slab) for first in range(0, len(states), step) for slab in slabs]
