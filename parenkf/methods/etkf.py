"""The ensemble transform Kalman filter, with the symmetric square root (Hunt and others, equations 3 and 5).

Its local form, the LETKF, is the same at each place, on observations whose inverse error variances are tapered.
"""

import numpy as np

from parenkf.methods.batch import Scaled, decomposed
from parenkf.methods.transform import Transform


def etkf(observations: Scaled) -> Transform:
    """Return the transform to the Kalman mean, with the symmetric square root for the deviations.

    S is the scaled H·x′, as (observations, members), and d the scaled innovation. With A = I + SᵀS / (N - 1), equations
    3 and 5 of Hunt and others (2004) are

        mean += x′ A⁻¹ Sᵀ d / (N - 1),   x′ = x′ A^(-1/2)
    """
    root = np.sqrt(observations.deviations.shape[1] - 1)
    patterns, singular, directions = decomposed(observations.deviations / root)
    mean_weights = singular / (1 + singular**2) * (patterns.T @ observations.innovation) / root
    shrink = 1 / np.sqrt(1 + singular**2) - 1
    return Transform(directions, mean_weights[:, None] + shrink[:, None] * directions)
