"""Errors whose correlation falls as exp(-Δt / τ) with the time between them."""

import numpy as np

from parenkf.numerics.arrays import Floats


def whitened(errors: Floats, times: Floats, correlation_time: float) -> Floats:
    """Return independent errors from `errors` (..., times) of variance 1, at rising `times`.

    w_k = (e_k - r_k e_(k-1)) / √(1 - r_k²), with r_k = exp(-(t_k - t_(k-1)) / τ). This is the inverse of the Cholesky
    factor of their correlation matrix, so it takes time in proportion to their number.
    """
    r = np.exp(-np.diff(times) / correlation_time)
    later = (errors[..., 1:] - r * errors[..., :-1]) / np.sqrt(1 - r**2)
    return np.concatenate([errors[..., :1], later], axis=-1)
