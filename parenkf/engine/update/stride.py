"""The stride, with which the update is found exactly at a few columns, the nodes, and interpolated to the rest.

This is the weight interpolation of Yang and others (2009). A node's maps are found by the rank whose domain is nearest,
which has the observations that reach it. They are sent to whichever ranks hold the values.
"""

import functools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.domain import Domain, Span
from parenkf.engine.update.filters import Apply
from parenkf.engine.update.full_update import FullUpdate
from parenkf.engine.update.layers import Layers
from parenkf.engine.update.node_maps import Maps
from parenkf.engine.update.node_tiles import NodeTiles
from parenkf.kernels.arrays.maps import SPARE_VALUES
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.numerics.arrays import Floats, Indices, Integers, Mask, offsets, ranges
from parenkf.parallel.threads import in_threads
from parenkf.parallel.world import runs_by_rank

KEPT_MAPS = 64 << 20  # bytes that a rank holds at once, unless one slab or span needs more
_BEYOND_THE_FIRST = 1.25  # times what the first slab or span of a stage needs, if that is more
_FOUND_AT_ONCE = 1 << 20  # bytes of maps, by one thread


class _MapTable(NamedTuple):
    """The maps of some tiles of nodes in some layers. A *key* is layer * tiles + tile."""

    keys: Integers  # rising
    first_row: Indices  # by key
    maps: Floats  # (rows, size), a row for each node of each key
    is_reached: Mask  # by row: whether any observation reaches it


