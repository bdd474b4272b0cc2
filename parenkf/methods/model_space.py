"""Localization in model space (Bishop, Whitaker and Lei 2017).

The covariance is that of the members' deviations times each vertical mode. Z is H of those, Y that of the members' own
deviations, and d the innovation, all over the errors. With G = I + Z Zᵀ, member n moves by the modulated deviations
times

    Zᵀ G⁻¹ d - Zᵀ f(G) y_n

where f is the method's reduced gain. That is A⁻¹ Zᵀ d - f(A) Zᵀ y_n with A = I + Zᵀ Z, so either space will do.
"""

from collections.abc import Callable

import numpy as np

from parenkf.numerics.arrays import Floats

# (the lower triangle of a symmetric M, which may be overwritten; the columns [Y, d]) -> M⁻¹ d - f(M) Y
ReducedGain = Callable[[Floats, Floats], Floats]


def leading_modes(correlation: Floats, wanted: float) -> tuple[Floats, float]:
    """Return the leading modes as (levels, modes), with rows of length 1; and the share of the variance that they keep.

    `wanted` is their number; or, below 1, the least share.
    """
    variance, vectors = np.linalg.eigh(correlation)
    variance, vectors = np.maximum(variance[::-1], 0), vectors[:, ::-1]
    kept = np.cumsum(variance) / variance.sum()
    count = min(int(wanted) if wanted >= 1 else int(np.searchsorted(kept, wanted)) + 1, len(variance))
    modes = vectors[:, :count] * np.sqrt(variance[:count])
    length = np.linalg.norm(modes, axis=1, keepdims=True)
    return np.divide(modes, length, out=np.zeros_like(modes), where=length > 1e-8), float(kept[count - 1])


def half_gain(matrix: Floats, columns: Floats) -> Floats:
    """Return M⁻¹ d - f(M) Y for the DEnKF, whose f(M) is M⁻¹ / 2. `columns` are [Y, d]."""
    from scipy.linalg import lapack

    solved = lapack.dposv(matrix.T, columns[:, -1:] - columns[:, :-1] / 2, overwrite_a=True, overwrite_b=True)[1]
    return np.asarray(solved)


def square_root_gain(matrix: Floats, columns: Floats) -> Floats:
    """Return M⁻¹ d - f(M) Y for the gain form of the ETKF, whose f(M) is (M + M^½)⁻¹. `columns` are [Y, d]."""
    values, vectors = np.linalg.eigh(matrix)
    values = np.maximum(values, 1)[:, None]
    turned = vectors.T @ columns
    return np.asarray(vectors @ (turned[:, -1:] / values - turned[:, :-1] / (values + np.sqrt(values))))
