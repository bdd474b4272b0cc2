"""The deterministic ensemble Kalman filter (Sakov and Oke 2008)."""

from parenkf.methods.batch import Scaled, gain
from parenkf.methods.transform import Transform


def denkf(observations: Scaled) -> Transform:
    """The Kalman gain for the mean, and half of it for the deviations."""
    return gain(observations.deviations, observations.innovation[:, None] - observations.deviations / 2)
