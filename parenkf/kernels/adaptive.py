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

from parenkf.kernels.jit import allocating, helper, inlined
from parenkf.kernels.simd import (
    Pointer,
    Vector,
    if_less,
    lanes,
    larger,
    load,
    root,
    scratch,
    smaller,
    splat,
    store,
    total,
)
from parenkf.kernels.strips import strip_width
from parenkf.numerics.arrays import Array

_LARGEST_SD_GROWTH = 1.05
_UNDERFLOW = 1400.0  # d²/θ² beyond which the likelihood is 0 in float64, and DART learns nothing


class Learning(NamedTuple):
    """The distributions to update, in place, and what the observations say."""

    factor: Array  # by element
    sd: Array
    evidence: Array  # (rows, 3): d² / r and variance / r before any assimilation, and y·y at the row's turn
    lowest: float
    highest: float
    sd_floor: float


class Learner(NamedTuple):
    """One tile's share, in the precision of the strips."""

    whole: Learning
    members: int
    factor: Array
    sd: Array
    applied: Array  # √λ - 1 of the inflation that the prior carries
    shape: Array  # α + 1 of the inverse gamma
    squares: Array  # x′·x′
    before: Array  # one vector each of λ and γ, for the rare update of the standard deviation
    coupling: Array


@allocating
def new_learner(learning: Learning, like: Array, members: int) -> Learner:
    n = len(like)
    factor, sd, applied, shape = scratch(n, like), scratch(n, like), scratch(n, like), scratch(n, like)
    return Learner(learning, members, factor, sd, applied, shape, scratch(n, like), scratch(n, like), scratch(n, like))


@helper
def begin_tile(learner: Learner, strips: Array, first: int, last: int) -> None:
    width = strip_width(strips)
    for i in range(len(learner.factor)):
        source = min(first + i, last - 1)
        learner.factor[i], learner.sd[i] = learner.whole.factor[source], learner.whole.sd[source]
        learner.applied[i] = math.sqrt(learner.factor[i]) - 1
        learner.shape[i] = (learner.factor[i] / learner.sd[i]) ** 2 + 7
    for i in range(0, last - first, lanes(strips)):
        squares = splat(strips, 0.0)
        for member in range(learner.members):
            x = load(strips, (i - i % width) * learner.members + member * width + i % width)
            squares += x * x
        store(learner.squares, i, squares)


@helper
def end_tile(learner: Learner, first: int, last: int) -> None:
    for i in range(first, last):
        learner.whole.factor[i], learner.whole.sd[i] = learner.factor[i - first], learner.sd[i - first]


@inlined
def _solve_shape(shape: Vector, ratio: Vector) -> Vector:
    """Newton's method, from the last answer, on (s - 2)² (s - 3) = s² (mode / sd)²."""
    for _ in range(30):
        shape = smaller(larger(shape, ratio + 3.0), ratio + 7.0)
        excess = ((shape - ratio - 7.0) * shape + 16.0) * shape - 12.0
        step = excess * shape / (shape * (shape * shape - 16.0) + 24.0)
        shape -= step
        if not total(step * step) > 1e-6:
            break
    return shape


@inlined
def _spread2(factor_root: Vector, coupling: Vector, variance: Vector, members: int) -> tuple[Vector, Vector]:
    """θ² / r, and the growth of the deviations that it comes from."""
    growth = 1.0 + coupling * (factor_root - 1.0)
    squared = growth * growth
    return if_less(squared, 1 / members, squared, squared - 1 / members) * variance + 1.0, growth


@helper
def _narrow(learner: Learner, start: int, miss2: float, inflated_variance: float) -> None:
    """Fit an inverse gamma to the exact posterior at its mode and one old standard deviation above."""
    for i in range(start, start + lanes(learner.factor)):
        sd, mode, coupling = np.float64(learner.sd[i]), np.float64(learner.factor[i]), np.float64(learner.coupling[i])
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


@helper
def learn(learner: Learner, row: int, shrink: float, products: Pointer, weights: Pointer, start: int) -> None:
    """Update the strip at `start` from one square-root step x′ -= ρ (x·y) shrink y."""
    whole = learner.whole
    miss2, inflated_variance, row_squares = whole.evidence[row, 0], whole.evidence[row, 1], whole.evidence[row, 2]
    for lane in range(0, strip_width(products), lanes(products)):
        i, product, weight = start + lane, load(products, lane), load(weights, lane)
        squares, factor, sd = load(learner.squares, i), load(learner.factor, i), load(learner.sd, i)
        step = weight * shrink
        store(learner.squares, i, squares - product * product * step * (2.0 - step * row_squares))
        unit = product * (1 / math.sqrt(row_squares))
        coupling = if_less(0.0, squares, weight * root(smaller(unit * unit / squares, 1.0)), 0.0)

        undone = 1.0 + coupling * load(learner.applied, i)
        variance, factor_root = inflated_variance / (undone * undone), root(factor)
        spread2, growth = _spread2(factor_root, coupling, variance, learner.members)
        shape = _solve_shape(load(learner.shape, i), factor * factor / (sd * sd))
        # `slope` is λ/(α + 1) times d ln(likelihood)/dλ; the step is the smaller root of a quadratic.
        slope = 0.5 * variance * coupling * growth * (miss2 - spread2) * factor_root / (spread2 * spread2 * shape)
        linear = 1.0 - 2.0 * slope
        discriminant = root(linear * linear + 4.0 * (shape - 1.0) * slope * slope)
        moved = factor + 2.0 * factor * slope / if_less(linear, 0.0, linear - discriminant, linear + discriminant)
        moved = if_less(miss2, _UNDERFLOW * spread2, if_less(0.0, moved, moved, factor), factor)
        store(learner.shape, i, shape)
        if total(larger(sd - whole.sd_floor, 0.0)) > 0:
            store(learner.before, i, factor)
            store(learner.coupling, i, coupling)
            store(learner.factor, i, moved)
            _narrow(learner, i, miss2, inflated_variance)
        store(learner.factor, i, smaller(larger(moved, whole.lowest), whole.highest))
