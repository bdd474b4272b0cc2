"""Local analysis: a batch method, solved anew at each place from the observations near it (Evensen, 4.4)."""

import math
from collections.abc import Callable

import numpy as np

from parenkf.kernels.compiler.jit import helper, kernel
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.search.sites import Sites, reaching
from parenkf.kernels.search.taper import Taper
from parenkf.kernels.serial.block import weights_between
from parenkf.methods.batch import Scaled
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Floats, Indices, Mask


@helper
def end_of_location(places: Places, taper: Taper, first: int, last: int) -> int:
    """Return the end of the run of elements that every observation weighs as it does element `first`."""
    for i in range(first + 1, last):
        level = places.level[first]
        other = places.level[i]
        same_level = level == other or (math.isnan(level) and math.isnan(other)) or not taper.vertical
        same_kind = places.kind[i] == places.kind[first] or not taper.selective
        if places.point[i] != places.point[first] or not same_level or not same_kind:
            return i
    return last


@kernel
def survey(
    places: Places, tiles: Tiles, tile: int, sources: Places, sites: Sites, taper: Taper
) -> tuple[Indices, Indices]:
    """The observations that may reach a tile, and where each of its locations starts."""
    first, last = tiles.start[tile], tiles.start[tile + 1]
    spare = np.empty(len(sites.start), np.int64)
    found = np.empty(len(sources.point) + 1, np.int64)
    count = reaching(sites, sources, taper, tiles.ball, tile, places.level[first:last], spare, found)
    starts = np.full(last - first + 1, first)
    locations = 0
    while starts[locations] < last:
        starts[locations + 1] = end_of_location(places, taper, starts[locations], last)
        locations += 1
    return found[:count], starts[: locations + 1]


def update_locally(
    values: Floats,
    places: Places,
    tiles: Tiles,
    observations: Scaled,
    active: Mask,
    sources: Places,
    sites: Sites,
    taper: Taper,
    changed: Mask,
    method_at: Callable[[int], Callable[[Scaled], Transform]],
    most: int,
) -> int:
    """Update `values` (members, elements) in place, each from at `most` so many observations. Returns the pairs.

    `method_at` gives the equations for an element.
    """
    pairs = 0
    for tile in range(len(tiles.ball)):
        near, starts = survey(places, tiles, tile, sources, sites, taper)
        near = near[active[near]]
        weights = weights_between(taper, sources.take(near), places.take(starts[:-1]))
        for first, last, weight in zip(starts[:-1], starts[1:], weights.T, strict=True):
            reach = weight > 0
            if not reach.any():
                continue
            reach[np.argsort(-weight, kind="stable")[most:]] = False
            left, right = method_at(first)(observations.tapered(near[reach], weight[reach]))
            x = np.array(values[:, first:last], float)
            deviations = x - x.mean(0)
            updated = x + right.T @ (left @ deviations if len(left) else deviations)
            changed[first:last] = whole = ~np.isnan(deviations[0])
            values[:, first:last] = np.where(whole, updated, x)
            pairs += int(reach.sum() * (last - first))
    return pairs
