"""The nodes of a stride on all grids, in tiles; who finds their maps; and which nodes each column takes."""

import numpy as np

from parenkf.engine.decomposition.density import space_of
from parenkf.engine.decomposition.domain import Domain
from parenkf.geometry.grid import Grid, nowhere
from parenkf.geometry.nodes import TILE_NODES, Nodes, lattices_of
from parenkf.kernels.search.places import Tiles, keep_near, tiles_of
from parenkf.kernels.search.tree import nearest
from parenkf.numerics.arrays import Floats, Indices, Integers, offsets
from parenkf.parallel.sharing import collect, join


class NodeTiles:
    """Nodes are numbered tile after tile. They come from the grids alone, so no bit depends on the ranks.

    A computer's ranks share one copy of what is as large as the grid. The constructor is collective.
    """

    xyz: Floats  # by node
    node: Indices  # (columns of all grids, 4); -1 for a column that has no analysed value
    weight: Floats  # likewise

    def __init__(self, domain: Domain, stride: int, reach: float) -> None:
        """A node beyond `reach` of a column, as one with a dummy position is, is not used."""
        self.world = world = domain.world
        self._schema = schema = domain.schema
        self.xyz = np.empty((0, 3))
        self.tile_size: Integers = np.empty(0, np.int64)
        grids = [grid for grid in schema.grids if any(field.grid is grid for field in schema.fields)]
        numbers: dict[int, Indices] = {}
        parts = []
        for grid, lattice in zip(grids, lattices_of(grids, stride, world), strict=True):
            number = schema.grids.index(grid)
            own = domain.own[number]
            is_wet = np.any([domain.wet(field)[own.rising] for field in schema.fields if field.grid is grid], 0)
            columns, xyz = own.rising[is_wet], domain.xyz[own.local_column[is_wet]]
            node, weight = lattice.stencil(columns) if lattice else nowhere(len(columns))
            if lattice and id(lattice.nodes) not in numbers:
                numbers[id(lattice.nodes)] = self._add_lattice(lattice.nodes)
            node = numbers[id(lattice.nodes)][node] if lattice else node
            keep_near(node, weight, self.xyz, xyz, reach, domain.period)
            self._add_lone_columns(grid, columns, xyz, node, weight)
            parts.append((schema.first_column[number] + columns, node, weight))
        column, node, weight = map(np.concatenate, zip(*parts, strict=True))
        self.node = collect(world, int(schema.first_column[-1]), column, node, blank=-1)
        self.weight = collect(world, len(self.node), column, weight)

        start = offsets(self.tile_size)
        mine = world.part_of(len(self.tile_size))
        own_start = start[mine.start : mine.stop + 1]
        balls = tiles_of(self.xyz, np.arange(own_start[0], own_start[-1]), own_start - own_start[0], domain.period).ball
        self.tiles = Tiles(start, join(world, balls))
        self.owner: Indices = np.zeros(len(balls), np.int32)  # by tile
        if world.size > 1:
            self.owner = join(world, domain.region_rank[nearest(domain.region_tree, balls)])
        self.tile_of = np.repeat(np.arange(len(self.tile_size), dtype=np.int32), self.tile_size)  # by node

    def tiles_of(self, columns: slice) -> Indices:
        """Return the tiles whose nodes a run of the columns of all grids takes."""
        is_taken = np.zeros(len(self.tile_of) + 1, bool)  # the last is for land's -1
        is_taken[self.node[columns]] = True
        return np.unique(self.tile_of[is_taken[:-1]])

    @property
    def own_balls(self) -> Floats:
        """Return the balls of this rank's tiles. It needs every observation that reaches one."""
        return self.tiles.ball[self.owner == self.world.rank]

    def _embed(self, grid: Grid, columns: Indices) -> Floats:
        """Collective: return the positions of some columns that all ranks name."""
        xyz = space_of(self._schema).embed(*grid.coordinates(columns[self.world.part_of(len(columns))]))
        xyz[np.isnan(xyz.sum(1))] = np.nan
        return join(self.world, xyz)

    def _add(self, xyz: Floats, tile_size: Integers) -> None:
        self.xyz = np.concatenate([self.xyz, xyz])
        self.tile_size = np.concatenate([self.tile_size, tile_size[tile_size > 0]])

    def _add_lattice(self, nodes: Nodes) -> Indices:
        """Collective: take in the nodes that have a position. Return the number here of each of its own, or -1."""
        xyz = self._embed(nodes.grid, nodes.column)
        exists = (nodes.column >= 0) & ~np.isnan(xyz[:, 0])
        number = np.where(exists, len(self.xyz) + np.cumsum(exists) - 1, -1).astype(np.int32)
        self._add(xyz[exists], exists.reshape(-1, TILE_NODES).sum(1))
        return number

    def _add_lone_columns(self, grid: Grid, columns: Indices, xyz: Floats, node: Indices, weight: Floats) -> None:
        """Collective: make a node of each column that has none. Those without a position are alike, and share one."""
        is_lone = node[:, 0] < 0
        is_placed = ~np.isnan(xyz[:, 0])
        if not self.world.sum(is_lone.any()):
            return
        every = np.sort(join(self.world, columns[is_lone & is_placed]))
        number = np.where(is_placed[is_lone], np.searchsorted(every, columns[is_lone]), len(every))
        node[is_lone] = len(self.xyz) + number[:, None]
        weight[is_lone] = 1, 0, 0, 0
        self._add(np.vstack([self._embed(grid, every), np.full(3, np.nan)]), np.ones(len(every) + 1, np.int64))
