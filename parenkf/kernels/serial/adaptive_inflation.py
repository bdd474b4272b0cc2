"""Spatially varying adaptive inflation (El Gharamti 2018), as DART's flavour 5 defines it.

Each element has a variance factor λ with an inverse-gamma distribution, known by its mode and
standard deviation. An observation with innovation d sees it through γ = ρ |correlation|:

    d ~ N(0, θ²),    θ² = ((1 + γ (√λ - 1))² - 1/N) σ² + r,

where σ² is the observation's prior variance with the applied inflation taken out. The new mode
maximizes the prior times this likelihood, linearized in λ.
"""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.arrays.strips import strip_width
from parenkf.kernels.compiler.jit import allocating, helper, inlined
from parenkf.kernels.compiler.simd import (
    Pointer,
    any_lane,
    if_less,
    lanes,
    larger,
    load,
    padded,
    root,
    scratch,
    smaller,
    splat,
    store,
)
from parenkf.numerics.arrays import Floats, Mask

_LARGEST_SD_GROWTH = 1.05
_UNDERFLOW = 1400.0  # d²/θ² beyond which the likelihood is 0 in float64, and DART learns nothing


class Learning(NamedTuple):
    """The distributions to update, in place, and what the observations say."""

    factor: Floats  # by element
    sd: Floats
    evidence: Floats  # (rows, 3): d² / r and variance / r before any assimilation, and y·y at the row's turn
    lowest: float
    highest: float
    sd_floor: float


class Learner(NamedTuple):
    """The adaptive factors of one tile, in the precision of the strips."""

    whole: Learning
    members: int
    factor: Floats
    sd: Floats
    applied: Floats  # √λ - 1 of the inflation that the prior carries
    shape: Floats  # α + 1 of the inverse gamma
    squares: Floats  # x′·x′
    precision: Floats  # 1 / sd²
    coupling: Floats  # γ of the row in hand
    before: Floats  # λ before it, for the update of the standard deviation
    narrows: Mask  # one flag: whether any standard deviation is above its floor


@allocating
def new_learner(learning: Learning, like: Floats, members: int) -> Learner:
    """Room to learn the inflation of a tile that has at most as many elements as `like`."""
    n = len(like)
    factor = scratch(n, like)
    sd = scratch(n, like)
    applied = scratch(n, like)
    shape = scratch(n, like)
    squares = scratch(n, like)
    precision = scratch(n, like)
    coupling = scratch(n, like)
    before = scratch(n, like)
    return Learner(
        learning, members, factor, sd, applied, shape, squares, precision, coupling, before, np.zeros(1, np.bool_)
    )


@helper
def begin_tile(learner: Learner, strips: Floats, first: int, last: int) -> None:
    """Take up the inflation of the elements from `first` to `last`, whose members are in `strips`."""
    width = strip_width(strips)
    learner.narrows[0] = False
    for i in range(min(padded(last - first, width), len(learner.factor))):
        source = min(first + i, last - 1)
        learner.factor[i] = learner.whole.factor[source]
        learner.sd[i] = learner.whole.sd[source]
        learner.applied[i] = math.sqrt(learner.factor[i]) - 1
        learner.precision[i] = 1 / learner.sd[i] ** 2
        learner.narrows[0] |= learner.whole.sd[source] > learner.whole.sd_floor
        learner.shape[i] = (learner.factor[i] / learner.sd[i]) ** 2 + 7
    for i in range(0, last - first, lanes(strips)):
        squares = splat(strips, 0.0)
        for member in range(learner.members):
            x = load(strips, (i - i % width) * learner.members + member * width + i % width)
            squares += x * x
        store(learner.squares, i, squares)


@helper
def end_tile(learner: Learner, first: int, last: int) -> None:
    """Put back what those elements have learnt."""
    for i in range(first, last):
        learner.whole.factor[i] = learner.factor[i - first]
        learner.whole.sd[i] = learner.sd[i - first]


@inlined
def _solve_shapes(learner: Learner, start: int, end: int) -> None:
    """Newton's method, from the last answer, on (s - 2)² (s - 3) = s² (mode / sd)²."""
    for i in range(start, end, lanes(learner.shape)):
        factor = load(learner.factor, i)
        shape = load(learner.shape, i)
        ratio = factor * factor * load(learner.precision, i)
        for _ in range(30):
            shape = smaller(larger(shape, ratio + 3.0), ratio + 7.0)
            excess = ((shape - ratio - 7.0) * shape + 16.0) * shape - 12.0
            step = excess * shape / (shape * (shape * shape - 16.0) + 24.0)
            shape -= step
            if not any_lane(if_less(1e-6, step * step, 1.0, 0.0)):
                break
        store(learner.shape, i, shape)


