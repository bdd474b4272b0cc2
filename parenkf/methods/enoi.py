"""Ensemble optimal interpolation (Evensen, appendix B)."""

from parenkf.methods.batch import Scaled, ensemble_gain, gain
from parenkf.methods.option import Fraction, Option
from parenkf.methods.transform import Transform

ALPHA = Option("alpha", Fraction, 1.0)  # the weight of the static covariance


def enoi(observations: Scaled, alpha: float, error_covariance: str, truncation: float) -> Transform:
    """Equation 92. Every member moves by the one increment."""
    if error_covariance == "exact":
        return gain(observations.deviations, observations.innovation[:, None], alpha)
    return ensemble_gain(observations, observations.innovation[:, None], truncation, alpha)
