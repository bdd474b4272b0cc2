"""The algebra that the methods share which take all observations at once, each as a transform of the members.

Observations come divided by their error's standard deviation, which also puts mixed types on one
scale for the truncated SVD (Evensen, section 4.3.2).
"""

from typing import NamedTuple

import numpy as np

from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Floats, Indices


class Scaled(NamedTuple):
    """Observations in units of their errors' standard deviations."""

    deviations: Floats  # (observations, members): H·x′
    innovation: Floats  # (observations,)
    perturbations: Floats  # (observations, members), or no columns
    errors: Floats  # the perturbations as a sample of R, which a taper leaves alone

    def tapered(self, rows: Indices, weight: Floats) -> "Scaled":
        """Return some observations, with each inverse error variance multiplied by its weight."""
        root = np.sqrt(weight)
        errors = self.errors[rows]
        return Scaled(
            self.deviations[rows] * root[:, None], self.innovation[rows] * root, errors * root[:, None], errors
        )

    def member_innovations(self) -> Floats:
        """Return each member's innovations d + ε - S, as (observations, members). This is D′ of Evensen (2003)."""
        return self.innovation[:, None] + self.perturbations - self.deviations


class LocalForm(NamedTuple):
    """A method whose new deviations are (identity + inverse A⁻¹ + inverse_root A^(-1/2)) x′, for the kernels.

    A is I + SᵀS / (N - 1). The mean takes the Kalman gain, and so does any perturbation of the observations.
    """

    identity: float = 0.0
    inverse: float = 0.0
    inverse_root: float = 0.0


def decomposed(deviations: Floats) -> tuple[Floats, Floats, Floats]:
    """The SVD of S, with 0 for the singular values that are round-off. Unlike SᵀS, it serves for any small errors."""
    patterns, singular, directions = np.linalg.svd(np.asarray(deviations, float), full_matrices=False)
    round_off = 4 * np.finfo(float).eps * max(deviations.shape) * singular.max(initial=0)
    return patterns, np.where(singular > round_off, singular, 0), directions


def gain(deviations: Floats, innovations: Floats, weight: float = 1.0) -> Transform:
    """Return the transform Sᵀ (S Sᵀ + (N - 1) I / weight)⁻¹ D, which applies the Kalman gain.

    The `deviations` S are (observations, members). The `innovations` D have that shape too, or one column for all
    members.
    """
    members = deviations.shape[1]
    patterns, singular, directions = decomposed(deviations)
    right = (singular / (singular**2 + (members - 1) / weight))[:, None] * (patterns.T @ innovations)
    return Transform(directions, np.broadcast_to(right, directions.shape))


def ensemble_gain(observations: Scaled, innovations: Floats, truncation: float, weight: float = 1.0) -> Transform:
    """Return the gain with R from the perturbations Υ (Evensen 2003, equations 59 to 66 and 93).

    The pseudo-inverse comes from the leading singular vectors of √α S + Υ, which keep the share `truncation` of the
    variance. The `innovations` are (observations, members), or one column for all members.
    """
    vectors, singular, _ = np.linalg.svd(
        np.sqrt(weight) * observations.deviations + observations.errors, full_matrices=False
    )
    variance = singular**2
    kept = (np.cumsum(variance) - variance < truncation * variance.sum()) & (singular > 1e-10 * singular[0])
    kept[0] = True
    basis = vectors[:, kept].T / np.maximum(singular[kept, None], 1e-150)
    left = weight * basis @ observations.deviations
    return Transform(left, np.broadcast_to(basis @ innovations, left.shape))


def compress(stack: Floats) -> Floats:
    """Reduce `stack` to at most as many rows as it has columns, with no effect on any method here.

    The methods do not change when the observations are rotated, so the triangular factor of the
    columns [S, d, Υ] stands for any number of them. The cost is linear in that number.
    """
    return np.asarray(np.linalg.qr(stack, mode="r")) if len(stack) > stack.shape[1] else stack


def unstack(stack: Floats, members: int) -> Scaled:
    """Split the columns [H·x′, innovation, perturbations] of an array (observations, columns)."""
    perturbations = stack[:, members + 1 :]
    return Scaled(stack[:, :members], stack[:, members], perturbations, perturbations)