@helper
def _narrow(learner: Learner, start: int, miss2: float, inflated_variance: float) -> None:
    """Fit an inverse gamma to the exact posterior at its mode and one old standard deviation above."""
    for i in range(start, start + lanes(learner.factor)):
        sd = np.float64(learner.sd[i])
        mode = np.float64(learner.factor[i])
        coupling = np.float64(learner.coupling[i])
        if not coupling > 0 or sd <= learner.whole.sd_floor * (1 + 1e-6):
            continue
        variance = inflated_variance / (1 + coupling * learner.applied[i]) ** 2
        log_ratio = 0.0
        for sign, factor in ((1.0, mode + sd), (-1.0, mode)):
            squared = (1 + coupling * (math.sqrt(factor) - 1)) ** 2
            spread2 = (squared - (squared >= 1 / learner.members) / learner.members) * variance + 1
            log_prior = -learner.shape[i] * (math.log(factor) + learner.before[i] / factor)
            log_ratio += sign * (log_prior - (math.log(spread2) + miss2 / spread2) / 2)
        rate = log_ratio / (math.log(mode / (mode + sd)) / mode + 1 / mode - 1 / (mode + sd))
        alpha = rate / mode - 1
        fitted = rate / (alpha - 1) / math.sqrt(alpha - 2) if alpha > 2 else math.inf
        if fitted <= _LARGEST_SD_GROWTH * sd:
            learner.sd[i] = max(fitted, learner.whole.sd_floor)
            learner.precision[i] = 1 / learner.sd[i] ** 2


@helper
def learn(learner: Learner, row: int, shrink: float, products: Pointer, weights: Pointer, start: int) -> None:
    """Update the strip at `start` from one square-root step x′ -= ρ (x·y) shrink y."""
    whole = learner.whole
    miss2 = whole.evidence[row, 0]
    inflated_variance = whole.evidence[row, 1]
    row_squares = whole.evidence[row, 2]
    end = start + strip_width(products)
    lane = lanes(products)
    # In short loops, so that the slow roots and divisions of one vector overlap those of the next.
    for i in range(start, end, lane):
        product = load(products, i - start)
        weight = load(weights, i - start)
        squares = load(learner.squares, i)
        step = weight * shrink
        store(learner.squares, i, squares - product * product * step * (2.0 - step * row_squares))
        correlation = root(smaller(product * product / (squares * row_squares), 1.0))
        store(learner.coupling, i, if_less(0.0, squares, weight * correlation, 0.0))
    _solve_shapes(learner, start, end)
    for i in range(start, end, lane):
        coupling = load(learner.coupling, i)
        factor = load(learner.factor, i)
        shape = load(learner.shape, i)
        factor_root = root(factor)
        undone = 1.0 + coupling * load(learner.applied, i)
        growth = 1.0 + coupling * (factor_root - 1.0)
        squared = growth * growth
        # θ² / r and d² / r, both times the applied inflation's growth of the variance.
        spread2 = (
            if_less(squared, 1 / learner.members, squared, squared - 1 / learner.members) * inflated_variance
            + undone * undone
        )
        miss = miss2 * (undone * undone)
        # `slope` is λ/(α + 1) times d ln(likelihood)/dλ; the step is the smaller root of a quadratic.
        slope = (
            0.5 * inflated_variance * coupling * growth * (miss - spread2) * factor_root / (spread2 * spread2 * shape)
        )
        store(learner.before, i, if_less(miss, _UNDERFLOW * spread2, slope, 0.0))
    for i in range(start, end, lane):
        slope = load(learner.before, i)
        factor = load(learner.factor, i)
        linear = 1.0 - 2.0 * slope
        discriminant = root(linear * linear + 4.0 * (load(learner.shape, i) - 1.0) * slope * slope)
        moved = factor + 2.0 * factor * slope / if_less(linear, 0.0, linear - discriminant, linear + discriminant)
        moved = if_less(0.0, moved, moved, factor)
        if learner.narrows[0]:
            store(learner.before, i, factor)
            store(learner.factor, i, moved)
            _narrow(learner, i, miss2, inflated_variance)
        store(learner.factor, i, smaller(larger(moved, whole.lowest), whole.highest))
