"""The gain form of the ETKF, for the vertical localization in model space."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.kernels.local.letkf import inverse_root_rules
from parenkf.numerics.arrays import Floats

_BLOCK = 64  # for LAPACK's room to work


@kernel
def _add_solution(diagonal: Floats, beside: Floats, shift: float, weight: float, x: Floats, total: Floats) -> None:
    """total += weight (T + shift)⁻¹ x, for a tridiagonal T that is positive definite."""
    size, count = x.shape
    pivots = np.empty(size)
    solved = np.empty((size, count))
    for k in range(size):
        pivots[k] = 1 / (diagonal[k] + shift - (beside[k - 1] ** 2 * pivots[k - 1] if k else 0.0))
        factor = beside[k - 1] * pivots[k] if k else 0.0
        before = solved[k - 1] if k else x[0]
        for i in range(count):
            solved[k, i] = x[k, i] * pivots[k] - factor * before[i]
    for k in range(size - 1, -1, -1):
        factor = beside[k] * pivots[k] if k + 1 < size else 0.0
        after = solved[k + 1] if k + 1 < size else x[0]
        for i in range(count):
            solved[k, i] -= factor * after[i]
            total[k, i] += weight * solved[k, i]


def square_root_gain_by_poles(matrix: Floats, columns: Floats) -> Floats:
    """A faster copy of `methods.model_space.square_root_gain`, with no eigenvectors.

    Where x^(-1/2) = Σ c / (x + s), also 1 / (x + √x) = Σ c / ((1 + s) (x + s)).
    """
    from scipy.linalg import lapack

    size, count = columns.shape
    reflections, diagonal, beside, scales, _ = lapack.dsytrd(matrix.T, lwork=_BLOCK * size, overwrite_a=True)
    # With the upper triangle the reflections are those of a QL factorization, which is a QR read backwards.
    backwards = np.asfortranarray(reflections[-2::-1, :0:-1])

    def reflected(x: Floats, way: str) -> Floats:
        found = np.array(x, order="C")
        if size > 1:
            found[-2::-1] = lapack.dormqr("L", way, backwards, scales[::-1], x[-2::-1], _BLOCK * (count + _BLOCK + 1))[
                0
            ]
        return found

    turned = reflected(columns, "T")
    top = max(2.0, (diagonal + np.abs(np.append(beside, 0)) + np.abs(np.append(0, beside))).max())  # by Gershgorin
    rules = inverse_root_rules()
    mean = np.zeros((size, 1))
    _add_solution(diagonal, beside, 0.0, 1.0, np.ascontiguousarray(turned[:, -1:]), mean)
    deviations = np.ascontiguousarray(turned[:, :-1])
    total = np.repeat(mean, count - 1, axis=1)
    for shift, weight in rules[min(math.ceil(math.log2(top)), len(rules)) - 1].tolist():
        if weight:
            _add_solution(diagonal, beside, shift, -weight / (1 + shift), deviations, total)
    return reflected(total, "N")
