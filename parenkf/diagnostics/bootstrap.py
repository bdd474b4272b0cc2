"""How sure a difference between two runs is, when errors that are near in time or place are not independent."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats, Indices

FEWEST_BLOCKS = 5
_MOST_BLOCKS = 2000
_RESAMPLES = 2000
_PLACE_BLOCKS = 32


class Difference(NamedTuple):
    """A score less another, and the 95 % interval of that. The interval is NaN if there are too few blocks."""

    value: float
    low: float
    high: float
    blocks: int


def difference(
    terms: Floats, others: Floats, block: Indices, score: Callable[[Floats], Floats] = lambda mean: mean
) -> Difference:
    """The `score` of the mean of `terms`, less that of the paired `others`. Whole blocks are drawn with replacement."""
    number = np.unique(block, return_inverse=True)[1] % _MOST_BLOCKS
    sums = np.array([np.bincount(number, weights) for weights in (np.ones(len(terms)), terms, others)])
    blocks = sums.shape[1]
    times_drawn = np.random.default_rng(0).multinomial(blocks, np.full(blocks, 1 / blocks), _RESAMPLES)
    count, first, other = sums @ np.vstack([np.ones(blocks), times_drawn]).T
    value, *resampled = score(first / count) - score(other / count)
    low, high = np.percentile(resampled, [2.5, 97.5]) if blocks >= FEWEST_BLOCKS else (np.nan, np.nan)
    return Difference(float(value), float(low), float(high), blocks)


def blocks_of_time(time: Floats) -> Indices:
    """Runs of consecutive times, about as many as each is long."""
    distinct, number = np.unique(time, return_inverse=True)
    return number // max(int(len(distinct) ** 0.5), 1)


def blocks_of_place(x: Floats, y: Floats) -> Indices:
    """Compact groups with about as many places each, by halving the longer side again and again."""
    places, number = np.unique(np.nan_to_num(np.column_stack([x, y])), axis=0, return_inverse=True)
    groups = [np.arange(len(places))]
    while len(groups) < _PLACE_BLOCKS and min(map(len, groups)) > 1:
        ordered = (
            group[np.argsort(places[group, np.ptp(places[group], axis=0).argmax()], kind="stable")] for group in groups
        )
        groups = [half for group in ordered for half in np.array_split(group, 2)]
    block = np.empty(len(places), int)
    for k, group in enumerate(groups):
        block[group] = k
    return block[number.ravel()]
