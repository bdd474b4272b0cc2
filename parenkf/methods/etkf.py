"""The ensemble transform Kalman filter, with the symmetric square root (Hunt and others, equations 3 and 5).

Its local form, the LETKF, is the same at each place, on observations whose inverse error variances are tapered.
"""

import numpy as np

from parenkf.methods.batch import Scaled
from parenkf.methods.transform import Transform


def etkf(observations: Scaled) -> Transform:
    """The Kalman mean, and deviations times the symmetric root of (I + SᵀS / (N - 1))⁻¹."""
    count, members = observations.deviations.shape
    s = observations.deviations / np.sqrt(members - 1)
    few = count < members
    squares, vectors = np.linalg.eigh(s @ s.T if few else s.T @ s)
    squares = np.maximum(squares, 0)
    root = np.sqrt(1 + squares)
    if few:
        directions = vectors.T @ s
        pull = vectors.T @ observations.innovation
        shrink = -1 / (root * (1 + root))
    else:
        directions = vectors.T
        pull = vectors.T @ (s.T @ observations.innovation)
        shrink = 1 / root - 1
    mean_weights = pull / (1 + squares) / np.sqrt(members - 1)
    return Transform(directions, mean_weights[:, None] + shrink[:, None] * directions)
