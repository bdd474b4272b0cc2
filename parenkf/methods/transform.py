"""Updates that recombine the members, alike for every element: Evensen's A·X5."""

from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats


class Transform(NamedTuple):
    """x += (x′ leftᵀ) right for the members x of each element; both are (k, members).

    With few observations this order is the cheaper one (Evensen, section 4.3.3). An empty `left`
    stands for the identity.
    """

    left: Floats
    right: Floats

    @staticmethod
    def dense(increment: Floats) -> "Transform":
        """Build a transform whose `increment` (members, members) is given whole."""
        return Transform(increment[:0], increment)

    def increment(self) -> Floats:
        """X4 = X5 - I."""
        return self.left.T @ self.right if len(self.left) else self.right

    def cheapest(self, dtype: np.dtype) -> "Transform":
        """Return this update in the order with fewer operations, ready for `apply_transform` (Evensen 2003, equations
        66 to 71).
        """
        best = Transform.dense(self.increment()) if 2 * len(self.left) > self.right.shape[1] else self
        return Transform(np.ascontiguousarray(best.left, dtype), np.ascontiguousarray(best.right, dtype))


def random_rotation(members: int, generator: np.random.Generator) -> Transform:
    """A uniformly random orthogonal mixing of the deviations, which keeps their mean and covariance."""
    q, r = np.linalg.qr(generator.standard_normal((members - 1, members - 1)))
    turn = np.zeros((members, members))
    turn[1:, 1:] = q * np.sign(r.diagonal()) - np.eye(members - 1)
    # A reflection swaps the first axis, which `turn` leaves alone, with the direction of the mean.
    normal = np.full(members, members**-0.5)
    normal[0] -= 1
    reflection = np.eye(members) - np.outer(normal, normal * (2 / (normal @ normal)))
    return Transform.dense(reflection @ turn @ reflection)


def subspace_inflation(gram: Floats, fraction: float) -> Transform:
    """Add `fraction` of their mean to the covariance's eigenvalues (Hunt, section 4). `gram` is X′ᵀX′."""
    eigenvalues, vectors = np.linalg.eigh(gram)
    spanned = eigenvalues > 1e-12 * eigenvalues[-1]
    eigenvalues = eigenvalues[spanned]
    vectors = vectors[:, spanned]
    growth = np.sqrt(1 + fraction * eigenvalues.sum() / max(len(eigenvalues), 1) / eigenvalues) - 1
    return Transform.dense((vectors * growth) @ vectors.T)
