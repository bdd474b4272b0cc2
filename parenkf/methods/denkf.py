"""The deterministic ensemble Kalman filter (Sakov and Oke 2008)."""

from parenkf.methods.batch import Scaled, gain
from parenkf.methods.transform import Transform


def denkf(observations: Scaled) -> Transform:
    """Return the transform with the Kalman gain K for the mean, and half of it for the deviations.

    S is the scaled H·x′, as (observations, members), and d the scaled innovation. As in Sakov and Oke (2008),

        Δx_n = K (d - S_n / 2)
    """
    return gain(observations.deviations, observations.innovation[:, None] - observations.deviations / 2)
