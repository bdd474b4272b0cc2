"""Serial steps that take several rows at once: the double EnKF, and a batch with correlated errors."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.kernels.serial import Block, Finished, pass_on_step, weights_between
from parenkf.kernels.taper import Taper
from parenkf.numerics.arrays import Array


def _priors(block: Block, observations: Array) -> Array:
    stencils = (slice(block.probe_start[j], block.probe_start[j + 1]) for j in observations)
    return np.array([block.probe_weight[stencil] @ block.probes[stencil] for stencil in stencils])


def _as_finished(y: Array, w: Array) -> Finished:
    return Finished(y, w, np.zeros(len(y)), np.ones(len(y)))


def sub_ensembles(members: int, groups: int) -> Array:
    """(groups, members): whether a member belongs to each of the consecutive sub-ensembles."""
    return np.arange(members) * groups // members == np.arange(groups)[:, None]


def finish_double(block: Block, taper: Taper, perturbations: Array, inside: Array) -> Finished:
    """Each sub-ensemble is updated with the gain of all the others (van Leeuwen, equations 9 and 10)."""
    groups, members = inside.shape
    y, w = np.zeros((2, len(block.value), groups, members))
    outside = ~inside
    others = outside.sum(1, keepdims=True)
    for j in np.flatnonzero(block.active):
        (prior,) = _priors(block, np.array([j]))
        y[j] = outside * (prior - (outside * prior).sum(1, keepdims=True) / others)
        total = (y[j] ** 2).sum(1, keepdims=True) / (others - 1) + block.variance[j]
        w[j] = inside * (block.value[j] + perturbations[j] - prior) / (total * (others - 1))
        pass_on_step(block, taper, np.full(groups, j), y[j], w[j])
    return _as_finished(y.reshape(-1, members), w.reshape(-1, members))


def finish_batches(
    block: Block, taper: Taper, perturbations: Array, batches: Mapping[Any, tuple[Array, Array]]
) -> Finished:
    """Hamill's equation 35 for each batch, given by its first observation as (observations, correlations).

    Without perturbations the deviations take the reduced gain of which equation 40 is the scalar case:
    P Hᵀ L⁻ᵀ (L + √R)⁻¹, where L Lᵀ = H P Hᵀ + R.
    """
    members = block.probes.shape[1]
    y, w = np.zeros((2, len(block.value), members))
    waiting = block.active.copy()
    for first in np.flatnonzero(block.active):
        if not waiting[first]:
            continue
        batch, correlation = batches.get(first, (np.array([first]), np.ones((1, 1))))
        waiting[batch] = False
        prior, sd = _priors(block, batch), np.sqrt(block.variance[batch])[:, None]
        y[batch] = prior - prior.mean(1, keepdims=True)
        scaled, miss = y[batch] / sd, (block.value[batch] - prior.mean(1))[:, None] / sd
        overlap = weights_between(taper, block.places.take(batch), block.probe_places.take(batch))
        total = np.minimum(overlap, overlap.T) * (scaled @ scaled.T) / (members - 1) + correlation
        error_root = np.linalg.cholesky(correlation)
        if len(perturbations):
            pull = np.linalg.solve(total, miss + error_root @ (perturbations[batch] / sd) - scaled)
        else:
            root = np.linalg.cholesky(total)
            pull = np.linalg.solve(total, miss) - np.linalg.solve(root.T, np.linalg.solve(root + error_root, scaled))
        w[batch] = pull / (sd * (members - 1))
        pass_on_step(block, taper, batch, y[batch], w[batch])
    return _as_finished(y, w)
