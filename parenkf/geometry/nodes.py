"""A coarse subset of a grid's columns, the *nodes*, and interpolation from them to the rest."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from parenkf.geometry.grid import Grid, Stencil
from parenkf.geometry.unstructured import Unstructured
from parenkf.kernels.search.curve import spatial_order
from parenkf.numerics.arrays import Floats, Indices
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World

TILE_NODES = 16
# Two grids are staggered if, of so many columns each way, this share lies within this part of a cell of its place.
_TRIED, _MOSTLY, _NEAR = 24, 0.9, 0.2


class Nodes(Protocol):
    """The columns at which a stride finds its maps.

    They are numbered tile after tile, with `TILE_NODES` neighbours to each.
    """

    grid: Grid
    column: Indices  # by node; -1 fills up a tile


class Lattice(NamedTuple):
    """The nodes that serve one grid. They may lie on another."""

    nodes: Nodes
    stencil: Callable[[Indices], Stencil]  # the nodes around some of its columns; weights are NaN where there are none


def _between_nodes(index: Floats, nodes: Indices) -> tuple[Indices, Floats]:
    """Along one axis: the two nodes beside each index (n, 2), and their weights."""
    low = np.clip(np.searchsorted(nodes, index, "right") - 1, 0, max(len(nodes) - 2, 0))
    high = np.minimum(low + 1, len(nodes) - 1)
    share = np.clip((index - nodes[low]) / np.maximum(nodes[high] - nodes[low], 1), 0, 1)
    return np.column_stack([low, high]), np.column_stack([1 - share, share])


def _shape_of(grid: Any) -> tuple[int, ...]:
    """Return (faces, rows, columns)."""
    return (1, 1, *grid.shape)[-3:]


class _EveryFew:
    """On a grid of (faces, rows, columns): every few each way, and the last. Weights are bilinear in the indices."""

    def __init__(self, grid: Grid, stride: int) -> None:
        self.grid = grid
        self.shape = _shape_of(grid)
        self._axes = [np.union1d(np.arange(0, count, stride), [count - 1]) for count in self.shape[1:]]
        self._height = 1 if self.shape[1] == 1 else 4
        self._width = TILE_NODES // self._height
        self._tiles = -(-len(self._axes[0]) // self._height), -(-len(self._axes[1]) // self._width)
        face, row, column = np.ix_(range(self.shape[0]), *(range(len(axis)) for axis in self._axes))
        self.column: Indices = np.full(self.shape[0] * self._tiles[0] * self._tiles[1] * TILE_NODES, -1, np.int32)
        on_the_grid = np.ravel_multi_index((face, self._axes[0][row], self._axes[1][column]), self.shape)
        self.column[self._number(face, row, column)] = on_the_grid

    def _number(self, face: Indices | int, row: Indices | int, column: Indices | int) -> Indices:
        tile = (face * self._tiles[0] + row // self._height) * self._tiles[1] + column // self._width
        return np.asarray(tile * TILE_NODES + row % self._height * self._width + column % self._width)

    def stencil(self, shape: tuple[int, ...], offset: tuple[float, ...], columns: Indices) -> Stencil:
        """Return the nodes around some columns of a grid whose index (j, i) lies at (j, i) + `offset` of this one."""
        face, row, column = np.unravel_index(columns, shape)
        indices = (np.arange(count) + shift for count, shift in zip(shape[1:], offset, strict=True))
        (rows, up), (across, along) = map(_between_nodes, indices, self._axes)
        by_row = self._number(face, 0, 0)[:, None] + np.repeat(self._number(0, rows, 0), 2, 1)[row]
        nodes = by_row + np.tile(self._number(0, 0, across), 2)[column]
        return Stencil(nodes, np.repeat(up, 2, 1)[row] * np.tile(along, 2)[column])

    def offset_of(self, other: Grid) -> tuple[float, ...] | None:
        """Return how another grid is staggered from this one, in whole or half cells; or None if it is not."""
        shape = _shape_of(other)
        space = self.grid.space
        pairs = list(zip(shape[1:], self.shape[1:], strict=True))
        if not (space and other.space) or shape[0] != self.shape[0] or any(abs(a - b) > 1 for a, b in pairs):
            return None
        if any(min(pair) < 3 and pair != (1, 1) for pair in pairs):
            return None
        inner = (
            np.unique(np.linspace(1, min(pair) - 2, _TRIED, dtype=int)) if min(pair) > 1 else [0] for pair in pairs
        )
        face, row, column = (axis.ravel() for axis in np.meshgrid(range(shape[0]), *inner))

        def at(grid: Grid, down: int = 0, right: int = 0) -> Floats:
            columns = np.ravel_multi_index((face, row + down, column + right), _shape_of(grid))
            return space.embed(*grid.coordinates(columns))

        steps = [(-1, 0, 1) if min(pair) > 1 else (0,) for pair in pairs]
        around = {step: at(self.grid, *step) for step in itertools.product(*steps)}
        sides = [np.linalg.norm(around[step] - around[0, 0], axis=1) for step in ((0, 1), (1, 0)) if step in around]
        for down, right in around if sides else ():
            middle = (around[0, 0] + around[down, 0] + around[0, right] + around[down, right]) / 4
            miss = np.linalg.norm(at(other) - middle, axis=1)
            cell = np.min(sides, 0)
            is_sound = (cell > 0) & np.isfinite(miss)  # blocks of land may have a dummy position
            if is_sound.any() and (miss < _NEAR * cell)[is_sound].mean() >= _MOSTLY:
                return down / 2, right / 2
        return None


class _Scattered:
    """On a mesh: one of each few neighbours. Interpolation is linear in their triangles."""

    def __init__(self, grid: Unstructured, stride: int, world: World) -> None:
        def choose() -> tuple[Indices, Unstructured]:
            xyz = grid.space.embed(grid.x, grid.y)
            placed = np.flatnonzero(np.isfinite(xyz).all(1))
            chosen = placed[spatial_order(xyz[placed], stride**2)[:: stride**2]]
            chosen = chosen[spatial_order(xyz[chosen], TILE_NODES)]
            return chosen, Unstructured(grid.space, grid.x[chosen], grid.y[chosen])

        chosen, self._coarse = made_once(world, choose)
        self._coarse.prepare(world)
        self.grid: Grid = grid
        self.column = np.pad(chosen, (0, -len(chosen) % TILE_NODES), constant_values=-1)

    def stencil(self, columns: Indices) -> Stencil:
        return self._coarse.locate(*self.grid.coordinates(columns), np.ones(self._coarse.size, bool))


def lattices_of(grids: Sequence[Grid], stride: int, world: World) -> list[Lattice | None]:
    """Collective: return the lattice of each grid, or None for one that lies nowhere.

    A grid that is staggered from an earlier one takes that one's nodes, so that their maps are found only once.
    """
    regular: list[_EveryFew] = []

    def lattice_of(grid: Grid) -> Lattice | None:
        if isinstance(grid, Unstructured):
            scattered = _Scattered(grid, stride, world)
            return Lattice(scattered, scattered.stencil)
        if not hasattr(grid, "shape"):
            return None
        for nodes in regular:
            if offset := nodes.offset_of(grid):
                return Lattice(nodes, functools.partial(nodes.stencil, _shape_of(grid), offset))
        regular.append(_EveryFew(grid, stride))
        return Lattice(regular[-1], functools.partial(regular[-1].stencil, _shape_of(grid), (0, 0)))

    return list(map(lattice_of, grids))
