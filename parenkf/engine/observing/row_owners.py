"""The owner of each observation's row, or of each point of their stencils; and how other ranks get that row."""

import functools
from collections.abc import Iterator

import numpy as np

from parenkf.engine.decomposition.domain import Domain
from parenkf.kernels.search.curve import sort_along_curve
from parenkf.kernels.search.places import Places, Tiles, even_runs, tiles_of
from parenkf.kernels.search.tree import Balls, ball_tree, nearest, weight_touching
from parenkf.kernels.serial.backlog import ROWS_A_TILE
from parenkf.numerics.arrays import Array, Floats, Indices, groups_of, offsets, ranges
from parenkf.parallel.sharing import collect, join, made_once
from parenkf.parallel.world import World


class RowOwners:
    """Rows in tiles of neighbours, from the problem alone. A tile belongs to the rank whose domain is nearest.

    `everywhere` are the places of all, which a node holds once; `variable` maps their kinds to what they are of.
    """

    def __init__(self, domain: Domain, everywhere: Places, variable: Indices, by_position: bool) -> None:
        self.world = domain.world
        self.everywhere = everywhere
        self._variable = variable
        self._period = domain.period
        world = domain.world
        count = len(everywhere.xyz)
        start = even_runs(count, ROWS_A_TILE)
        tiles = world.part_of(len(start) - 1)
        first, last = int(start[tiles.start]), int(start[tiles.stop])
        order = np.arange(count, dtype=np.int32)
        sort_along_curve(order, everywhere.xyz, ROWS_A_TILE, first, last)
        order = order[first:last].copy()
        whole_tiles = len(order) // ROWS_A_TILE * ROWS_A_TILE
        order[:whole_tiles].reshape(-1, ROWS_A_TILE).sort()  # within a tile, in the order of use
        order[whole_tiles:].sort()
        balls = tiles_of(everywhere.xyz, order, start[tiles.start : tiles.stop + 1] - first, domain.period).ball
        if by_position and world.size > 1:
            rank = domain.region_rank[nearest(domain.region_tree, balls)]
        else:
            rank = np.arange(tiles.start, tiles.stop, dtype=np.int32) % world.size

        own = np.flatnonzero(join(world, rank) == world.rank)
        sizes = np.diff(start)[own]
        self._every_row = join(world, order)
        self._every_tile = Tiles(start, join(world, balls))
        self.mine = self._every_row[ranges(start[own], sizes)]
        self.tiles = Tiles(offsets(sizes), self._every_tile.ball[own])
        self.owner = collect(world, count, self.mine, np.full(len(self.mine), world.rank, domain.owner.dtype))
        self.by_number = np.argsort(self.mine).astype(np.int32)

    def near(self, tree: Balls, reach: float) -> Indices:
        """Return the rows, of any rank, in the tiles that come within `reach` of a tree's balls."""
        start, balls = self._every_tile
        tiles = np.flatnonzero(weight_touching(tree, np.ones(len(tree.ball)), balls + [0, 0, 0, reach], 1))
        return self._every_row[ranges(start[tiles], start[tiles + 1] - start[tiles])]

    def places_of(self, numbers: Indices) -> Places:
        """Return the places of some rows as targets of an update, so that their kind is their variable."""
        places = self.everywhere.take(numbers)
        return places._replace(kind=self._variable[places.kind])

    @functools.cached_property
    def tree(self) -> Balls:
        """A search tree over this rank's tiles."""
        return ball_tree(self.tiles.ball, self._period)

    def give_each_its_kind(self) -> None:
        """Collective: make each row a kind of its own, so that a taper can have a cutoff for each."""
        self._variable = self._variable[self.everywhere.kind]
        numbers = made_once(self.world, lambda: np.arange(len(self.owner), dtype=np.int32))
        self.everywhere = self.everywhere._replace(kind=numbers)

    def set_levels(self, own: Floats) -> None:
        """Collective: set the levels of all rows. Each rank gives those of its own."""
        self.everywhere = self.everywhere._replace(level=collect(self.world, len(self.owner), self.mine, own))

    def positions(self, numbers: Indices) -> Indices:
        """Return where some of this rank's rows are in `mine`."""
        return self.by_number[np.searchsorted(self.mine[self.by_number], numbers)]


class Subscription:
    """The rows that each rank wants, as their owners know them."""

    def __init__(self, owners: RowOwners, numbers: Indices) -> None:
        """Collective: ask the owners for the rows with these rising `numbers`."""
        self.world = owners.world
        owner = owners.owner[numbers]
        self._by_owner = np.argsort(owner, kind="stable").astype(np.int32)
        self._wanted_of = np.bincount(owner, minlength=self.world.size)
        self.wanted_by = self.world.trade_counts(self._wanted_of)
        self.sent = owners.positions(self.world.trade_rows(numbers[self._by_owner], self._wanted_of, self.wanted_by))

    def deliver(self, store: Floats, index: Indices, out: Floats) -> None:
        """Collective: fill `out` with the rows of `numbers`. This rank's own row i is `store[index[i]]`."""
        out[self._by_owner] = self.world.trade_rows(store[index[self.sent]], self.wanted_by, self._wanted_of)


def common_groups(world: World, *keys: Array) -> list[tuple[tuple[int, ...], Indices]]:
    """Collective: yield every combination of keys that any rank has, with the positions at which this rank has it."""
    own = {tuple(int(key[group[0]]) for key in keys): group.astype(np.int32) for group in groups_of(*keys)}
    every = sorted(set().union(*world.gather(set(own))))
    return [(key, own.get(key, np.empty(0, np.int32))) for key in every]


def common_chunks(world: World, positions: Indices, length: int) -> Iterator[Indices]:
    """Collective: bounded runs of `positions`, as many on every rank."""
    length = max(length, 1)
    for first in range(0, world.largest(len(positions)), length):
        yield positions[first : first + length]
