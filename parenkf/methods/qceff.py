"""The quantile-conserving filter (Anderson 2022, 2023).

The state and the observations' priors are first taken to probits, each by its own rank histogram, and are taken back
after the last observation. So every value stays within its bounds.
"""

import numpy as np

from parenkf.methods.rank_histogram import RankHistogram
from parenkf.methods.steps import Step, regression
from parenkf.numerics.arrays import Floats

TIED = 1e-12  # probits that are closer have been parted only by round-off


def qceff(probits: Floats, value: float, variance: float, first: RankHistogram) -> Step:
    """Return the rank histogram filter's step on `probits` (members,), as in Anderson (2023).

    `first` is the histogram that this observation's prior had before any observation was assimilated. It takes the
    probits back to H·x, and the increments are then regressed as probits.
    """
    order = np.argsort(probits)
    tied = probits.copy()
    for earlier, later in zip(order[:-1], order[1:], strict=True):
        if probits[later] - probits[earlier] < TIED:
            tied[later] = tied[earlier]
    prior = first.from_probits(tied)
    if prior.min() == prior.max():
        return Step(*np.zeros((2, 1, len(prior))))
    now = RankHistogram(prior, first.lowest, first.highest)
    return regression(now.to_probits(prior), now.to_probits(now.updated(prior, value, variance)))
