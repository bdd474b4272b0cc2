"""The misfit of a calibration, and what it gives cause to warn of.

A misfit is a root mean square of (y - Hx) / error. Each run has one row of the `MISFITS`.
"""

from collections.abc import Sequence

import numpy as np

from parenkf.errors import warn
from parenkf.numerics.arrays import Floats

MISFITS = ("members", "mean", "spread", "withheld_members", "withheld_mean", "withheld_spread")
_RISE = 1.05  # of the misfit; less may be the chance of a stochastic filter
_POOR_FIT = 2.0  # in observation errors
_COLLAPSED = 0.1  # the spread, as a share of the mean's misfit
_SPENT = 0.8  # of the ensemble's degrees of freedom
_WIDE = 1.5  # the spread, in errors. That of a linear model's posterior is always below 1


def misfits_of(miss: Floats, spread: Floats, members: int) -> list[float]:
    """Return the misfit of the members and of their mean, and their spread. The arguments are in errors."""
    if not len(miss):
        return [np.nan] * 3
    square, variance = np.mean(miss**2), np.mean(spread**2)
    return np.sqrt([square + variance * (members - 1) / members, square, variance]).tolist()


def warn_of_a_rise(misfits: Sequence[Sequence[float]], setting: str) -> None:
    """Warn if the last run fits worse than the one before. `setting` is the name of the number of iterations."""
    iteration = len(misfits) - 1
    before, now = misfits[max(iteration - 1, 0)][0], misfits[-1][0]
    if now > _RISE * before:
        warn(
            f"the misfit rose from {before:.3g} to {now:.3g} errors in iteration {iteration}, so the model is far "
            f"from linear over this step; try more {setting}, narrower priors or more members"
        )


def warn_of_the_end(misfits: Sequence[Sequence[float]], count: int, members: int, unknowns: int, setting: str) -> None:
    """Warn if the last run's spread is too wide or too narrow.

    `count` is the number of assimilated observations, and `unknowns` that of the values that no localization helps.
    """
    _, miss, spread, *_ = misfits[-1]
    # The trace of H K, which is the number of independent things that the observations have settled
    settled = spread**2 * count
    if misfits[0][2] == 0:
        warn("all members give the same H(x), so nothing was learnt; does the model use its parameters?")
    elif miss > _POOR_FIT and spread < _COLLAPSED * miss:
        warn(
            f"the ensemble has collapsed: its mean misses the observations by {miss:.3g} errors, and its spread is "
            f"{spread:.2g}; the priors or the errors may be too narrow, the members too few, or the model wrong"
        )
    elif spread > _WIDE:
        warn(
            f"the ensemble has not converged: its spread is still {spread:.3g} errors, so it needs more iterations; "
            f"raise {setting}"
        )
    elif settled > _SPENT * (members - 1) and unknowns >= members:
        warn(
            f"the ensemble has collapsed: the observations have used up {min(settled, members - 1):.0f} of its "
            f"{members - 1} degrees of freedom, so its spread is too small; use more members, or "
            "localization.correlation"
        )
