"""Moments, inflation, relaxation and bounds, on `values` of shape (members, elements)."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats, Indices

_BLOCK = 512  # elements, whose sums stay in the first cache


@kernel
def mean_of_slice(values: Floats, start: int, count: int) -> Floats:
    """Return the mean, in float64, of `count` elements from `start`."""
    members = len(values)
    mean = np.zeros(count)
    for first in range(0, count, _BLOCK):
        last = min(first + _BLOCK, count)
        origin = values[0, start + first : start + last]
        centre = mean[first:last]
        for member in range(members):
            row = values[member, start + first : start + last]
            for i in range(len(row)):
                centre[i] += np.float64(row[i]) - origin[i]
        for i in range(len(centre)):
            centre[i] = origin[i] + centre[i] / members
    return mean


@kernel
def spread_of_slice(values: Floats, start: int, mean: Floats) -> Floats:
    """Return the standard deviation of the same elements, given their `mean`."""
    members = len(values)
    spread = np.zeros(len(mean))
    for first in range(0, len(mean), _BLOCK):
        last = min(first + _BLOCK, len(mean))
        centre = mean[first:last]
        squares = spread[first:last]
        for member in range(members):
            row = values[member, start + first : start + last]
            for i in range(len(row)):
                squares[i] += (row[i] - centre[i]) ** 2
        for i in range(len(squares)):
            squares[i] = math.sqrt(squares[i] / max(members - 1, 1))
    return spread


def member_mean(values: Floats) -> Floats:
    """Return the mean of every element, in float64."""
    return mean_of_slice(values, 0, values.shape[1])


def recentre(values: Floats, centre: Floats) -> None:
    """Move the members together, so that their mean is `centre`. An element that any of them lacks is left alone."""
    values += np.nan_to_num(centre - member_mean(values))


def moments_of_slice(values: Floats, start: int, count: int) -> tuple[Floats, Floats]:
    """Return the `moments` of `count` elements from `start`."""
    mean = mean_of_slice(values, start, count)
    return mean, spread_of_slice(values, start, mean)


def moments(values: Floats) -> tuple[Floats, Floats]:
    """Mean and standard deviation (divisor N - 1) in float64, summed in member order whatever the shape."""
    return moments_of_slice(values, 0, values.shape[1])


@kernel
def _scale_deviations(values: Floats, mean: Floats, factor: Floats) -> None:
    for member in range(len(values)):
        row = values[member]
        for i in range(len(row)):
            change = (factor[i] - 1) * (row[i] - mean[i])
            row[i] += 0.0 if math.isnan(change) else change


def inflate(values: Floats, factor: Floats | float, mean: Floats | None = None) -> None:
    """Multiply deviations (Hamill, equation 36). An element that some member lacks is left alone."""
    _scale_deviations(values, member_mean(values) if mean is None else mean, np.full(values.shape[1], factor, float))


def relax_to_spread(values: Floats, prior: Floats, fraction: Floats | float) -> None:
    """RTPS: move the spread this fraction of the way back to the prior's."""
    mean, spread = moments(values)
    lost = np.divide(moments(prior)[1] - spread, spread, out=np.zeros_like(spread), where=spread > 0)
    inflate(values, 1 + fraction * lost, mean)


def relax_to_perturbations(values: Floats, prior: Floats, fraction: Floats | float) -> None:
    """RTPP: move each deviation this fraction of the way back to the prior's."""
    values += np.nan_to_num(fraction * ((prior - member_mean(prior)) - (values - member_mean(values))))


def clip(values: Floats, lowest: Floats, highest: Floats) -> Indices:
    """Keep values within each element's bounds; return how many members were moved at each."""
    movable = ~np.isnan(values).any(0)
    moved = ((values < lowest) | (values > highest)) & movable
    np.copyto(values, np.clip(values, lowest, highest), where=moved, casting="same_kind")
    return moved.sum(0)
