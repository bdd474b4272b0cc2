"""Which elements of the state each rank holds, and in what order."""

from typing import NamedTuple

import numpy as np

from parenkf.config.schema import Config
from parenkf.engine.reach import space_of
from parenkf.kernels.jit import kernel
from parenkf.kernels.places import Places, Tiles, tiles_of
from parenkf.kernels.sites import site_balls
from parenkf.kernels.taper import Taper
from parenkf.kernels.tree import ball_tree, nearest, weight_touching
from parenkf.numerics.arrays import Array, offsets
from parenkf.parallel.partition import Patches, cut_tiles, deal, make_patches
from parenkf.parallel.transpose import Transpose
from parenkf.parallel.world import World
from parenkf.state.fields import Schema

_HANDLING = 20  # copying an element costs about as much as this many observations
_SOLVING = 600  # and solving a local analysis as this many


class Span(NamedTuple):
    """Consecutive tiles, few enough to stay in cache through all the stages of an update."""

    elements: slice
    places: Places
    tiles: Tiles


@kernel
def _list_elements(columns: Array, start: Array, slabs: Array, usable: Array, by_level: bool, order: Array) -> None:
    """A row of `slabs` is one level of one variable: its grid's first and last column, and its place in a member."""
    count = 0
    for patch in range(len(start) - 1):
        width = start[patch + 1] - start[patch]
        for outer in range(len(slabs) if by_level else width):
            for inner in range(width if by_level else len(slabs)):
                slab, column = (
                    (outer, columns[start[patch] + inner]) if by_level else (inner, columns[start[patch] + outer])
                )
                if slabs[slab, 0] <= column < slabs[slab, 1] and usable[slabs[slab, 2] + column - slabs[slab, 0]]:
                    order[count] = slabs[slab, 2] + column - slabs[slab, 0]
                    count += 1


@kernel
def _tile_sums(values: Array, kind: Array, start: Array, kinds: int) -> Array:
    sums = np.zeros((len(start) - 1, len(values), kinds))
    for tile in range(len(sums)):
        for row in range(len(values)):
            for i in range(start[tile], start[tile + 1]):
                if values[row, i] == values[row, i]:
                    sums[tile, row, kind[i]] += values[row, i]
    return sums


