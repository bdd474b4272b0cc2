"""Columns in no order, joined by the mesh's own triangles or else by Delaunay's."""

import numpy as np

from parenkf.geometry.cells import CellGrid
from parenkf.geometry.space import Space
from parenkf.numerics.arrays import Array

_LONGEST_EDGE = 2.2  # times the local spacing: a longer one spans a gap in the mesh, such as land


class Unstructured(CellGrid):
    def __init__(
        self, space: Space, x: Array, y: Array, rings: Array | None = None, corners: Array | None = None
    ) -> None:
        """Connectivity, padded with -1, is either `rings`, polygons whose corners are columns, or for
        columns that are themselves polygons, their `corners` in any numbering."""
        super().__init__(space, x, y)
        self._rings, self._corners = rings, corners

    def describe(self) -> str:
        joined = "no connectivity" if self._rings is None and self._corners is None else "with connectivity"
        return f"unstructured, {self.size} columns, {joined}"

    def _delaunay(self) -> Array:
        from scipy.spatial import ConvexHull, Delaunay, QhullError

        placed = np.flatnonzero(np.isfinite(self.xyz).all(1))
        try:
            if self.space.spherical:
                hull = ConvexHull(self.xyz[placed])
                return placed[hull.simplices[hull.equations[:, 3] < -1e-9]]
            shifts = [(-period, 0.0, period) if period else (0.0,) for period in self.space.period]
            points = np.concatenate([self.xyz[placed, :2] + (dx, dy) for dx in shifts[0] for dy in shifts[1]])
            triangles = Delaunay(points).simplices
            middle = triangles // len(placed) == len(points) // len(placed) // 2
            return placed[triangles[middle.any(1)] % len(placed)]
        except (QhullError, ValueError):  # too few points, or all in a line
            return np.empty((0, 3), int)

    def make_cells(self) -> Array:
        if (rings := self._rings) is not None:
            fans = np.concatenate([rings[:, [0, k, k + 1]] for k in range(1, rings.shape[1] - 1)])
            return fans[(fans >= 0).all(1)]
        triangles = self._delaunay()
        if self._corners is not None:
            mine, next_ones = self._corners[triangles], self._corners[np.roll(triangles, 1, 1)]
            touch = (mine[..., None] == next_ones[..., None, :]) & (mine[..., None] >= 0)
            return triangles[touch.any((2, 3)).all(1)]
        placed, tree = self._points
        spacing = np.zeros(self.size)
        spacing[placed] = tree.query(self.xyz[placed], [min(7, len(placed))])[0][:, 0]
        return triangles[self.edge_lengths(triangles).max(1) <= _LONGEST_EDGE * spacing[triangles].max(1)]
