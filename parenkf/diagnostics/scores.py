"""How good an ensemble is, against observations and against a truth."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.arrays.inflation import mean_of_slice, spread_of_slice
from parenkf.kernels.arrays.sums import add_exactly
from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.world import World


class OwnRows(NamedTuple):
    """A rank's observations beside the members, whose deviations for observation i are `store[row[i]]`."""

    store: Floats
    row: Indices
    number: Indices  # in the order of assimilation
    miss: Floats  # the observation less the members' mean, or NaN
    spread: Floats
    error_sd: Floats
    draws: Floats  # standard normal numbers, taken in turn as the errors that are added to the members


@kernel
def rank_among_members(own: OwnRows) -> Floats:
    """How many members lie below each observation, once errors are added to them; NaN where there is no `miss`."""
    store, row, number, miss, _, error_sd, draws = own
    members = store.shape[1]
    ranks = np.empty(len(row), np.float32)
    for i in range(len(row)):
        first = number[i] % (len(draws) - members)
        below = 0
        for k in range(members):
            below += store[row[i], k] + error_sd[i] * draws[first + k] < miss[i]
        ranks[i] = np.nan if math.isnan(miss[i]) else below
    return ranks


@kernel
def _add_innovations(own: OwnRows, ranks: Floats, used: Mask, digits: Indices) -> Indices:
    """Add the terms of `innovation_summary` to some exact sums, and return the rank histogram."""
    store, row, number, miss, spread, error_sd, draws = own
    members = store.shape[1]
    terms = np.full((4, len(row)), np.nan)
    histogram = np.zeros(members + 1, np.int64)
    x = np.empty(members)
    for i in range(len(row)):
        if not used[i]:
            continue
        first = number[i] % (len(draws) - members)
        for k in range(members):
            x[k] = (store[row[i], k] - miss[i]) / error_sd[i] + draws[first + k]
        crps = 0.0
        for k in range(members):
            below = 0
            for other in range(members):
                below += x[other] < x[k]
            crps += (abs(x[k]) - (2 * below - members + 1) * x[k] / members) / members
        terms[0, i] = miss[i] / error_sd[i]
        terms[1, i] = terms[0, i] ** 2
        terms[2, i] = 1 + (spread[i] / error_sd[i]) ** 2
        terms[3, i] = crps
        histogram[int(ranks[i])] += 1
    add_exactly(terms, np.zeros(len(row), np.int32), digits)
    return histogram


def innovation_summary(world: World, own: OwnRows, ranks: Floats, used: Mask) -> list[float]:
    """Collective: sum up the innovations of the observations that are `used`, in units of their errors.

    Their count, bias, rms, expected rms and continuous ranked probability score; then the rank histogram.
    """
    sums = ExactSums(world, 4, 1)
    histogram = world.add_up(_add_innovations(own, ranks, used, sums.digits)).tolist()
    count = sum(histogram)
    bias, square, expected, crps = (total / (count or math.nan) for (total,) in sums.totals().tolist())
    return [count, bias, math.sqrt(square), math.sqrt(expected), crps, *histogram]


@kernel
def add_squares(
    members: Floats,
    truth: Floats,
    span: tuple[int, int, Indices, Indices, Indices],
    area: Floats,
    digits: Indices,
    time_sums: Floats,
) -> None:
    """Add some elements' squared errors and variances, weighted by `area`, to two rows of exact sums by variable.

    `span` has the first and the count of a run of elements; and the places in it, the columns and the variables of
    those to add. `truth` has one state or none. Unless `time_sums` has no rows, the mean, the variance and the squared
    error are added to it; and the error itself, if it has a fourth.
    """
    first, count, order, column, kind = span
    mean = mean_of_slice(members, first, count)
    spread = spread_of_slice(members, first, mean)
    squares = np.empty((2, len(order)))
    for i in range(len(order)):
        k = order[i]
        error = mean[k] - truth[0, first + k] if len(truth) else np.nan
        squares[0, i] = area[column[i]] * error**2
        squares[1, i] = area[column[i]] * spread[k] ** 2
        if len(time_sums):
            time_sums[0, first + k] += mean[k]
            time_sums[1, first + k] += spread[k] ** 2
            time_sums[2, first + k] += error**2
        if len(time_sums) > 3:
            time_sums[3, first + k] += error
    add_exactly(squares, kind, digits)
