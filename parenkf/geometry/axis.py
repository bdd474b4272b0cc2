"""Finding positions along one monotonic coordinate, which may wrap."""

from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array, Floats, Indices

EDGE = 1e-6  # a position typed with seven digits still lies on the first or last point


class Bracket(NamedTuple):
    """value = (1 - fraction) f[low] + fraction f[high]; the fraction is NaN outside."""

    low: Indices
    high: Indices
    fraction: Floats


def resolution(coordinates: Floats) -> float:
    """The distance within which a position is taken to be a stored coordinate itself."""
    digits = 1.2e-7 if coordinates.dtype == np.float32 else 1e-14
    return digits * float(np.nanmax(np.abs(coordinates), initial=0))


def is_monotonic(values: Array) -> bool:
    """Return whether they are all finite, and rise or fall throughout."""
    steps = np.diff(np.asarray(values, float))
    return bool(np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()))


class Axis:
    """Coordinates along one direction, rising or falling, among which positions are found."""

    def __init__(self, coordinates: Array, period: float = 0.0, closed: bool = False) -> None:
        """With a `period` positions are first brought into range; if `closed`, the last point adjoins the first."""
        self.snap = resolution(coordinates)
        self.period = period
        self.index = np.argsort(coordinates, kind="stable").astype(np.int32)
        self.values = np.asarray(coordinates, float)[self.index]
        if closed and self.values[-1] - self.values[0] < period:
            self.values = np.append(self.values, self.values[0] + period)
            self.index = np.append(self.index, self.index[0])
        ends = np.abs(self.values[[0, -1]])
        self.edge = np.maximum(EDGE * np.minimum(ends, np.ptp(self.values) or np.inf), self.snap)

    def widen(self, below: float, above: float) -> None:
        """Let a single coordinate stand for its whole cell, which reaches so far each way."""
        self.edge = np.maximum(self.edge, [below, above])

    def nearest(self, positions: Floats) -> Indices:
        """The index of the nearest coordinate, also beyond the ends."""
        low, high, fraction = self.bracket(positions)
        apart = positions[:, None] - self.values[[0, -1]]
        if self.period:
            apart -= self.period * np.rint(apart / self.period)
        end = self.index[[0, -1]][np.abs(apart).argmin(1)]
        return np.where(np.isnan(fraction), end, np.where(fraction > 0.5, high, low))

    def bracket(self, positions: Floats) -> Bracket:
        """The neighbours of each position, and its fraction of the way between them; NaN beyond the ends."""
        values = self.values
        if self.period:
            positions = positions - self.period * np.floor((positions - values[0] + self.edge[0]) / self.period)
        inside = (positions >= values[0] - self.edge[0]) & (positions <= values[-1] + self.edge[1])
        low = np.clip(np.searchsorted(values, positions, side="right") - 1, 0, max(len(values) - 2, 0))
        high = np.minimum(low + 1, len(values) - 1)
        past = positions - values[low]
        short = values[high] - positions
        with np.errstate(invalid="ignore", divide="ignore"):
            fraction = np.where(past <= self.snap, 0.0, np.where(short <= self.snap, 1.0, past / (past + short)))
        return Bracket(self.index[low], self.index[high], np.where(inside, fraction, np.nan))
