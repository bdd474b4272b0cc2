"""Keeping the members within `[bounds]` and `[sum_bounds]`."""

import numpy as np

from parenkf.config.tables import Config
from parenkf.engine.decomposition.domain import Span
from parenkf.kernels.arrays.inflation import clip, moments
from parenkf.numerics.arrays import Floats, Indices
from parenkf.parallel.world import World
from parenkf.state.fields import Schema


def bound_sums(x: Floats, first: Indices, sum_bounds: tuple[float, float], bounds: Floats) -> Floats:
    """The members `x` (members, values), with the sum of each run from `first` brought within `sum_bounds`.

    Each value gives its share of the room that its own `bounds` leave it, so that empty categories stay empty.
    """
    run = np.repeat(np.arange(len(first)), np.diff(first, append=x.shape[1]))
    total = np.add.reduceat(np.nan_to_num(x), first, 1, float)
    change = (np.clip(total, *sum_bounds) - total)[:, run]
    lowest, highest = bounds
    room_below = x - lowest if np.isfinite(lowest) else np.maximum(x, 0)
    room_above = highest - x if np.isfinite(highest) else np.where(np.isnan(x), 0.0, 1.0)
    room = np.nan_to_num(np.where(change < 0, room_below, room_above))
    all_room = np.add.reduceat(room, first, 1, float)[:, run]
    moved = x + change * np.divide(room, all_room, out=np.zeros(x.shape), where=all_room > 0)
    return np.asarray(np.clip(moved, lowest, highest), x.dtype)


class Bounds:
    """`clipped` counts the values of each variable that have been moved."""

    def __init__(self, schema: Schema, config: Config) -> None:
        self._schema = schema
        self._limits = schema.bounds(config.bounds)
        self._sums = {schema.numbers[name]: limits for name, limits in config.sum_bounds.items()}
        self._bounded = set(config.bounds)
        self._of_the_mean = config.filter.scheme.static  # only the mean is a state; the deviations stay as they are
        self.are_set = bool(np.isfinite(self._limits).any() or self._sums)
        self.clipped = np.zeros(len(schema.fields), np.int64)

    def by_variable(self, world: World) -> dict[str, int]:
        """Collective: `clipped` on all ranks, for the variables that are bounded or have been moved."""
        counts = zip(self._schema.names, world.sum(self.clipped).tolist(), strict=True)
        return {name: count for name, count in counts if count or name in self._bounded}

    def _bound_sums(self, x: Floats, span: Span, number: int) -> None:
        field = self._schema.fields[number]
        own = np.flatnonzero(span.places.kind == number)
        if not len(own):
            return
        own = own[np.lexsort([span.plane[own], span.places.point[own]])]
        time = (span.plane[own] - self._schema.first_plane[number]) // (field.layers * field.levels)
        is_first = np.append(True, (np.diff(span.places.point[own]) != 0) | (np.diff(time) != 0))
        before = x[:, own]
        x[:, own] = bound_sums(before, np.flatnonzero(is_first), self._sums[number], self._limits[:, number])
        self.clipped[number] += np.count_nonzero(np.abs(x[:, own] - before) > 0)

    def _confine(self, x: Floats, span: Span) -> None:
        kind = span.places.kind
        moved = clip(x, *self._limits[:, kind])
        self.clipped += np.bincount(kind, moved, len(self.clipped)).astype(np.int64)
        for number in self._sums:
            self._bound_sums(x, span, number)

    def apply(self, x: Floats, span: Span) -> None:
        """In place, to the members (members, values) of a span, which holds whole columns."""
        if not self.are_set:
            return
        if not self._of_the_mean:
            self._confine(x, span)
            return
        mean = moments(x)[0]
        inside = mean.copy()[None]
        self._confine(inside, span)
        x += np.nan_to_num(inside - mean)
