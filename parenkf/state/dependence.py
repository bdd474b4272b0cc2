"""The rules by which a dependent variable follows others. Each keeps what the model itself had between them.

A rule is given the variable before the change, and those that it follows before and after it. All are
(members, times, planes, columns). It returns the variable's change.
"""

from collections.abc import Callable, Sequence

import numpy as np

from parenkf.config.tables import Dependent
from parenkf.numerics.arrays import Floats
from parenkf.state.bounds import column_sums

Rule = Callable[[Floats, Sequence[Floats], Sequence[Floats], Dependent], Floats]

_VAPOUR_OVER_DRY_AIR = 461.6 / 287.0  # their gas constants, as WRF has them


def _increment(follower: Floats, before: Sequence[Floats], after: Sequence[Floats], settings: Dependent) -> Floats:
    return after[0] - before[0]


def _sum(follower: Floats, before: Sequence[Floats], after: Sequence[Floats], settings: Dependent) -> Floats:
    return column_sums(after[0] - before[0])


def _ratio(follower: Floats, before: Sequence[Floats], after: Sequence[Floats], settings: Dependent) -> Floats:
    """What was 0 stays 0, so a member gets nothing in a layer that it lacks."""
    growth = np.divide(
        np.maximum(after[0], 0) - before[0], before[0], out=np.zeros(after[0].shape), where=before[0] > 0
    )
    return follower * growth


def _moist_theta(follower: Floats, before: Sequence[Floats], after: Sequence[Floats], settings: Dependent) -> Floats:
    def moist(theta: Floats, mixing_ratio: Floats) -> Floats:
        return (theta + settings.offset) * (1 + _VAPOUR_OVER_DRY_AIR * mixing_ratio)

    return moist(*after) - moist(*before)


def depth_mean(change: Floats, thickness: Floats) -> Floats:
    """Return the mean of a `change` (levels, columns) over the layers that have values, weighted by `thickness`."""
    total = column_sums(np.where(np.isnan(change), 0, thickness))
    return np.divide(column_sums(change * thickness), total, out=np.zeros(total.shape), where=total > 0)


RULES: dict[str, Rule] = {"increment": _increment, "sum": _sum, "ratio": _ratio, "moist-theta": _moist_theta}