class Domain:
    """Tiles are made from the problem alone and only then dealt, so no result depends on the ranks.

    A rank's part of a member is its `size` analysed elements, and then an even share of the auxiliary ones.
    """

    def __init__(
        self, world: World, schema: Schema, usable: Array, config: Config, sources: Places, taper: Taper
    ) -> None:
        self.world, self.schema, self.usable, self.period = world, schema, usable, taper.period
        grids = list({id(item.grid): item.grid for item in schema.by_name.values()}.values())
        starts = dict(zip(map(id, grids), offsets([grid.size for grid in grids]), strict=False))
        self._first_column = np.array([starts[id(item.grid)] for item in schema.by_name.values()])
        self.xyz = np.concatenate([space_of(schema).embed(*grid.coordinates()) for grid in grids])
        self.xyz[np.isnan(self.xyz).any(1)] = np.nan
        by_level = bool(config.localization.vertical_cutoff) and config.filter.scheme.serial
        patches, order = self._arrange(usable, by_level)
        self.patch_tree = ball_tree(patches.tiles.ball, self.period)
        self.patch_start = deal(self._work(patches, sources, taper, config), patches.elements, world.size)

        bounds = offsets(patches.elements)
        mine = bounds[self.patch_start[world.rank] : self.patch_start[world.rank + 1] + 1]
        self.index = order[mine[0] : mine[-1]]
        self.size, self.transpose = len(self.index), self._with_auxiliary(order, bounds[self.patch_start])
        self.places = self.places_of(self.index)
        self.tiles = tiles_of(self.xyz, self.places.point, cut_tiles(mine - mine[0]), self.period)
        self._tile_counts = np.diff(np.searchsorted(cut_tiles(bounds), bounds[self.patch_start]))

    def _arrange(self, usable: Array, by_level: bool) -> tuple[Patches, Array]:
        depth, slabs, heights = np.zeros(len(self.xyz), np.int64), [], []
        for item, first in zip(self.schema.fields, self._first_column, strict=False):
            depth[first : first + item.grid.size] += usable[item.span].reshape(-1, item.grid.size).sum(0)
            for k, place in enumerate(range(item.offset, item.span.stop, item.grid.size)):
                slabs.append((first, first + item.grid.size, place))
                heights.append((k % item.levels + 0.5) / item.levels if item.vertical else 1.0)
        stacked = min(max(item.levels for item in self.schema.fields) // 2 + 1, 8) if by_level else 1
        patches = make_patches(self.xyz, depth, self.period, stacked)
        order = np.empty(depth.sum(), self.schema.index_type)
        _list_elements(
            patches.columns,
            patches.tiles.start,
            np.array(slabs)[np.argsort(heights, kind="stable")],
            usable,
            by_level,
            order,
        )
        return patches, order

    def _work(self, patches: Patches, sources: Places, taper: Taper, config: Config) -> Array:
        """By patch: its elements and the observations in it, times the observations that reach it."""
        if self.world.size == 1 or not config.localization.horizontal or not len(sources.point):
            return patches.elements.astype(float)
        start, balls = site_balls(sources, taper)
        counts, rank, size = np.diff(start).astype(float), self.world.rank, self.world.size
        share = np.array_split(patches.tiles.ball, size)
        reaching = weight_touching(ball_tree(balls, self.period), counts, np.ascontiguousarray(share[rank]), len(balls))
        reaching = self.world.share_rows(reaching, np.array([len(part) for part in share]))
        if not config.filter.scheme.serial:
            return (reaching + _SOLVING * (reaching > 0) + _HANDLING) * patches.elements
        held = np.bincount(nearest(self.patch_tree, balls), counts, len(reaching))
        return (reaching + _HANDLING) * (patches.elements + held / 2)

    def _with_auxiliary(self, order: Array, bounds: Array) -> Transpose:
        if not self.schema.auxiliary:
            return Transpose(self.world, order, bounds)
        extra = np.array_split(np.arange(self.schema.size, self.schema.full_size, dtype=order.dtype), self.world.size)
        parts = [np.concatenate(pair) for pair in zip(np.split(order, bounds[1:-1]), extra, strict=True)]
        return Transpose(self.world, np.concatenate(parts), offsets([len(part) for part in parts]))

    def places_of(self, index: Array) -> Places:
        """Of any elements of a member. Levels are filled in later."""
        fields = self.schema.by_name.values()
        starts, sizes = (
            np.array(column, index.dtype) for column in zip(*((f.offset, f.grid.size) for f in fields), strict=True)
        )
        kind = (np.searchsorted(starts, index, "right") - 1).astype(np.int32)
        point = self._first_column.astype(np.int32)[kind] + (index - starts[kind]) % sizes[kind]
        return Places(self.xyz, point.astype(np.int32, copy=False), np.full(len(index), np.nan), kind)

    def spans(self, elements: int) -> list[Span]:
        start = self.tiles.start
        cuts = np.unique(np.append(np.searchsorted(start, np.arange(0, self.size, max(elements, 1))), len(start) - 1))
        parts = [(slice(start[a], start[b]), self.tiles.part(a, b)) for a, b in zip(cuts[:-1], cuts[1:], strict=True)]
        return [Span(part, self.places.take(part), tiles) for part, tiles in parts]

    def totals(self, values: Array) -> Array:
        """Collective: the sums (rows, variables) of `values` (rows, elements) over all ranks, leaving out NaN."""
        sums = _tile_sums(values, self.places.kind, self.tiles.start, len(self.schema.fields))
        return self.world.share_rows(sums, self._tile_counts).sum(0)

    def whole(self, part: Array, everywhere: bool = False) -> Array:
        """Collective: one member's vector from each rank's `part`, on rank 0 or `everywhere`; NaN where masked."""
        padded = np.full((1, len(self.transpose.part_of(self.world.rank))), np.nan)
        padded[0, : len(part)] = part
        whole = np.full((1, self.schema.full_size * (everywhere or self.world.is_root)), np.nan)
        self.transpose.gather({0: range(1)}, {0: padded}, whole)
        if everywhere:
            self.world.broadcast_into(whole)
        return whole[0]
