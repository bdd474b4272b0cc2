"""The double ensemble Kalman filter (van Leeuwen, equations 9 and 10)."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from parenkf.methods.option import Option
from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats

GROUPS = Option("groups", Annotated[int, Meta(ge=2, le=256)], 2)


def double_enkf(prior: Floats, value: Floats, variance: float, groups: int) -> Step:
    """Return the step in which each sub-ensemble takes the gain of all the others (van Leeuwen 1999, equations 9 and
    10).

    `prior` is H·x and `value` the perturbed observation, both (members,). The step has a row for each group:

        Δx_n = cov(x, h) / (var(h) + r) × (value_n - h_n),   with cov and var over the members outside n's group
    """
    members = len(prior)
    inside = np.arange(members) * groups // members == np.arange(groups)[:, None]
    outside = ~inside
    others = outside.sum(1, keepdims=True)
    deviations = outside * (prior - (outside * prior).sum(1, keepdims=True) / others)
    total = (deviations**2).sum(1, keepdims=True) / (others - 1) + variance
    return Step(deviations, inside * (value - prior) / (total * (others - 1)))
