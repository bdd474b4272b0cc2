"""The ensemble Kalman filter on all observations at once (Evensen, section 4.3)."""

from parenkf.methods.batch import Scaled, ensemble_gain, gain
from parenkf.methods.transform import Transform


def batch_enkf(observations: Scaled, error_covariance: str, truncation: float) -> Transform:
    """Equation 52, with the exact R or with the perturbations' own."""
    if error_covariance == "exact":
        return gain(observations.deviations, observations.member_innovations())
    return ensemble_gain(observations, observations.member_innovations(), truncation)
