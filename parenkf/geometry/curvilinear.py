"""Grids with two-dimensional coordinates: projections, rotated poles, tripolar oceans."""

import numpy as np

from parenkf.geometry.cells import CellGrid
from parenkf.geometry.space import Space
from parenkf.kernels.search.cell_search import edge_lengths
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.parallel.sharing import join
from parenkf.parallel.world import World


def _between(first: Indices, second: Indices) -> Indices:
    """The quadrilaterals that join two lines of columns, along the last axis."""
    return np.stack([first[..., :-1], first[..., 1:], second[..., 1:], second[..., :-1]], axis=-1).reshape(-1, 4)


def cells_within(index: Indices) -> Indices:
    """The quadrilaterals of a block of columns (rows, columns)."""
    return _between(index[:-1], index[1:])


def neighbourhoods_in(shape: tuple[int, ...]) -> Indices:
    """A number for each column of such a block, the same for squares of four by four."""
    rows, columns = (np.arange(count, dtype=np.int32) // 4 for count in shape)
    return (rows[:, None] * (columns[-1] + 1) + columns).ravel()


class Curvilinear(CellGrid):
    """A `Grid` of rows and columns whose coordinates are 2-D."""

    def __init__(self, space: Space, x: Floats, y: Floats) -> None:
        super().__init__(space, x, y)
        self.shape = x.shape

    def describe(self) -> str:
        return f"curvilinear {self.shape[1]} x {self.shape[0]}"

    def _distance(self, xyz: Floats, a: Indices, b: Indices) -> Floats:
        return np.linalg.norm(self.wrapped(xyz[a] - xyz[b]), axis=-1)

    def _joins(self, xyz: Floats, edge: Indices, inner: Indices, other: Indices) -> bool:
        """Return whether `other` lies about one cell beyond an `edge` of the grid."""
        gap = self._distance(xyz, edge, other)
        step = self._distance(xyz, edge, inner)
        return bool(np.mean((gap < 1.8 * step) & (gap > 0.2 * step)) > 0.6)

    def _seams(self, xyz: Floats, index: Indices) -> list[Indices]:
        """Cells across a periodic seam or a tripolar fold that the file gives no halo for."""
        seams = []
        for rows in (index, index.T) if min(index.shape) > 3 else ():
            if self._joins(xyz, rows[-1], rows[-2], rows[0]):
                seams.append(_between(rows[-1], rows[0]))
            for edge, inner in ((rows[-1], rows[-2]), (rows[0], rows[1])):
                mirrors = [np.roll(edge[::-1], shift) for shift in range(-2, 3)]
                mirror = min(mirrors, key=lambda mirror: np.nansum(self._distance(xyz, edge, mirror)))  # noqa: B023
                if len(edge) > 15 and self._joins(xyz, edge, inner, mirror):
                    seams.append(_between(edge, mirror))
        return seams

    def neighbourhoods(self, xyz: Floats) -> Indices:
        return neighbourhoods_in(self.shape)

    def make_cells(self, xyz: Floats) -> Indices:
        index = np.arange(self.size, dtype=np.int32).reshape(self.shape)
        return np.concatenate([cells_within(index), *self._seams(xyz, index)])

    def are_sound(self, world: World, cells: Indices, xyz: Floats) -> Mask:
        edges = edge_lengths(cells, xyz, self.space.periods)
        sound = np.isfinite(edges).all(1) & ((edges > 0).sum(1) >= 3)
        longest = edges.max(1)
        every = join(world, longest[sound])
        # Ocean models write a dummy position for blocks of land, which gives cells that span the globe.
        return sound & (longest <= 8 * world.from_root(lambda: np.percentile(every, 90) if len(every) else 0))
