"""`localization.stride`: the update is found exactly at a few columns, and interpolated to the rest.

This is the weight interpolation of Yang and others (2009). Without vertical localization every filter gives all values
of a column one linear map of the members. A node's map is found by updating the identity in its place.
"""

import collections

import numpy as np

from parenkf.engine.decomposition.density import space_of
from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.update.filters import Maps, Update
from parenkf.geometry.grid import Grid, nowhere
from parenkf.geometry.nodes import TILE_NODES, nodes_of
from parenkf.kernels.search.places import Places, Tiles, tiles_of
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.kernels.serial.column_maps import interpolate_maps
from parenkf.numerics.arrays import Array, Floats, Indices, Integers, Mask, offsets, ranges

KEPT_MAPS = 32 << 20  # bytes; neighbouring spans need the same nodes
_FEWEST_KEPT = 16  # tiles of nodes, as far as they fit into eight times that


def kept_bytes(tile_bytes: int) -> int:
    """Of the maps that are kept for later spans."""
    return min(max(KEPT_MAPS, _FEWEST_KEPT * tile_bytes), 8 * KEPT_MAPS)


class _OfMembers:
    """The `Maps` of an update that is linear in the members, as matrices (N, N)."""

    def __init__(self, exact: Update, members: int) -> None:
        self._exact = exact
        self.size = members**2

    def at_nodes(self, nodes: Places, tiles: Tiles, like: Floats) -> tuple[Floats, Mask, int]:
        members = len(like)
        places = nodes.take(np.repeat(np.arange(len(nodes.point)), members))
        values = np.tile(np.eye(members, dtype=like.dtype), len(nodes.point))
        changed = np.zeros(len(places.point), bool)
        pairs = self._exact.apply(values, places, Tiles(members * tiles.start, tiles.ball), changed, None)
        return values.T.reshape(-1, self.size), changed[::members], pairs

    def interpolate(
        self,
        values: Floats,
        places: Places,
        extents: Indices,
        node: Indices,
        weight: Floats,
        maps: Floats,
        changed: Mask,
    ) -> None:
        interpolate_maps(values, extents, node, weight, maps, changed)


