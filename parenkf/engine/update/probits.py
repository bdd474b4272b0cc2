"""The conversion to probits and back, around the linear update of the quantile-conserving filter."""

import functools

import numpy as np

from parenkf.kernels.serial.rank_histogram import from_probits, to_probits
from parenkf.methods.rank_histogram import probit
from parenkf.numerics.arrays import Floats, Mask

_ROUNDING = 8  # units in the last place, by which interpolating between equal values may miss them


@functools.cache
def _by_half_rank(members: int) -> Floats:
    return probit(np.arange(2 * members + 2) / (2 * members + 2))


class Probits:
    """Members as probits.

    `values` is (elements, members), each element by its rank histogram within `bounds` (2, elements).
    """

    def __init__(self, members: Floats, bounds: Floats, interpolated: bool = False) -> None:
        self.lowest, self.highest = np.ascontiguousarray(bounds)
        self.values = np.array(members, float, order="C")
        if np.isfinite(bounds).any():
            np.clip(self.values, self.lowest[:, None], self.highest[:, None], out=self.values)
            for bound in bounds[:, :, None] if interpolated else ():
                is_on_it = np.abs(self.values - bound) <= _ROUNDING * np.spacing(
                    np.abs(np.nan_to_num(bound, posinf=0, neginf=0))
                )
                np.copyto(self.values, bound, where=is_on_it)
        self.sorted = np.sort(self.values)
        to_probits(self.values, self.sorted, self.lowest, self.highest, _by_half_rank(members.shape[1]))

    def undo(self, changed: Mask) -> Floats:
        """The members that `values` now stand for, where `changed`."""
        from_probits(self.values, self.sorted, self.lowest, self.highest, changed)
        return self.values
