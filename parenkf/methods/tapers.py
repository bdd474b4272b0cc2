"""The weight of an observation at a distance. kernels/search/taper.py has faster copies."""

import numpy as np

from parenkf.numerics.arrays import Floats


def gaspari_cohn(distance: Floats, cutoff: float) -> Floats:
    """Return the weight at each `distance`, by equation 4.10 of Gaspari and Cohn (1999).

    Their half-width c is half of the `cutoff`, so the weight falls from 1 to 0 at the cutoff.
    """
    r = np.minimum(2 * distance / cutoff, 2)
    near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
    far = (2 - r) ** 4 * (2 * r**2 + 4 * r - 1) / (24 * np.maximum(r, 1))  # their second line, in factors
    return np.where(r <= 1, near, far)


def boxcar(distance: Floats, cutoff: float) -> Floats:
    """Full weight within the `cutoff`, and none from there on."""
    return np.where(distance < cutoff, 1.0, 0.0)
