"""A coarse subset of a grid's columns, the *nodes*, and interpolation from them to the rest."""

from typing import Protocol

import numpy as np

from parenkf.geometry.cells import CellGrid
from parenkf.geometry.grid import Grid, Stencil
from parenkf.geometry.unstructured import Unstructured
from parenkf.kernels.search.curve import spatial_order
from parenkf.numerics.arrays import Floats, Indices
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World

TILE_NODES = 16


class Nodes(Protocol):
    """They are numbered tile after tile, `TILE_NODES` neighbours to each."""

    column: Indices  # by node; -1 fills up a tile

    def stencil(self, columns: Indices) -> Stencil:
        """The nodes around some columns. Weights are NaN where there are none."""


def _between_nodes(index: Indices, nodes: Indices) -> tuple[Indices, Floats]:
    """Along one axis: the two nodes beside each index (n, 2), and their weights."""
    low = np.clip(np.searchsorted(nodes, index, "right") - 1, 0, max(len(nodes) - 2, 0))
    high = np.minimum(low + 1, len(nodes) - 1)
    share = (index - nodes[low]) / np.maximum(nodes[high] - nodes[low], 1)
    return np.column_stack([low, high]), np.column_stack([1 - share, share])


class _EveryFew:
    """On a grid of (faces, rows, columns): every few each way, and the last. Weights are bilinear in the indices."""

    def __init__(self, shape: tuple[int, ...], stride: int) -> None:
        self.shape = (1, 1, *shape)[-3:]
        self._axes = [np.union1d(np.arange(0, count, stride), [count - 1]) for count in self.shape[1:]]
        self._height = 1 if self.shape[1] == 1 else 4
        self._width = TILE_NODES // self._height
        self._tiles = -(-len(self._axes[0]) // self._height), -(-len(self._axes[1]) // self._width)
        face, row, column = np.ix_(range(self.shape[0]), *(range(len(axis)) for axis in self._axes))
        self.column: Indices = np.full(self.shape[0] * self._tiles[0] * self._tiles[1] * TILE_NODES, -1, np.int32)
        on_the_grid = np.ravel_multi_index((face, self._axes[0][row], self._axes[1][column]), self.shape)
        self.column[self._number(face, row, column)] = on_the_grid

    def _number(self, face: Indices, row: Indices, column: Indices) -> Indices:
        tile = (face * self._tiles[0] + row // self._height) * self._tiles[1] + column // self._width
        return tile * TILE_NODES + row % self._height * self._width + column % self._width

    def stencil(self, columns: Indices) -> Stencil:
        face, *index = np.unravel_index(columns, self.shape)
        (rows, up), (across, along) = map(_between_nodes, index, self._axes)
        nodes = self._number(face[:, None, None], rows[:, :, None], across[:, None, :])
        return Stencil(nodes.reshape(-1, 4), (up[:, :, None] * along[:, None, :]).reshape(-1, 4))


class _Scattered:
    """On a mesh: one of each few neighbours. Interpolation is linear in their triangles."""

    def __init__(self, grid: CellGrid, stride: int, world: World) -> None:
        def choose() -> tuple[Indices, Unstructured]:
            xyz = grid.space.embed(grid.x, grid.y)
            placed = np.flatnonzero(np.isfinite(xyz).all(1))
            chosen = placed[spatial_order(xyz[placed], stride**2)[:: stride**2]]
            chosen = chosen[spatial_order(xyz[chosen], TILE_NODES)]
            return chosen, Unstructured(grid.space, grid.x[chosen], grid.y[chosen])

        chosen, self._coarse = made_once(world, choose)
        self._coarse.prepare(world)
        self._grid = grid
        self.column = np.pad(chosen, (0, -len(chosen) % TILE_NODES), constant_values=-1)

    def stencil(self, columns: Indices) -> Stencil:
        return self._coarse.locate(*self._grid.coordinates(columns), np.ones(self._coarse.size, bool))


def nodes_of(grid: Grid, stride: int, world: World) -> Nodes | None:
    """None for a grid that lies nowhere."""
    if isinstance(grid, Unstructured):
        return _Scattered(grid, stride, world)
    return _EveryFew(grid.shape, stride) if hasattr(grid, "shape") else None
