"""The errors of the Kalman mean at places that are left out in turn, from one inverse.

With C = H P Hᵀ + R, A = C⁻¹ and the innovations d, the observations B of a place miss the analysis of all the others by

    e_B = (A_BB)⁻¹ (A d)_B,   with the variance (A_BB)⁻¹.
"""

import numpy as np

from parenkf.numerics.arrays import Floats, Indices


def _inverse(covariance: Floats) -> Floats:
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(covariance, lower=True)
    if failed:  # a taper that reaches round the sphere is not quite positive
        return np.asarray(np.linalg.inv(covariance))
    lower = lapack.dpotri(root, lower=True, overwrite_c=True)[0]
    return np.asarray(lower + np.tril(lower, -1).T)


class LeftOut:
    """The `misses` at places that are left out, and their `variance`.

    Each place's observations are a run, from `starts`.
    """

    def __init__(self, covariance: Floats, innovation: Floats, starts: Indices) -> None:
        self._starts = starts
        self._inverse = _inverse(covariance)
        self._weights = self._inverse @ innovation
        sizes = np.diff(starts, append=len(innovation))
        self._blocks = []  # places of one size are solved together
        self.variance = np.empty(len(innovation))
        for size in np.unique(sizes):
            rows = starts[sizes == size, None] + np.arange(size)
            block = np.linalg.inv(self._inverse[rows[:, :, None], rows[:, None, :]])
            self._blocks.append((rows, block))
            self.variance[rows] = np.diagonal(block, axis1=1, axis2=2)
        self.misses = self._within_places(self._weights)

    def _within_places(self, values: Floats) -> Floats:
        found = np.empty(len(values))
        for rows, block in self._blocks:
            found[rows] = np.einsum("pij,pj->pi", block, values[rows])
        return found

    def gradient(self, weight: Floats) -> Floats:
        """The derivative of Σ weight e² by each entry of the covariance."""
        inverse = self._inverse
        adjoint = self._within_places(2 * weight * self.misses)
        by_place = [np.add.reduceat(inverse * vector, self._starts, axis=1) for vector in (self.misses, adjoint)]
        return np.asarray(by_place[0] @ by_place[1].T - np.outer(self._weights, inverse @ adjoint))
