"""The double ensemble Kalman filter (van Leeuwen, equations 9 and 10)."""

from typing import Annotated

import numpy as np
from msgspec import Meta

from parenkf.methods.option import Option
from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats

GROUPS = Option("groups", Annotated[int, Meta(ge=2, le=256)], 2)


def double_enkf(prior: Floats, value: Floats, variance: float, groups: int) -> Step:
    """Each of the consecutive sub-ensembles takes the gain of all the others. `prior` and `value` are by member."""
    members = len(prior)
    inside = np.arange(members) * groups // members == np.arange(groups)[:, None]
    outside = ~inside
    others = outside.sum(1, keepdims=True)
    deviations = outside * (prior - (outside * prior).sum(1, keepdims=True) / others)
    total = (deviations**2).sum(1, keepdims=True) / (others - 1) + variance
    return Step(deviations, inside * (value - prior) / (total * (others - 1)))
