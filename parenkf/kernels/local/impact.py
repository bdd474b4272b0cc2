"""The localized sums by which an observation's impact is measured."""

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.search.sites import Sites, reaching
from parenkf.kernels.search.taper import Taper, aim, new_targets, weigh
from parenkf.numerics.arrays import Floats


@kernel
def tapered_products(
    y: Floats, sources: Places, sites: Sites, z: Floats, places: Places, tiles: Tiles, taper: Taper
) -> Floats:
    """Return, for each source j, the sum over the `places` v of taper(j, v) y[j] · z[v].

    It adds in the order of the places.
    """
    sums = np.zeros(len(y))
    spare = np.empty(len(y), np.int64)
    near = np.empty(len(y) + 1, np.int64)
    widest = 1
    for tile in range(len(tiles.ball)):
        widest = max(widest, tiles.start[tile + 1] - tiles.start[tile])
    targets = new_targets(widest)
    for tile in range(len(tiles.ball)):
        first = tiles.start[tile]
        last = tiles.start[tile + 1]
        aim(targets, places, first, last)
        count = reaching(sites, sources, taper, tiles.ball, tile, places.level[first:last], spare, near)
        for j in near[:count]:
            if not weigh(targets, taper, sources, j):
                continue
            for v in range(first, last):
                weight = targets.weight[v - first]
                if weight > 0:
                    product = 0.0
                    for member in range(y.shape[1]):
                        product += y[j, member] * z[v, member]
                    sums[j] += weight * product
    return sums
