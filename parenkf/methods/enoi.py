"""Ensemble optimal interpolation (Evensen, appendix B)."""

from parenkf.methods.batch import Scaled, ensemble_gain, gain
from parenkf.methods.option import Fraction, Option
from parenkf.methods.transform import Transform

ALPHA = Option("alpha", Fraction, 1.0)  # the weight of the static covariance


def enoi(observations: Scaled, alpha: float, error_covariance: str, truncation: float) -> Transform:
    """Return the transform that moves every member by one increment, and leaves the deviations alone.

    The members are a static ensemble with the covariance P. This is equation 92 of Evensen (2003):

        Δx = α P Hᵀ (α H P Hᵀ + R)⁻¹ d
    """
    if error_covariance == "exact":
        return gain(observations.deviations, observations.innovation[:, None], alpha)
    return ensemble_gain(observations, observations.innovation[:, None], truncation, alpha)
