"""A block of the sweep by a method's plain equations, whose steps may take several rows at once."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from parenkf.kernels.search.taper import Taper
from parenkf.kernels.serial.block import Block, Finished, pass_on_step, weights_between
from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Array, Floats, Indices


class SerialMethod(NamedTuple):
    """A method's equations, for the observations of one block."""

    of_observation: Callable[[int], Callable[..., Step]]  # by its place in the block
    of_batch: Callable[..., Step] | None
    in_own_units: Callable[[slice], Floats]  # some of the block's stencil points, as H takes them


def _priors(block: Block, method: SerialMethod, observations: Indices) -> Floats:
    stencils = (slice(block.stencil_start[j], block.stencil_start[j + 1]) for j in observations)
    return np.array([block.stencil_weight[stencil] @ method.in_own_units(stencil) for stencil in stencils])


def _batch_step(
    method: SerialMethod,
    block: Block,
    taper: Taper,
    perturbations: Floats,
    batch: Indices,
    correlation: Floats,
) -> Step:
    between = weights_between(taper, block.places.take(batch), block.stencil_places.take(batch))
    assert method.of_batch
    return method.of_batch(
        _priors(block, method, batch),
        block.value[batch],
        np.sqrt(block.variance[batch]),
        correlation=correlation,
        taper=np.minimum(between, between.T),
        perturbations=perturbations[batch] if len(perturbations) else None,
    )


def finish_steps(
    block: Block,
    taper: Taper,
    perturbations: Floats,
    method: SerialMethod,
    width: int,
    batches: Mapping[Any, tuple[Array, Array]],
) -> Finished:
    """Finish a block's observations in order, each of which gives `width` rows.

    `batches` are (observations, correlations), by their first observation.
    """
    members = block.stencil_points.shape[1]
    y, w = np.zeros((2, len(block.value), width, members))
    waiting = block.active.copy()
    for first in np.flatnonzero(block.active).tolist():
        if not waiting[first]:
            continue
        if first in batches:
            sources, correlation = batches[first]
            step = _batch_step(method, block, taper, perturbations, sources, correlation)
            y[sources, 0], w[sources, 0] = step
        else:
            sources = np.full(width, first)
            value = block.value[first] + (perturbations[first] if len(perturbations) else 0)
            step = method.of_observation(first)(_priors(block, method, sources[:1])[0], value, block.variance[first])
            y[first], w[first] = step
        waiting[sources] = False
        pass_on_step(block, taper, sources, step.y, np.ascontiguousarray(step.w))
    count = len(y) * width
    return Finished(y.reshape(count, members), w.reshape(count, members), np.zeros(count), np.ones(count))
