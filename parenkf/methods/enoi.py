"""Ensemble optimal interpolation (Evensen, appendix B)."""

from parenkf.methods.batch import Scaled, ensemble_gain, gain
from parenkf.methods.transform import Transform


def enoi(seen: Scaled, alpha: float, error_covariance: str, truncation: float) -> Transform:
    """Equation 92. Every member moves by the one increment."""
    if error_covariance == "exact":
        return gain(seen.deviations, seen.innovation[:, None], alpha)
    return ensemble_gain(seen, seen.innovation[:, None], truncation, alpha)
