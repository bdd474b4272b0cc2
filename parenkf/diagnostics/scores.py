"""How good an ensemble is, against observations and against a truth."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats, Indices
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.world import World


@kernel
def crps_of(store: Floats, index: Indices, number: Indices, miss: Floats, error_sd: Floats, draws: Floats) -> Floats:
    """The continuous ranked probability score of the members that `rank_among_members` ranks, in units of the error."""
    members = store.shape[1]
    found = np.zeros(len(index))
    x = np.empty(members)
    for i in range(len(index)):
        first = number[i] % (len(draws) - members)
        apart = 0.0
        for k in range(members):
            x[k] = (store[index[i], k] - miss[i]) / error_sd[i] + draws[first + k]
            found[i] += abs(x[k]) / members
        for k in range(members):
            below = 0
            for other in range(members):
                below += x[other] < x[k]
            apart += (2 * below - members + 1) * x[k]
        found[i] -= apart / members**2
    return found


@kernel
def rank_among_members(
    store: Floats, index: Indices, number: Indices, miss: Floats, error_sd: Floats, draws: Floats
) -> Floats:
    """How many members lie below each observation, once errors are added to them; NaN where there is no `miss`.

    The rows are deviations, `miss` is the observation less their mean, and the errors are `draws` taken in turn.
    """
    members = store.shape[1]
    ranks = np.empty(len(index), np.float32)
    for i in range(len(index)):
        first = number[i] % (len(draws) - members)
        below = 0
        for k in range(members):
            below += store[index[i], k] + error_sd[i] * draws[first + k] < miss[i]
        ranks[i] = np.nan if math.isnan(miss[i]) else below
    return ranks


def innovation_summary(world: World, miss: Floats, spread: Floats, ranks: Floats, crps: Floats, members: int) -> Floats:
    """Collective, from each rank's own observations, in units of their errors.

    Count, bias, rms, expected rms and CRPS; then the rank histogram.
    """
    sums = ExactSums(world, 4, 1)
    sums.add(np.array([miss, miss**2, 1 + spread**2, crps]), np.zeros(len(miss), np.int32))
    histogram = world.sum(np.bincount(ranks.astype(int), minlength=members + 1))
    count = histogram.sum()
    bias, square, expected, score = sums.totals()[:, 0] / (count or np.nan)
    return np.concatenate([[count, bias, math.sqrt(square), math.sqrt(expected), score], histogram])


@kernel
def weighted_squares(error: Floats, spread: Floats, order: Indices, area: Floats, point: Indices) -> Floats:
    """(2, elements): the squares of the error and of the spread in this `order`, times the area at each `point`."""
    squares = np.empty((2, len(order)))
    for i in range(len(order)):
        squares[0, i] = area[point[i]] * error[order[i]] ** 2
        squares[1, i] = area[point[i]] * spread[order[i]] ** 2
    return squares
