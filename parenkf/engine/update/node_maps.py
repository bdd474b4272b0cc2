"""A filter's update as a small array for each node, which a stride can interpolate."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from parenkf.kernels.arrays.maps import interpolate_in_columns, interpolate_in_planes
from parenkf.kernels.search.places import Places, Tiles
from parenkf.numerics.arrays import Floats, Indices, Mask


class Maps(Protocol):
    """An update as `size` numbers for each place.

    Both ways of applying them give column c of `values` (members, elements) the sum over k of
    `weight[c, k] * maps[row[c, k]]`, and set `changed`. They leave a column whose rows are -1 as it is.
    """

    size: int
    dtype: np.dtype

    def at_nodes(self, nodes: Places, tiles: Tiles) -> tuple[Floats, Mask, int]:
        """Return the maps (nodes, size), whether any observation reaches each, and the pairs computed."""

    def in_columns(
        self, values: Floats, places: Places, start: Indices, row: Indices, weight: Floats, maps: Floats, changed: Mask
    ) -> None:
        """Apply them where column c has the elements from `start[c]` to `start[c + 1]`."""

    def in_planes(
        self, values: Floats, places: Places, starts: Indices, row: Indices, weight: Floats, maps: Floats, changed: Mask
    ) -> None:
        """Apply them where column c has the elements `starts + c`."""


class MemberMaps:
    """The `Maps` of an update that is linear in the members. Each is what `apply` makes of the N × N identity."""

    def __init__(
        self, apply: Callable[[Floats, Places, Tiles, Mask, None], int], members: int, dtype: np.dtype
    ) -> None:
        self._apply = apply
        self._members = members
        self.size = members**2
        self.dtype = dtype

    def at_nodes(self, nodes: Places, tiles: Tiles) -> tuple[Floats, Mask, int]:
        members = self._members
        places = nodes.take(np.repeat(np.arange(len(nodes.point)), members))
        values = np.tile(np.eye(members, dtype=self.dtype), len(nodes.point))
        changed = np.zeros(len(places.point), bool)
        pairs = self._apply(values, places, Tiles(members * tiles.start, tiles.ball), changed, None)
        return values.T.reshape(-1, self.size), changed[::members], pairs

    def in_columns(
        self, values: Floats, places: Places, start: Indices, row: Indices, weight: Floats, maps: Floats, changed: Mask
    ) -> None:
        interpolate_in_columns(values, start, row, weight, maps, changed)

    def in_planes(
        self, values: Floats, places: Places, starts: Indices, row: Indices, weight: Floats, maps: Floats, changed: Mask
    ) -> None:
        interpolate_in_planes(values, starts, row, weight, maps, changed)
