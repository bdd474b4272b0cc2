"""methods/rank_histogram.py, compiled. A histogram is its sorted members, their standard deviation, and its bounds."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import helper, inlined, kernel
from parenkf.methods.rank_histogram import NEARLY_ALL
from parenkf.numerics.arrays import Floats, Mask


class Histogram(NamedTuple):
    """The rank histogram of one value's members."""

    sorted: Floats
    sd: float
    lowest: float
    highest: float


@inlined
def normal(z: float) -> float:
    """The standard normal distribution function, Φ."""
    return math.erfc(-z / math.sqrt(2)) / 2


@helper
def probit(quantile: float) -> float:
    """Halley's method, from a rational first guess. Compiled code that is kept on disk cannot call scipy's."""
    tail = max(min(quantile, 1 - quantile), 1e-300)
    t = math.sqrt(-2 * math.log(tail))
    z = (2.30753 + 0.27061 * t) / (1 + t * (0.99229 + 0.04481 * t)) - t
    for _ in range(2 if z > -6 else 4):
        miss = (normal(z) - tail) * math.sqrt(2 * math.pi) * math.exp(z * z / 2)
        z -= miss / (1 + z * miss / 2)
    return z if quantile < 0.5 else -z


@helper
def sd_of(members: Floats) -> float:
    """The standard deviation, with the divisor N - 1."""
    mean = 0.0
    squares = 0.0
    for value in members:
        mean += value / len(members)
    for value in members:
        squares += (value - mean) ** 2
    return math.sqrt(squares / (len(members) - 1))


@inlined
def _count_below(values: Floats, value: float) -> int:
    first = 0
    count = len(values)
    while count > 1:
        half = count >> 1
        first += half * (values[np.uint64(first + half - 1)] < value)
        count -= half
    return first + (values[np.uint64(first)] < value)


@helper
def _tail(histogram: Histogram, gap: float, given: float, to_share: bool) -> float:
    """The share of a tail beyond a `given` distance from its member; or the reverse."""
    delta = 1 / (len(histogram.sorted) + 1)
    edge = probit(delta)
    cut = normal(edge - gap / histogram.sd)
    if cut > NEARLY_ALL * delta:
        return 1 - given / gap if to_share else (1 - given) * gap
    if to_share:
        return (normal(edge - given / histogram.sd) - cut) / (delta - cut)
    return histogram.sd * (edge - probit(cut + given * (delta - cut)))


@inlined
def half_rank(histogram: Histogram, value: float) -> int:
    """The quantile of a member, in steps of δ / 2; or 0, if no member has this value."""
    h = histogram.sorted
    below = _count_below(histogram.sorted, value)
    equal = 0
    while below + equal < len(h) and h[below + equal] == value:
        equal += 1
    if not equal or value == histogram.lowest:
        return equal
    return 2 * len(h) + 2 - equal if value == histogram.highest else 2 * below + equal + 1


@helper
def quantile_of(histogram: Histogram, value: float) -> float:
    """Return the quantile F(value), as `RankHistogram.quantile` does."""
    h = histogram.sorted
    delta = 1 / (len(histogram.sorted) + 1)
    steps = half_rank(histogram, value)
    below = _count_below(histogram.sorted, value)
    if steps:
        return steps * delta / 2
    if below == 0:
        return delta * _tail(histogram, h[0] - histogram.lowest, h[0] - value, True)
    if below == len(h):
        return 1 - delta * _tail(histogram, histogram.highest - h[-1], value - h[-1], True)
    return (below + (value - h[below - 1]) / (h[below] - h[below - 1])) * delta


@helper
def _in_tail(histogram: Histogram, share: float, is_upper: bool) -> float:
    h = histogram.sorted
    if is_upper:
        return min(h[-1] + _tail(histogram, histogram.highest - h[-1], share, False), histogram.highest)
    return max(h[0] - _tail(histogram, h[0] - histogram.lowest, share, False), histogram.lowest)


@helper
def value_at(histogram: Histogram, quantile: float, cumulative: Floats) -> float:
    """Return the value at a quantile, as `RankHistogram.value` does."""
    h = histogram.sorted
    if quantile < cumulative[0]:
        return _in_tail(histogram, quantile / cumulative[0], False)
    if quantile >= cumulative[-1]:
        return _in_tail(histogram, (1 - quantile) / (1 - cumulative[-1]), True)
    i = _count_below(cumulative, quantile)
    while cumulative[i] <= quantile:
        i += 1
    return min(
        h[i - 1] + (quantile - cumulative[i - 1]) / (cumulative[i] - cumulative[i - 1]) * (h[i] - h[i - 1]), h[i]
    )


@inlined
def from_probit(histogram: Histogram, z: float) -> float:
    """The value whose quantile is Φ(z)."""
    h = histogram.sorted
    rank = normal(z) * (len(h) + 1)
    if not 1 <= rank < len(h):
        return _in_tail(histogram, normal(-abs(z)) * (len(h) + 1), z > 0) if math.isfinite(z) else z
    i = np.uint64(rank)
    return min(h[i - np.uint64(1)] + (rank - i) * (h[i] - h[i - np.uint64(1)]), h[i])


@kernel
def to_probits(values: Floats, ordered: Floats, lowest: Floats, highest: Floats, by_half_rank: Floats) -> None:
    """Convert `values` (elements, members) to probits in place.

    An element whose members are all equal, or partly missing, becomes 0.
    """
    for element in range(len(values)):
        row = values[element]
        histogram = Histogram(ordered[element], 0.0, lowest[element], highest[element])
        varies = histogram.sorted[0] < histogram.sorted[-1]
        for member in range(len(row)):
            row[member] = by_half_rank[half_rank(histogram, row[member])] if varies else 0.0


@kernel
def from_probits(values: Floats, ordered: Floats, lowest: Floats, highest: Floats, changed: Mask) -> None:
    """Convert probits back to values, where `changed` is set.

    Clear `changed` for elements that were not transformed.
    """
    for element in range(len(values)):
        changed[element] &= ordered[element, 0] < ordered[element, -1]
        if changed[element]:
            row = values[element]
            histogram = Histogram(ordered[element], sd_of(ordered[element]), lowest[element], highest[element])
            for member in range(len(row)):
                row[member] = from_probit(histogram, row[member])
