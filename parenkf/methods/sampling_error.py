"""Sampling error correction (Anderson 2012): regressions are shrunk by how much of them a sample of N makes up."""

import functools

import numpy as np

from parenkf.numerics.arrays import Floats

BINS = 200
FEWEST_MEMBERS = 4
NEGLIGIBLE = 0.001  # a correlation


@functools.cache
def correction_table(members: int) -> Floats:
    """Return a table (BINS + 2, 3) of a sample correlation c, the expected true one E, and the factor α.

    Its rows are for c = -1, for each bin, and for c = 1.

    The true correlation τ is uniform beforehand. The ratio R of the two sample standard deviations is integrated out
    of the Wishart density in closed form, so that a quadrature takes the place of DART's random draws.
    """
    from scipy.special import hyp2f1

    n = members - 1
    centres = (np.arange(BINS) + 0.5) * 2 / BINS - 1
    nodes, weights = np.polynomial.legendre.leggauss(8)
    c = (centres[:, None] + nodes / BINS)[..., None]
    tau = np.tanh(np.arctanh(c) + np.arange(-12, 12.125, 0.25) / np.sqrt(n))
    p = tau * c
    j0, j1, j2 = (hyp2f1(0.5, 0.5, n - k + 0.5, (1 + p) / 2) for k in range(3))
    log_density = (n / 2 + 1) * np.log1p(-(tau**2)) + (n - 3) / 2 * np.log1p(-(c**2)) + (0.5 - n) * np.log1p(-p)
    density = weights[:, None] * j0 * np.exp(log_density - log_density.max((1, 2), keepdims=True))
    k1 = (1 - p) * (n - 0.5) / (n - 1) * j1 / j0
    k2 = (1 - p) ** 2 * (n - 0.5) * (n - 1.5) / ((n - 1) * (n - 2)) * j2 / j0
    ratio, ratio2 = k1 + p, 2 * (k2 + 2 * p * k1 + p**2) - 1
    expected, m1, m2 = ((density * f).sum((1, 2)) / density.sum((1, 2)) for f in (tau, tau * ratio, tau**2 * ratio2))
    alpha = m1**2 / (m1**2 + (1 + 1 / members) * (m2 - m1**2))
    return np.vstack([[-1.0, -1.0, 1.0], np.column_stack([centres, expected, alpha]), [1.0, 1.0, 1.0]])


def correction(correlation: Floats, members: int) -> Floats:
    """The factor on a regression that has this sample correlation."""
    at, expected, alpha = correction_table(members).T
    matters = np.abs(correlation) > NEGLIGIBLE
    share = np.interp(correlation, at, expected) / np.where(matters, correlation, np.inf)
    return np.interp(correlation, at, alpha) * np.clip(share, 0, 1)
