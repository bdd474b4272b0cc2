"""Columns in no order, joined by the mesh's own triangles or else by Delaunay's."""

import numpy as np

from parenkf.geometry.cells import CellGrid
from parenkf.geometry.space import Space
from parenkf.kernels.search.cell_search import edge_lengths
from parenkf.kernels.search.curve import spatial_order
from parenkf.numerics.arrays import Floats, Indices

_LONGEST_EVEN_EDGE = 1.5  # times the least spacing; across a missing hexagon it is √3 or more
_LONGEST_EDGE = 2.2  # times the local spacing: a longer one spans a gap in the mesh, such as land


def triangulate(space: Space, xyz: Floats) -> Indices:
    """Delaunay's triangles (n, 3) between embedded positions."""
    from scipy.spatial import ConvexHull, Delaunay, QhullError

    placed = np.flatnonzero(np.isfinite(xyz).all(1))
    try:
        if space.spherical:
            hull = ConvexHull(xyz[placed])
            return placed[hull.simplices[hull.equations[:, 3] < -1e-9]]
        shifts = [(-period, 0.0, period) if period else (0.0,) for period in space.period]
        points = np.concatenate([xyz[placed, :2] + (dx, dy) for dx in shifts[0] for dy in shifts[1]])
        triangles = Delaunay(points).simplices
        middle = triangles // len(placed) == len(points) // len(placed) // 2
        return placed[triangles[middle.any(1)] % len(placed)]
    except (QhullError, ValueError):  # too few points, or all in a line
        return np.empty((0, 3), int)


class Unstructured(CellGrid):
    """The `Grid` of a mesh, or of scattered points."""

    def __init__(
        self,
        space: Space,
        x: Floats,
        y: Floats,
        rings: Indices | None = None,
        corners: Indices | None = None,
        is_even: bool = False,
    ) -> None:
        """Connectivity, padded with -1, is either `rings`, polygons whose corners are columns, or for
        columns that are themselves polygons, their `corners` in any numbering.

        A mesh without either `is_even` if its cells are hexagons, so that even one missing cell shows as a gap.
        """
        super().__init__(space, x, y)
        self._rings = rings
        self._corners = corners
        self._is_even = is_even

    def describe(self) -> str:
        joined = "no connectivity" if self._rings is None and self._corners is None else "with connectivity"
        return f"unstructured, {self.size} columns, {joined}"

    def _spacing(self, xyz: Floats, neighbour: int) -> Floats:
        """The distance from each column to its first, second or later `neighbour`."""
        from scipy.spatial import KDTree

        placed = np.flatnonzero(np.isfinite(xyz).all(1))
        period = self.space.periods
        cycle = np.where(period > 0, period, 1)
        points = np.where(period > 0, xyz[placed] % cycle % cycle, xyz[placed])
        tree = KDTree(points, balanced_tree=False, boxsize=period if period.any() else None)
        spacing = np.zeros(self.size)
        spacing[placed] = tree.query(points, [min(neighbour + 1, len(placed))])[0][:, 0]
        return spacing

    def neighbourhoods(self, xyz: Floats) -> Indices:
        return np.argsort(spatial_order(xyz, 16)) // 16

    def make_cells(self, xyz: Floats) -> Indices:
        rings = self._rings
        if rings is not None:
            fans = np.concatenate([rings[:, [0, k, k + 1]] for k in range(1, rings.shape[1] - 1)])
            return fans[(fans >= 0).all(1)]
        triangles = triangulate(self.space, xyz)
        if self._corners is not None:
            mine = self._corners[triangles]
            next_ones = self._corners[np.roll(triangles, 1, 1)]
            touch = (mine[..., None] == next_ones[..., None, :]) & (mine[..., None] >= 0)
            return triangles[touch.any((2, 3)).all(1)]
        longest = edge_lengths(triangles.astype(np.int32), xyz, self.space.periods).max(1)
        most = _LONGEST_EVEN_EDGE * self._spacing(xyz, 1) if self._is_even else _LONGEST_EDGE * self._spacing(xyz, 6)
        return triangles[longest <= most[triangles].max(1)]
