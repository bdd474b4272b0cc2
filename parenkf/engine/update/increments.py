"""The increment of the mean, and the place where it is largest in each variable."""

import threading
from typing import Any

import numpy as np

from parenkf.engine.decomposition.domain import Span
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.kernels.arrays.inflation import mean_of_slice
from parenkf.numerics.arrays import Floats, Indices, groups_of
from parenkf.parallel.world import World
from parenkf.state.fields import Field, Schema
from parenkf.state.slabs import Slab


def _place_of(field: Field, element: int) -> dict[str, Any]:
    index = np.unravel_index(element, field.flat_shape)
    place: dict[str, Any] = {
        "index": {field.dims[axis]: int(k) for axis, k in sorted(zip(field.axes, index, strict=True))}
    }
    plane, column = divmod(element, field.grid.size)
    if field.grid.space:
        x, y = field.grid.coordinates(np.array([column]))
        place |= zip(
            ("lon", "lat") if field.grid.space.spherical else ("x", "y"), (float(x[0]), float(y[0])), strict=True
        )
    if field.vertical:
        place["level"] = float(field.vertical.values[plane % field.levels])
    return place


class LargestIncrements:
    """The increment of the greatest size in each variable. Threads may note theirs at once."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._lock = threading.Lock()
        # By variable: (size, the negative of its element, increment), so that the first of equals is the greatest.
        self._largest = [(0.0, 0, 0.0)] * len(schema.fields)

    def _note(self, number: int, elements: Indices, increments: Floats) -> None:
        best = np.lexsort((elements, -np.abs(increments)))[0]
        found = abs(float(increments[best])), -int(elements[best]), float(increments[best])
        with self._lock:
            self._largest[number] = max(self._largest[number], found)

    def note_slab(self, slab: Slab, increments: Floats) -> None:
        """Take in a slab's increments (planes, columns), which are NaN on land."""
        number = self._schema.numbers[slab.field.name]
        size = max(np.fmax.reduce(increments, None), -np.fmin.reduce(increments, None))
        if size > 0 and size >= self._largest[number][0]:
            plane, column = np.divmod(np.flatnonzero(np.abs(increments) == size), slab.shape[1])
            elements = slab.planes[plane] * slab.field.grid.size + slab.columns.start + column
            self._note(number, elements, increments[plane, column])

    def note_span(self, span: Span, columns: Indices, increments: Floats) -> None:
        """Take in a span's increments, in the order of its tiles. `columns` maps local columns to the grids'."""
        so_far = np.array([size for size, *_ in self._largest], increments.dtype)
        sizes = np.abs(increments)
        rivals = np.flatnonzero((sizes >= so_far[span.places.kind]) & (sizes > 0))
        for of_kind in groups_of(span.places.kind[rivals]):
            of_kind = rivals[of_kind][sizes[rivals[of_kind]] == sizes[rivals[of_kind]].max()]
            number = int(span.places.kind[of_kind[0]])
            plane = span.plane[of_kind] - self._schema.first_plane[number]
            elements = plane * self._schema.fields[number].grid.size + columns[span.places.point[of_kind]]
            self._note(number, elements, increments[of_kind])

    def by_variable(self, world: World) -> dict[str, dict[str, Any]]:
        """Collective: return each variable's increment of the greatest size, and where it is."""
        by_variable = map(max, zip(*world.gather(self._largest), strict=True))
        return {
            field.name: {"increment": increment, **(_place_of(field, -negative) if size else {})}
            for field, (size, negative, increment) in zip(self._schema.fields, by_variable, strict=True)
        }


class Increments:
    """The statistics of an ensemble that is held, taken a span at a time while that is in cache.

    `state` holds the prior mean from `before` the update, and its increment `after`.
    """

    def __init__(self, ensemble: Ensemble, seldom_used: bool, with_moments: bool = False) -> None:
        """Collective: make room for the increment; and, `with_moments`, for the posterior's mean and spread too."""
        self.ensemble = ensemble
        self.state = ensemble.new_states(1, seldom_used=seldom_used)
        self.moments = ensemble.new_states(2, seldom_used=True) if with_moments else None
        self.largest = LargestIncrements(ensemble.domain.schema)

    def _part_of(self, span: Span) -> slice:
        return slice(span.elements.start - self.ensemble.origin, span.elements.stop - self.ensemble.origin)

    def before(self, span: Span) -> None:
        """Note the prior's mean."""
        part = self._part_of(span)
        self.state[0, part] = mean_of_slice(self.ensemble.values[: self.ensemble.members], part.start, len(span.order))

    def after(self, span: Span) -> None:
        """Note the posterior's moments, and the increment."""
        part = self._part_of(span)
        mean, spread = self.ensemble.moments(part)
        increment = self.state[0, part]
        np.subtract(mean.astype(increment.dtype), increment, out=increment)
        if self.moments is not None:
            self.moments[:, part] = mean, spread
        self.largest.note_span(span, self.ensemble.domain.packing.column, increment[span.order])
