"""The serial filters in observation space: one block of consecutive observations, in order.

A *stencil point* is a row of members that the sweep keeps up to date until an observation needs it: the
observation's own H·x, or with recomputed priors each grid point of its stencil. These and the
observed values are both measured from the prior mean.
"""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import helper, kernel
from parenkf.kernels.compiler.simd import add_scaled, at, dot
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper, Targets, aim, new_targets, same_weights, weigh
from parenkf.kernels.serial.sampling_error import correction_for
from parenkf.numerics.arrays import Floats, Indices, Mask


class Block(NamedTuple):
    """Consecutive observations, with the members at the points of their stencils."""

    stencil_points: Floats  # (stencil points, members); rows beyond `stencil_places` are carried along with weight 1
    stencil_places: Places
    stencil_start: Indices  # by observation
    stencil_weight: Floats
    places: Places  # by observation, as are the rest
    value: Floats
    variance: Floats
    active: Mask
    correction: Floats  # the table for sampling error, or no rows


class Finished(NamedTuple):
    """A block's rows, as `state_update.Rows` stores them."""

    y: Floats
    z: Floats
    shift: Floats
    scale: Floats


@helper
def pass_on(block: Block, targets: Targets, later: int, y: Floats, w: Floats, before: Floats) -> None:
    """x += ρ (x·y) w for the stencil points from `later`, with x·y taken on `before`."""
    members = len(y)
    for stencil_point in range(later, len(block.stencil_points)):
        weight = targets.weight[stencil_point] if stencil_point < targets.size[0] else 1.0
        if weight > 0 and len(block.correction):
            weight *= correction_for(block.correction, at(before, stencil_point * members), at(y, 0), members)
        if weight > 0:
            gain = weight * dot(at(before, stencil_point * members), at(y, 0), members)
            add_scaled(at(block.stencil_points, stencil_point * members), gain, at(w, 0), members)


@kernel
def finish_block(block: Block, taper: Taper, perturbations: Floats) -> Finished:
    """The EnSRF (Hamill, equations 38 to 40); or, given `perturbations` of the values, the EnKF (Burgers, 13)."""
    count = len(block.value)
    members = block.stencil_points.shape[1]
    y = np.zeros((count, members))
    shift = np.zeros(count)
    scale = np.zeros(count)
    w = np.empty(members)
    z = np.zeros((count, members)) if len(perturbations) else y
    targets = new_targets(len(block.stencil_places.point))
    weighed = -1
    aim(targets, block.stencil_places, 0, len(block.stencil_places.point))
    for j in range(count):
        if not block.active[j]:
            continue
        for stencil_point in range(block.stencil_start[j], block.stencil_start[j + 1]):
            add_scaled(
                at(y, j * members),
                block.stencil_weight[stencil_point],
                at(block.stencil_points, stencil_point * members),
                members,
            )
        mean = 0.0
        for i in range(members):
            mean += y[j, i] / members
        for i in range(members):
            y[j, i] -= mean
        total = dot(at(y, j * members), at(y, j * members), members) / (members - 1) + block.variance[j]
        shift[j] = (block.value[j] - mean) / (total * (members - 1))
        scale[j] = -1 / (total * (members - 1))
        if len(perturbations):
            for i in range(members):
                z[j, i] = y[j, i] - perturbations[j, i]
        else:
            scale[j] /= 1 + math.sqrt(block.variance[j] / total)
        for i in range(members):
            w[i] = shift[j] + scale[j] * z[j, i]
        if weighed < 0 or not same_weights(taper, block.places, j, weighed):
            weigh(targets, taper, block.places, j)
            weighed = j
        pass_on(block, targets, block.stencil_start[j + 1], y[j], w, block.stencil_points)
    return Finished(y, z, shift, scale)


@kernel
def pass_on_step(block: Block, taper: Taper, sources: Indices, y: Floats, w: Floats) -> None:
    """Apply rows that act at once, each from the place of one of `sources`, to the block's later stencil points."""
    targets = new_targets(len(block.stencil_places.point))
    before = block.stencil_points.copy()
    aim(targets, block.stencil_places, 0, len(block.stencil_places.point))
    for row in range(len(sources)):
        weigh(targets, taper, block.places, sources[row])
        pass_on(block, targets, block.stencil_start[sources[-1] + 1], y[row], w[row], before)


@kernel
def weights_between(taper: Taper, sources: Places, places: Places) -> Floats:
    """The taper as a matrix (sources, places)."""
    count = len(places.point)
    targets = new_targets(count)
    weights = np.empty((len(sources.point), count))
    aim(targets, places, 0, count)
    for source in range(len(weights)):
        weigh(targets, taper, sources, source)
        for i in range(count):
            weights[source, i] = targets.weight[i]
    return weights
