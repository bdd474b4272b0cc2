"""The serial ensemble Kalman filter with perturbed observations (Burgers and others, equation 13)."""

from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats


def enkf(prior: Floats, value: Floats, variance: float) -> Step:
    """Return the step in which each member takes the Kalman gain to a perturbed observation.

    `prior` is h = H·x and `value` the perturbed observation, both (members,). `variance` is r. The step is equation 13
    of Burgers and others (1998):

        Δx_n = cov(x, h) / (var(h) + r) × (value_n - h_n)
    """
    deviations = prior - prior.mean()
    total = deviations.var(ddof=1) + variance
    return Step(deviations[None], (value - prior)[None] / (total * (len(prior) - 1)))
