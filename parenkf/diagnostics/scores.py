"""How good an ensemble is, against observations and against a truth."""

import math

import numpy as np

from parenkf.kernels.jit import kernel
from parenkf.numerics.arrays import Array


@kernel
def rank_and_crps(store: Array, slot: Array, number: Array, miss: Array, error_sd: Array, draws: Array) -> Array:
    """(rows, 2) for rows of deviations, from each observation's `miss` of the mean and its error.

    The rank is the observation's among the members with errors added, which are `draws` taken in turn.
    The continuous ranked probability score is that of the same members, in units of the error.
    """
    members, found = store.shape[1], np.zeros((len(slot), 2))
    x = np.empty(members)
    for i in range(len(slot)):
        j, apart = number[i], 0.0
        for k in range(members):
            x[k] = (store[slot[i], k] - miss[j]) / error_sd[j] + draws[j % (len(draws) - members) + k]
            found[i, 0] += x[k] < 0
            found[i, 1] += abs(x[k]) / members
        for k in range(members):
            below = 0
            for other in range(members):
                below += x[other] < x[k]
            apart += (2 * below - members + 1) * x[k]
        found[i, 1] -= apart / members**2
    return found


@kernel
def innovation_summary(
    miss: Array, spread: Array, error_sd: Array, scores: Array, chosen: Array, members: int
) -> Array:
    """Count, bias, rms, expected rms and CRPS, in units of the errors; then the rank histogram."""
    found = np.zeros(6 + members)
    for j in range(len(miss)):
        if chosen[j]:
            found[0] += 1
            found[1] += miss[j] / error_sd[j]
            found[2] += (miss[j] / error_sd[j]) ** 2
            found[3] += 1 + (spread[j] / error_sd[j]) ** 2
            found[4] += scores[j, 1]
            found[5 + int(scores[j, 0])] += 1
    for k in range(1, 5):
        found[k] = math.sqrt(found[k] / found[0]) if k in (2, 3) else found[k] / found[0]
    return found


@kernel
def weighted_squares(mean: Array, spread: Array, truth: Array, weight: Array) -> Array:
    """(2, elements): the weighted squares of the error and of the spread."""
    squares = np.empty((2, len(weight)))
    for i in range(len(weight)):
        squares[0, i], squares[1, i] = weight[i] * (mean[i] - truth[i]) ** 2, weight[i] * spread[i] ** 2
    return squares
