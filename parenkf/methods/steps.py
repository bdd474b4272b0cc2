"""The step that a serial method returns for one observation, or for one batch with correlated errors."""

from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats


class Step(NamedTuple):
    """The members x of every element change by  ρ Σ (x·y) w,  where ρ is the taper.

    Both are (rows, members), and all rows are measured on x before any is applied.
    """

    y: Floats
    w: Floats


def regression(prior: Floats, posterior: Floats) -> Step:
    """Return the step that carries an observation's increments to the state by linear regression.

    `prior` and `posterior` are its H·x, as (members,). With no spread there is no step.

        Δx_n = cov(x, h) / var(h) × (posterior_n - prior_n)
    """
    deviations = prior - prior.mean()
    return Step(deviations[None], (posterior - prior)[None] / (deviations @ deviations or np.inf))
