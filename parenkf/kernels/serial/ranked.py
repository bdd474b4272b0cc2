"""A block of the sweep by rank histograms: methods/rhf.py and methods/qceff.py, compiled."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import helper, kernel
from parenkf.kernels.compiler.simd import add_scaled, at
from parenkf.kernels.search.taper import Taper, aim, new_targets, same_weights, weigh
from parenkf.kernels.serial.block import Block, Finished, pass_on
from parenkf.kernels.serial.rank_histogram import Histogram, from_probit, normal, probit, quantile_of, sd_of, value_at
from parenkf.methods.qceff import TIED
from parenkf.numerics.arrays import Floats, Indices


@helper
def _rank(values: Floats, order: Indices) -> None:
    """Shell's sort, which compiles in a fraction of the time of Numba's own."""
    for i in range(len(order)):
        order[i] = i
    gap = len(order)
    while gap > 1:
        gap = gap * 5 // 16 + 1
        for i in range(gap, len(order)):
            moving = order[i]
            j = i
            while j >= gap and values[order[j - gap]] > values[moving]:
                order[j] = order[j - gap]
                j = j - gap
            order[j] = moving


@helper
def _weigh_gaps(histogram: Histogram, value: float, variance: float, cumulative: Floats) -> None:
    h = histogram.sorted
    sd = math.sqrt(variance)
    nearest = math.inf
    for member in h:
        nearest = min(nearest, (member - value) ** 2)
    is_bounded = histogram.lowest > -math.inf or histogram.highest < math.inf
    total = 0.0
    before = 0.0
    for i in range(len(h)):
        likelihood = math.exp((nearest - (h[i] - value) ** 2) / (2 * variance))
        if is_bounded:
            likelihood /= normal((histogram.highest - h[i]) / sd) - normal((histogram.lowest - h[i]) / sd)
        total += (before + likelihood) / 2 if i else likelihood
        cumulative[i] = total
        before = likelihood
    for i in range(len(h)):
        cumulative[i] /= total + before


@helper
def _recover(probits: Floats, order: Indices, first: Histogram, ordered: Floats) -> None:
    """Set `ordered` to the sorted members that these probits stand for."""
    for i in range(len(order)):
        is_tied = i > 0 and probits[order[i]] - probits[order[i - 1]] < TIED
        ordered[i] = ordered[i - 1] if is_tied else from_probit(first, probits[order[i]])


@kernel
def finish_by_ranks(block: Block, taper: Taper, first: Floats, bounds: Floats) -> Finished:
    """Finish a block by the rank histogram filter (Anderson 2010).

    If the rows are probits, `first` has each observation's sorted prior, and `bounds` its two bounds. Otherwise both
    have no rows.
    """
    count = len(block.value)
    members = block.stencil_points.shape[1]
    y = np.zeros((count, members))
    z = np.zeros((count, members))
    shift = np.zeros(count)
    ordered = np.empty(members)
    cumulative = np.empty(members)
    w = np.empty(members)
    order = np.empty(members, np.int64)
    targets = new_targets(len(block.stencil_places.point))
    weighed = -1
    least = 1 / (members + 1) ** 2
    aim(targets, block.stencil_places, 0, len(block.stencil_places.point))
    for j in range(count):
        if not block.active[j]:
            continue
        prior = y[j]
        lowest = -math.inf
        highest = math.inf
        for stencil_point in range(block.stencil_start[j], block.stencil_start[j + 1]):
            add_scaled(
                at(prior, 0),
                block.stencil_weight[stencil_point],
                at(block.stencil_points, stencil_point * members),
                members,
            )
        _rank(prior, order)
        for i in range(members):
            ordered[i] = prior[order[i]]
        if len(first):
            lowest, highest = bounds[j, 0], bounds[j, 1]
            _recover(prior, order, Histogram(first[j], sd_of(first[j]), lowest, highest), ordered)
        if not ordered[0] < ordered[-1] or (len(first) and first[j, 0] == first[j, -1]):
            for i in range(members):
                prior[i] = 0.0
            continue
        now = Histogram(ordered, sd_of(ordered), lowest, highest)
        mean = 0.0
        squares = 0.0
        _weigh_gaps(now, block.value[j], block.variance[j], cumulative)
        for i in range(members):
            quantile = quantile_of(now, ordered[i])
            before = ordered[i]
            after = value_at(now, quantile, cumulative)
            if len(first):
                before = probit(quantile)
                after = probit(min(max(quantile_of(now, after), least), 1 - least))
            prior[order[i]] = before
            w[order[i]] = after - before
            mean += before / members
        for i in range(members):
            prior[i] -= mean
            squares += prior[i] ** 2
        for i in range(members):
            w[i] /= squares
            shift[j] += w[i] / members
        for i in range(members):
            z[j, i] = w[i] - shift[j]
        if weighed < 0 or not same_weights(taper, block.places, j, weighed):
            weigh(targets, taper, block.places, j)
            weighed = j
        pass_on(block, targets, block.stencil_start[j + 1], prior, w, block.stencil_points)
    scale = np.empty(count)
    for j in range(count):
        scale[j] = 1.0
    return Finished(y, z, shift, scale)
