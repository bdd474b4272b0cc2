"""The rank histogram filter (Anderson 2010)."""

import numpy as np

from parenkf.methods.rank_histogram import RankHistogram
from parenkf.methods.steps import Step, regression
from parenkf.numerics.arrays import Floats


def rhf(prior: Floats, value: float, variance: float) -> Step:
    """Return the step of Bayes' rule on the rank histogram of `prior`, which is h = H·x as (members,).

    Each member keeps its quantile, from the prior's distribution F to the posterior's Fᵃ (Anderson 2010):

        Δh_n = (Fᵃ)⁻¹(F(h_n)) - h_n,   Δx_n = cov(x, h) / var(h) × Δh_n
    """
    if prior.min() == prior.max():
        return Step(*np.zeros((2, 1, len(prior))))
    return regression(prior, RankHistogram(prior).updated(prior, value, variance))
