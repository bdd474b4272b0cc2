"""Grids that are the product of two coordinates, and lines: bilinear interpolation."""

import numpy as np

from parenkf.geometry.axis import Axis, Bracket
from parenkf.geometry.grid import Stencil
from parenkf.geometry.space import Space
from parenkf.numerics.arrays import Array, Floats, Indices, Mask
from parenkf.parallel.world import World


class Rectilinear:
    """Columns are numbered with x fastest. A line has no y."""

    def __init__(self, space: Space, x: Array, y: Floats | None) -> None:
        self.space = space
        self.is_line = y is None
        self.x = x
        self.y = np.zeros(1) if y is None else y
        self.shape = (len(self.y), len(self.x))
        self.size = len(self.x) * len(self.y)
        self._y_axis = Axis(self.y, space.period[1], closed=space.period[1] > 0)
        self.poles = (False, False)
        if not space.spherical:
            self.wraps = space.period[0] > 0
            self._x_axis = Axis(x, space.period[0], self.wraps)
            return
        turns = np.rint((np.unwrap(x.astype(float), period=360) - x) / 360)
        lon = x + 360 * turns
        self.wraps = len(x) > 2 and 360 - np.ptp(lon) < 1.5 * np.abs(np.diff(lon)).max()
        self._x_axis = Axis(lon, 360.0, self.wraps)
        self._x_axis.snap = Axis(x).snap
        lat = self._y_axis.values
        if self.wraps and len(lat) > 1:
            self.poles = (90 + lat[0] < 1.5 * (lat[1] - lat[0]), 90 - lat[-1] < 1.5 * (lat[-1] - lat[-2]))

    def take_cell(self, along_x: tuple[float, float], along_y: tuple[float, float]) -> None:
        """For a single column: let it take the observations within so far below and above its coordinates."""
        self._x_axis.widen(*along_x)
        self._y_axis.widen(*along_y)

    def coordinates(self, columns: Indices | None = None) -> tuple[Floats, Floats]:
        row, column = np.divmod(np.arange(self.size) if columns is None else columns, len(self.x))
        return self.x[column].astype(float), self.y[row].astype(float)

    def prepare(self, world: World) -> None:
        """The two axes are all that is searched."""

    def nearest(self, x: Floats, y: Floats) -> Indices:
        return self._y_axis.nearest(np.zeros(len(x)) if self.is_line else y) * len(self.x) + self._x_axis.nearest(x)

    def locate(self, x: Floats, y: Floats, usable: Mask) -> Stencil:
        row = self._y_axis.bracket(np.zeros(len(x)) if self.is_line else y)
        near = self._x_axis.bracket(x)
        far = Bracket(near.low.copy(), near.high.copy(), near.fraction.copy())
        for end, sign in ((0, -1), (-1, 1)):
            # Beyond the last row, the next one is the same row on the other side of the pole.
            last = sign * self._y_axis.values[end]
            cap = np.isnan(row.fraction) & (sign * y > last)
            if self.poles[end] and cap.any():
                row.low[cap] = row.high[cap] = self._y_axis.index[end]
                row.fraction[cap] = (sign * y[cap] - last) / (2 * (90 - last))
                far.low[cap], far.high[cap], far.fraction[cap] = self._x_axis.bracket(x[cap] + 180)
        low = row.low * len(self.x)
        high = row.high * len(self.x)
        up = row.fraction
        column = np.stack([low + near.low, low + near.high, high + far.low, high + far.high], axis=1)
        weight = [(1 - up) * (1 - near.fraction), (1 - up) * near.fraction, up * (1 - far.fraction), up * far.fraction]
        return Stencil(column, np.stack(weight, axis=1))

    def areas(self, columns: Indices) -> Floats:
        if not self.space.spherical or len(self.y) < 2:
            return np.ones(len(columns))
        lat = self.y.astype(float)
        return (np.cos(np.radians(lat)) * np.abs(np.gradient(lat)))[columns // len(self.x)]

    def describe(self) -> str:
        if self.is_line:
            return f"periodic line of {self.size}" if self.wraps else f"line of {self.size}"
        kind = "longitude-latitude" if self.space.spherical else "Cartesian"
        extent = "global" if all(self.poles) else "periodic" if self.wraps or any(self.space.period) else "regional"
        return f"{extent} {kind} {len(self.x)} x {len(self.y)}"