class Stride:
    """The nodes that this rank's columns need. Their tiles come from the grid alone, so no bit depends on ranks."""

    def __init__(self, domain: Domain, stride: int, reach: float) -> None:
        """Collective. A node beyond `reach` of a column, as one with a dummy position is, is not used."""
        self.domain = domain
        self.stride = stride
        self.reach = reach
        self._node = np.zeros((len(domain.xyz), 4), np.int32)  # by local column, as is the next
        self._weight = np.zeros((len(domain.xyz), 4))
        positions: list[Floats] = [np.empty((0, 3))]
        sizes: list[Integers] = [np.empty(0, np.int64)]
        for grid, own in zip(domain.schema.grids, domain.own, strict=True):
            if any(field.grid is grid for field in domain.schema.fields):
                node, self._weight[own.local_column], xyz, counts = self._nodes_on(
                    grid, own.rising, domain.xyz[own.local_column]
                )
                self._node[own.local_column] = sum(map(len, positions)) + node
                positions.append(xyz)
                sizes.append(counts)
        self._xyz = np.concatenate(positions)
        self._tiles = tiles_of(self._xyz, np.arange(len(self._xyz)), offsets(np.concatenate(sizes)), domain.period)

    @property
    def balls(self) -> Floats:
        """Every observation that reaches one of these is needed."""
        return self._tiles.ball

    def _nodes_on(self, grid: Grid, columns: Indices, xyz: Floats) -> tuple[Indices, Floats, Floats, Indices]:
        """Each column's nodes and their weights; and the positions of the nodes, and their count in each tile."""
        nodes = nodes_of(grid, self.stride, self.domain.world)
        node, weight = nodes.stencil(columns) if nodes else nowhere(len(columns))
        tiles = np.unique(node[weight > 0] // TILE_NODES)
        listed = nodes.column.reshape(-1, TILE_NODES)[tiles].ravel() if nodes else np.empty(0, int)
        places = space_of(self.domain.schema).embed(*grid.coordinates(listed))
        exists = (listed >= 0) & np.isfinite(places).all(1)
        position = np.searchsorted(tiles, node // TILE_NODES) * TILE_NODES + node % TILE_NODES
        used = np.nonzero(weight > 0)
        apart = places[position[used]] - xyz[used[0]]
        period = self.domain.period
        apart -= period * np.rint(apart / np.where(period > 0, period, np.inf))
        weight[used] *= exists[position[used]] & (np.linalg.norm(apart, axis=1) < self.reach)
        weight = np.nan_to_num(weight)
        node = np.zeros_like(position)
        node[used] = (np.cumsum(exists) - 1)[position[used]]
        counts = exists.reshape(-1, TILE_NODES).sum(1)
        alone = np.flatnonzero(weight.sum(1) == 0)  # each of these is its own node, in a tile of its own
        node[alone, 0] = exists.sum() + np.arange(len(alone))
        weight[alone, 0] = 1
        counts = np.concatenate([counts[counts > 0], np.ones(len(alone), int)])
        return node, weight / weight.sum(1, keepdims=True), np.concatenate([places[exists], xyz[alone]]), counts

    def _find_maps(self, form: Maps, tiles: Indices, like: Floats) -> tuple[list[tuple[Floats, Mask]], int]:
        """By tile: its maps (nodes, size), and whether any observation reaches each. And the pairs computed."""
        counts = np.diff(self._tiles.start)[tiles]
        point = ranges(self._tiles.start[tiles], counts).astype(np.int32)
        nodes = Places(self._xyz, point, np.full(len(point), np.nan), np.zeros(len(point), np.int32))
        maps, is_reached, pairs = form.at_nodes(nodes, Tiles(offsets(counts), self._tiles.ball[tiles]), like)
        cuts = offsets(counts)[1:-1]
        return list(zip(map(np.copy, np.split(maps, cuts)), np.split(is_reached, cuts), strict=True)), pairs

    def interpolating(self, exact: Update) -> Update:
        """For the state's elements, listed column by column."""
        known: collections.OrderedDict[int, tuple[Array, Array]] = collections.OrderedDict()

        def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
            bounds = np.append(np.flatnonzero(np.diff(places.point, prepend=-1)), len(places.point))
            extents = np.column_stack([bounds[:-1], bounds[1:]])
            return self._apply(exact.maps or _OfMembers(exact, len(values)), known, values, places, extents, changed)

        return Update(apply, exact=exact)

    def _apply(
        self,
        form: Maps,
        known: collections.OrderedDict[int, tuple[Array, Array]],
        values: Floats,
        places: Places,
        extents: Indices,
        changed: Mask,
    ) -> int:
        tile_bytes = TILE_NODES * form.size * values.itemsize
        kept_tiles = kept_bytes(tile_bytes) // tile_bytes
        local_columns = places.point[extents[:, 0]]
        weight = self._weight[local_columns]
        node = np.where(weight > 0, self._node[local_columns], self._node[local_columns, weight.argmax(1)][:, None])
        tile = np.searchsorted(self._tiles.start, node, "right") - 1
        needed = np.unique(tile)
        if len(needed) > kept_tiles / 2 and len(local_columns) > 1:
            halves = slice(len(local_columns) // 2), slice(len(local_columns) // 2, None)
            return sum(self._apply(form, known, values, places, extents[half], changed) for half in halves)
        new = np.array([number for number in needed.tolist() if number not in known], int)
        pairs = 0
        if len(new):
            found, pairs = self._find_maps(form, new, values)
            known.update(zip(new.tolist(), found, strict=True))
        for number in needed.tolist():
            known.move_to_end(number)
        maps, reached = (np.concatenate(parts) for parts in zip(*map(known.get, needed.tolist()), strict=True))
        node = (
            offsets(np.diff(self._tiles.start)[needed])[np.searchsorted(needed, tile)] + node - self._tiles.start[tile]
        )
        moves = reached[node].any(1)
        form.interpolate(values, places, extents[moves], node[moves], weight[moves], maps, changed)
        while len(known) > kept_tiles:
            known.popitem(last=False)
        return pairs
