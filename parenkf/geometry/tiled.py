"""Grids of several curvilinear tiles, such as the six faces of a cubed sphere."""

import numpy as np

from parenkf.geometry.cells import CellGrid
from parenkf.geometry.curvilinear import cells_within, neighbourhoods_in
from parenkf.geometry.space import Space
from parenkf.geometry.unstructured import triangulate
from parenkf.kernels.search.cell_search import edge_lengths
from parenkf.numerics.arrays import Floats, Indices

_WIDEST_SEAM = 2.0  # times the longest edge within a tile


class Tiled(CellGrid):
    """Coordinates are (tiles, rows, columns). Which edges meet is found from the positions alone."""

    def __init__(self, space: Space, x: Floats, y: Floats) -> None:
        super().__init__(space, x, y)
        self.shape = x.shape

    def describe(self) -> str:
        return f"{self.shape[0]} tiles of {self.shape[2]} x {self.shape[1]}"

    def neighbourhoods(self, xyz: Floats) -> Indices:
        within = neighbourhoods_in(self.shape[1:])
        return (np.arange(self.shape[0], dtype=np.int32)[:, None] * (within.max() + 1) + within).ravel()

    def make_cells(self, xyz: Floats) -> Indices:
        """Quadrilaterals within each tile, and triangles across the edges and corners between tiles.

        Triangles serve staggered points too, whose rows on one tile meet rows of another length on the next.
        """
        index = np.arange(self.size, dtype=np.int32).reshape(self.shape)
        inner = np.concatenate([cells_within(tile) for tile in index])
        is_rim = np.ones(self.shape, bool)
        is_rim[:, 1:-1, 1:-1] = False
        rim = index[is_rim]
        triangles = rim[triangulate(self.space, xyz[rim])]
        widest = _WIDEST_SEAM * np.nanmax(edge_lengths(inner, xyz, self.space.periods), initial=0)
        seams = triangles[edge_lengths(triangles, xyz, self.space.periods).max(1) <= widest]
        tile = seams // (self.size // self.shape[0])
        seams = seams[tile.min(1) < tile.max(1)]
        return np.concatenate([inner, seams[:, [0, 1, 2, 2]]])
