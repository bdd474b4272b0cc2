"""The exact and the extended Kalman filter, for systems small enough to hold a covariance (Hamill, section 3)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats

Map = ArrayLike | Callable[[Array], ArrayLike]
LARGEST_STATE = 20_000  # the covariance then takes 3 GiB


def _linearize(mapping: Map, x: Floats, jacobian: Callable[[Array], ArrayLike] | None) -> tuple[Floats, Floats]:
    """The value and the Jacobian at x of a matrix or a function; by central differences if need be."""
    if not callable(mapping):
        matrix = np.atleast_2d(np.asarray(mapping, float))
        return matrix @ x, matrix

    def value(point: Floats) -> Floats:
        return np.atleast_1d(np.asarray(mapping(point.copy()), float))

    if jacobian is not None:
        return value(x), np.atleast_2d(np.asarray(jacobian(x), float))
    steps = np.diag(6e-6 * np.maximum(np.abs(x), 1))
    return value(x), np.column_stack([(value(x + step) - value(x - step)) / (2 * step.sum()) for step in steps])


def _as_covariance(given: ArrayLike, size: int) -> Floats:
    """A matrix, from a matrix, its diagonal, or one variance."""
    matrix = np.asarray(given, float)
    if matrix.shape not in ((), (size,), (size, size)):
        raise InputError(f"a covariance of shape {matrix.shape} does not fit {size} values")
    return matrix if matrix.ndim == 2 else np.eye(size) * matrix


@dataclass(frozen=True, init=False)
class KalmanFilter:
    """A Gaussian estimate. Give matrices for the Kalman filter, and functions for the extended one.

    `mean` is a vector. `covariance`, like any other here, is a matrix, its diagonal, or one variance.

    >>> KalmanFilter([0.0], 1.0).analyze([1.0], [[1.0]], 0.5).covariance.round(4)
    array([[0.3333]])
    """

    mean: Floats
    covariance: Floats

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        mean = np.atleast_1d(np.asarray(mean, float))
        if len(mean) > LARGEST_STATE:
            raise InputError(f"the Kalman filter takes at most {LARGEST_STATE:,} state values; use an ensemble")
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "covariance", _as_covariance(covariance, len(mean)))

    def forecast(
        self, model: Map, error_covariance: ArrayLike = 0.0, *, jacobian: Callable[[Array], ArrayLike] | None = None
    ) -> "KalmanFilter":
        """Return the estimate after one step of the `model` M, whose errors have the `error_covariance` Q.

        `jacobian` gives the derivative of a function M, which is otherwise found numerically. These are equations 15
        and 17 of Hamill (2002):

            x = M x,   P = M P Mᵀ + Q
        """
        mean, m = _linearize(model, self.mean, jacobian)
        return KalmanFilter(mean, m @ self.covariance @ m.T + _as_covariance(error_covariance, len(mean)))

    def analyze(
        self,
        values: ArrayLike,
        operator: Map,
        error_covariance: ArrayLike,
        *,
        jacobian: Callable[[Array], ArrayLike] | None = None,
    ) -> "KalmanFilter":
        """Return the estimate given observed `values`, their `operator` H, and their `error_covariance` R.

        `jacobian` gives the derivative of a function H, which is otherwise found numerically. These are equations 11,
        19 and 20 of Hamill (2002):

            K = P Hᵀ (H P Hᵀ + R)⁻¹,   x += K (values - H x),   P -= K H P
        """
        expected, h = _linearize(operator, self.mean, jacobian)
        cross = h @ self.covariance
        gain = np.linalg.solve(cross @ h.T + _as_covariance(error_covariance, len(expected)), cross).T
        covariance = self.covariance - gain @ cross
        return KalmanFilter(self.mean + gain @ (np.asarray(values, float) - expected), (covariance + covariance.T) / 2)
