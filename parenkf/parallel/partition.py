"""Cutting the state into tiles, from the problem alone, and dealing them to ranks by work."""

from typing import NamedTuple

import numpy as np

from parenkf.kernels.curve import spatial_order
from parenkf.kernels.places import Tiles, even_runs, tiles_of
from parenkf.numerics.arrays import Array, offsets

TILE_ELEMENTS = 384  # enough to pay for packing the rows, yet narrow beside a cutoff
_MOST_COLUMNS = 96
_MOST_MEMORY = 3.0  # times the mean, however little work a domain has


class Patches(NamedTuple):
    """Compact groups of columns along a space-filling curve. A rank's domain is a run of them."""

    columns: Array  # in curve order
    tiles: Tiles  # over `columns`
    elements: Array  # by patch


def make_patches(xyz: Array, depth: Array, period: Array, stacked: int) -> Patches:
    """Group the columns at `xyz` that hold `depth` > 0 elements, about `stacked` tiles to a group."""
    placed = ~np.isnan(xyz[:, 0])
    columns, loose = np.flatnonzero(placed & (depth > 0)), np.flatnonzero(~placed & (depth > 0))
    typical = depth[columns].mean() if len(columns) else 1
    width = int(np.clip(stacked * TILE_ELEMENTS // typical, 1, _MOST_COLUMNS))
    columns = columns[spatial_order(xyz[columns], width)]
    start = np.append(even_runs(len(columns), width), len(columns) + even_runs(len(loose), _MOST_COLUMNS)[1:])
    columns = np.concatenate([columns, loose])
    return Patches(columns, tiles_of(xyz, columns, start, period), np.diff(offsets(depth[columns])[start]))


def deal(work: Array, elements: Array, ranks: int) -> Array:
    """Where each rank's run of patches starts, and the end."""
    density = work.sum() / elements.sum()
    cost = np.maximum(work, elements * density / _MOST_MEMORY)
    middles = np.cumsum(cost) - cost / 2
    return np.searchsorted(middles, np.arange(ranks + 1) * cost.sum() / ranks)


def cut_tiles(patch_start: Array) -> Array:
    """Tile starts: each patch's elements in runs of TILE_ELEMENTS, a short remainder joining the last."""
    counts = np.maximum((np.diff(patch_start) + TILE_ELEMENTS // 2) // TILE_ELEMENTS, 1)
    within = np.arange(counts.sum()) - np.repeat(offsets(counts)[:-1], counts)
    return np.append(np.repeat(patch_start[:-1], counts) + within * TILE_ELEMENTS, patch_start[-1])
