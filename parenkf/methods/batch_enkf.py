"""The ensemble Kalman filter on all observations at once (Evensen, section 4.3)."""

from typing import Literal

from parenkf.methods.batch import Scaled, ensemble_gain, gain
from parenkf.methods.option import Fraction, Option
from parenkf.methods.transform import Transform

ERROR_COVARIANCE = Option(
    "error_covariance",
    Literal["exact", "ensemble"],
    "exact",
    conflict=lambda settings: (
        None if settings.perturb else "it is that of the perturbations, and filter.perturb is off"
    ),
)
TRUNCATION = Option(
    "truncation",
    Fraction,
    0.999,
    idle=lambda settings: "filter.error_covariance is 'exact'" if settings.error_covariance == "exact" else None,
)


def batch_enkf(observations: Scaled, error_covariance: str, truncation: float) -> Transform:
    """Return the transform in which each member takes the Kalman gain K to perturbed observations.

    S is the scaled H·x′ and ε the perturbations, both (observations, members). R is the exact one, or else the sample
    covariance of ε. This is equation 52 of Evensen (2003):

        Δx_n = K (d + ε_n - S_n)
    """
    if error_covariance == "exact":
        return gain(observations.deviations, observations.member_innovations())
    return ensemble_gain(observations, observations.member_innovations(), truncation)