class Stride:
    """The interpolated update of one analysis."""

    def __init__(self, nodes: NodeTiles, exact: FullUpdate) -> None:
        assert exact.filter.maps
        self.nodes = nodes
        self.exact = exact
        self.form: Maps = exact.filter.maps
        self.layers = Layers(exact.localizer)
        self._tiles = len(nodes.tiles.ball)

    def keys_for(self, layers: Integers, tiles: Indices) -> Integers:
        """Return the keys of some rising tiles in each of some layers."""
        return (np.unique(layers)[:, None] * self._tiles + tiles).ravel()

    def _counts(self, keys: Integers) -> Integers:
        return self.nodes.tile_size[keys % self._tiles]

    def _new_maps(self, rows: int) -> Floats:
        size = self.form.size
        return np.zeros(rows * size + SPARE_VALUES, self.form.dtype)[: rows * size].reshape(rows, size)

    def _find(self, keys: Integers) -> _MapTable:
        """Find the maps of some of this rank's tiles."""
        nodes = self.nodes
        first_row = offsets(self._counts(keys))
        table = _MapTable(keys, first_row[:-1], self._new_maps(first_row[-1]), np.zeros(first_row[-1], bool))

        def find(some: slice) -> int:
            layer, tile = np.divmod(keys[some], self._tiles)
            counts = nodes.tile_size[tile]
            point = ranges(nodes.tiles.start[tile], counts).astype(np.int32)
            places = Places(nodes.xyz, point, *self.layers.level_and_kind(np.repeat(layer, counts)))
            rows = slice(first_row[some.start], first_row[some.start] + len(point))
            found = self.form.at_nodes(places, Tiles(offsets(counts), nodes.tiles.ball[tile]))
            table.maps[rows], table.is_reached[rows], pairs = found
            return pairs

        step = max(_FOUND_AT_ONCE * len(keys) // max(table.maps.nbytes, 1), 1)
        with nodes.world.together():
            self.exact.effort.add_pairs(sum(in_threads(find, [slice(k, k + step) for k in range(0, len(keys), step)])))
        return table

    def _fetch(self, keys: Integers) -> _MapTable:
        """Collective: have the maps of these keys found by their owners, and sent here."""
        world = self.nodes.world
        if world.size == 1:
            return self._find(keys)
        owner = self.nodes.owner[keys % self._tiles]
        by_owner = np.argsort(owner, kind="stable")
        asked_of = np.bincount(owner, minlength=world.size)
        asked_by = world.trade_counts(asked_of)
        asked = world.trade_rows(keys[by_owner], asked_of, asked_by)
        own = self._find(np.unique(asked))
        sent = ranges(own.first_row[np.searchsorted(own.keys, asked)], self._counts(asked))
        rows_by_rank = np.diff(offsets(self._counts(asked))[offsets(asked_by)])
        starts = offsets(self._counts(keys[by_owner]))
        table = _MapTable(keys, np.empty_like(keys), self._new_maps(starts[-1]), np.empty(starts[-1], bool))
        table.first_row[by_owner] = starts[:-1]
        for found, wanted in ((own.maps, table.maps), (own.is_reached, table.is_reached)):
            world.exchange(
                runs_by_rank(found[sent], rows_by_rank), runs_by_rank(wanted, np.diff(starts[offsets(asked_of)]))
            )
        return table

    def in_stages(self, needs: Iterable[Integers]) -> Iterator[tuple[range, "Stage"]]:
        """Collective: yield runs of this rank's slabs or spans with their maps, given the keys that each needs.

        Every rank has as many stages. The last ones may be empty.
        """
        row_bytes = self.form.size * self.form.dtype.itemsize
        stages: list[tuple[range, Integers]] = []
        most = 0.0
        for number, keys in enumerate(needs):
            both = np.union1d(stages[-1][1], keys) if stages else keys
            if stages and self._counts(both).sum() * row_bytes <= most:
                stages[-1] = range(stages[-1][0].start, number + 1), both
            else:
                stages.append((range(number, number + 1), keys))
                most = max(KEPT_MAPS, _BEYOND_THE_FIRST * self._counts(keys).sum() * row_bytes)
        stages += [(range(0), np.empty(0, np.int64))] * (self.nodes.world.largest(len(stages)) - len(stages))
        for run, keys in stages:
            yield run, Stage(self, self._fetch(keys))

    def update_by(self, apply: Apply) -> FullUpdate:
        """Return the whole update, with this interpolation in the place of the exact filter."""
        return self.exact._replace(filter=self.exact.filter._replace(apply=self.exact.filter.around(apply)))

    def _in_runs(self, domain: Domain, places: Places) -> tuple[Indices, Integers, Indices, Floats]:
        """Cut a span's elements into runs that share a map. Return their starts, layers, nodes and weights."""
        layers, shares = self.layers.of(places.level, places.kind)
        is_new = np.ones(len(layers), bool)
        is_new[1:] = (np.diff(places.point) != 0) | (np.diff(layers[:, 0]) != 0) | (np.diff(shares[:, 0]) != 0)
        first = np.flatnonzero(is_new)
        grids = domain.schema.first_column[domain.grid_of_kind[places.kind[first]]]
        column = grids + domain.packing.column[places.point[first]]
        node = np.tile(self.nodes.node[column], layers.shape[1])
        weight = (shares[first, :, None] * self.nodes.weight[column][:, None]).reshape(node.shape)
        return (
            np.append(first, len(layers)),
            np.repeat(layers[first], 4, 1),
            node,
            weight,
        )

    def on_spans(self, domain: Domain, spans: range) -> Iterator[tuple[range, FullUpdate]]:
        """Collective: yield runs of this rank's spans, each with its update."""

        def keys_of(span: Span) -> Integers:
            _, layers, node, _ = self._in_runs(domain, self.exact.localizer.places_of(span))
            return np.unique(layers * self._tiles + self.nodes.tile_of[node])

        def apply(stage: Stage, values: Floats, places: Places, tiles: Tiles, changed: Mask, _: Learning | None) -> int:
            start, layers, node, weight = self._in_runs(domain, places)
            self.form.in_columns(values, places, start, stage.rows_of(layers, node), weight, stage.maps, changed)
            return 0

        for run, stage in self.in_stages(keys_of(domain.span(number)) for number in spans):
            yield spans[run.start : run.stop], self.update_by(functools.partial(apply, stage))


class Stage:
    """The maps that a rank holds for a while."""

    def __init__(self, stride: Stride, table: _MapTable) -> None:
        self.stride = stride
        self.maps = table.maps
        self._table = table
        self._rows: dict[tuple[int, int, int], Indices] = {}

    def rows_of(self, layers: Integers, node: Indices) -> Indices:
        """Return the rows of `maps` for the nodes (columns, k) of some columns; -1 for a column that does not move."""
        nodes = self.stride.nodes
        table = self._table
        tile = nodes.tile_of[node]
        keys = layers * len(nodes.tile_size) + tile
        rows = table.first_row[np.searchsorted(table.keys, keys)] + (node - nodes.tiles.start[tile])
        return np.where(table.is_reached[rows].any(1, keepdims=True), rows, -1).astype(np.int32)

    def rows_of_columns(self, layer: int, columns: slice) -> Indices:
        """Return the same for a run of the columns of all grids, land included, in one layer."""
        key = layer, columns.start, columns.stop
        if key not in self._rows:
            node = self.stride.nodes.node[columns]
            is_wet = node[:, 0] >= 0
            self._rows[key] = np.full(node.shape, -1, np.int32)
            self._rows[key][is_wet] = self.rows_of(np.array([[layer]], np.int64), node[is_wet])
        return self._rows[key]
