"""Ensemble optimal interpolation (Evensen, appendix B)."""

from parenkf.methods.batch import Scaled, ensemble_gain, gain
from parenkf.methods.transform import Transform


def enoi(observations: Scaled, alpha: float, error_covariance: str, truncation: float) -> Transform:
    """Equation 92. Every member moves by the one increment."""
    if error_covariance == "exact":
        return gain(observations.deviations, observations.innovation[:, None], alpha)
    return ensemble_gain(observations, observations.innovation[:, None], truncation, alpha)
