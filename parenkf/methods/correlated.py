"""The serial step for a batch of observations with correlated errors (Hamill 2002, equation 35)."""

import numpy as np

from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats


def correlated_step(
    prior: Floats, value: Floats, error_sd: Floats, *, correlation: Floats, taper: Floats, perturbations: Floats | None
) -> Step:
    """Return the step for one batch.

    `prior` and the independent `perturbations` are (batch, members); `taper` is between the batch's own places.

    Without perturbations the deviations take the reduced gain of which equation 40 is the scalar case:
    P Hᵀ L⁻ᵀ (L + √R)⁻¹, where L Lᵀ = H P Hᵀ + R.
    """
    members = prior.shape[1]
    sd = error_sd[:, None]
    deviations = prior - prior.mean(1, keepdims=True)
    scaled = deviations / sd
    innovation = (value - prior.mean(1))[:, None] / sd
    total = taper * (scaled @ scaled.T) / (members - 1) + correlation
    error_root = np.linalg.cholesky(correlation)
    if perturbations is not None:
        pull = np.linalg.solve(total, innovation + error_root @ (perturbations / sd) - scaled)
    else:
        root = np.linalg.cholesky(total)
        pull = np.linalg.solve(total, innovation) - np.linalg.solve(root.T, np.linalg.solve(root + error_root, scaled))
    return Step(deviations, pull / (sd * (members - 1)))
