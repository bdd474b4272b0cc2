"""The rank histogram filter (Anderson 2010)."""

import numpy as np

from parenkf.methods.rank_histogram import RankHistogram
from parenkf.methods.steps import Step, regression
from parenkf.numerics.arrays import Floats


def rhf(prior: Floats, value: float, variance: float) -> Step:
    """Bayes' rule on the rank histogram of `prior`, H·x by member; then a linear regression of the increments."""
    if prior.min() == prior.max():
        return Step(*np.zeros((2, 1, len(prior))))
    return regression(prior, RankHistogram(prior).updated(prior, value, variance))
