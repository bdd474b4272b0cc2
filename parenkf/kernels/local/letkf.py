"""The local filters that take all observations at once, with no eigenvectors.

At each place A = I + Sᵀρ S / (N - 1), and the mean moves by x′·A⁻¹ Sᵀρ d / (N - 1). The new deviations are a function
of A times x′: A^(-1/2) for the LETKF, and A⁻¹ for perturbed observations ε, whose members also move by
x′·A⁻¹ Sᵀρ ε / (N - 1). A is brought to tridiagonal form by reflections. There the inverse root is a short sum of
shifted inverses, exact to round-off, applied to just the place's own few vectors.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.arrays.strips import strip_width
from parenkf.kernels.compiler.jit import allocating, helper, kernel
from parenkf.kernels.compiler.matmul import multiply
from parenkf.kernels.compiler.simd import (
    Pointer,
    add_scaled,
    at,
    dot,
    lanes,
    load,
    load_wide,
    padded,
    scratch,
    splat,
    store,
    total,
)
from parenkf.kernels.local.from_equations import end_of_location
from parenkf.kernels.local.information import MOST_LOCATIONS, LocalObservations, Sums, add_up, new_sums
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.search.sites import Sites, reaching, sort_by_level
from parenkf.kernels.search.taper import Taper, aim, new_targets
from parenkf.numerics.arrays import Floats, Mask

_MOST_POLES = 80
_MOST_TERMS = _MOST_POLES + 8  # with the plain inverses, in whole vectors


@functools.cache
def inverse_root_rules() -> Floats:
    """Return rational approximations of the inverse square root, as (rules, poles, 2).

    Rule k has pairs (s, c) with Σ c / (x + s) = x^(-1/2) on [1, 2^(k+1)], and then zeros.

    This is the midpoint rule on (2/π) ∫ dt / (t² + x), after t = sn(u)/cn(u).
    """
    from scipy.special import ellipj, ellipkm1

    rules = np.zeros((52, _MOST_POLES, 2))
    for k, rule in enumerate(rules):
        top = 2.0 ** (k + 1)
        half = math.ceil((math.log(top) + 3) * 0.9)
        step = ellipkm1(1 / top) / (2 * half)
        sn, cn, dn, _ = ellipj((np.arange(half) + 0.5) * step, 1 - 1 / top)
        shift = (sn / cn) ** 2
        weight = 2 / np.pi * step * dn / cn**2
        # The upper half mirrors the lower, where the elliptic functions are the more accurate.
        rule[: 2 * half] = np.column_stack([np.r_[shift, top / shift], np.r_[weight, weight * np.sqrt(top) / shift]])
    return rules


class Form(NamedTuple):
    """A `methods.batch.LocalForm`, with what its kernel needs."""

    identity: float
    inverse: float
    inverse_root: float
    weight: float  # on the ensemble's covariance
    rules: Floats
    measures: bool = False  # instead of updating, set the first two rows to the signal and the number of observations


class _Workspace(NamedTuple):
    matrix: Floats  # A (lower triangle); afterwards row k holds reflection k
    mean: Floats  # of one strip
    pull: Floats  # Sᵀρ d
    diagonal: Floats
    beside: Floats
    product: Floats
    pivots: Floats
    x: Floats  # (members, one strip)
    deviations: Floats  # x as it was at first
    solved: Floats
    result: Floats
    shifts: Floats  # by term, as are the weights
    weights: Floats
    factors: Floats  # (members, _MOST_TERMS): the reciprocals of the pivots of T + shift


@allocating
def _new_workspace(members: int) -> _Workspace:
    like = np.empty(0)
    pitch = padded(members, lanes(like))
    strip = members * strip_width(like)
    return _Workspace(
        matrix=scratch(members * pitch, like),
        mean=scratch(strip_width(like), like),
        pull=scratch(pitch, like),
        diagonal=scratch(pitch, like),
        beside=scratch(pitch, like),
        product=scratch(pitch, like),
        pivots=scratch(pitch, like),
        x=scratch(strip, like),
        deviations=scratch(strip, like),
        solved=scratch(strip, like),
        result=scratch(strip, like),
        shifts=scratch(_MOST_TERMS, like),
        weights=scratch(_MOST_TERMS, like),
        factors=scratch(members * _MOST_TERMS, like),
    )


@helper
def _unpack(work: _Workspace, sums: Sums, place: int, members: int, scale: float) -> None:
    """Set A and Sᵀρ d from a place's sums."""
    pitch = len(work.pull)
    total = at(sums.total, place * sums.total.shape[1])
    for line in range(members + 1):
        target = at(work.matrix, line * pitch) if line < members else at(work.pull, 0)
        for i in range(0, sums.line_start[line + 1] - sums.line_start[line], lanes(target)):
            store(target, i, scale * load(total, sums.line_start[line] + i))
    for i in range(members):
        work.matrix[i * pitch + i] += 1.0


@helper
def _update_and_multiply(work: _Workspace, rows: int, v: Pointer, p: Pointer, u: Pointer, q: Pointer) -> None:
    """A -= v pᵀ + p vᵀ, and then q += A u, in one pass over the first `rows` of the lower triangle, two at a time.

    The blocks of one vector's width on the diagonal are held whole.
    """
    pitch = len(work.pull)
    lane = lanes(work.matrix)
    for row in range(0, rows, 2):
        is_pair = row + 1 < rows
        first = at(work.matrix, row * pitch)
        second = at(first, pitch) if is_pair else at(work.solved, 0)
        v0, p0, u0 = v[row], p[row], u[row]
        v1, p1, u1 = (v[row + 1], p[row + 1], u[row + 1]) if is_pair else (0.0, 0.0, 0.0)
        sum0 = splat(first, 0.0)
        sum1 = splat(first, 0.0)
        diagonal = row - row % lane
        for i in range(0, diagonal + lane, lane):
            a = load(first, i) - v0 * load(p, i) - p0 * load(v, i)
            b = load(second, i) - v1 * load(p, i) - p1 * load(v, i)
            sum0 = sum0 + a * load(u, i)
            sum1 = sum1 + b * load(u, i)
            store(first, i, a)
            store(second, i, b)
            if i < diagonal:
                store(q, i, load(q, i) + u0 * a + u1 * b)
        q[row] += total(sum0)
        if is_pair:
            q[row + 1] += total(sum1)


@helper
def _tridiagonalize(work: _Workspace, members: int) -> None:
    """Householder's reduction from the last row up. Reflection k is I - u uᵀ, with u in row k.

    The rows above are given one reflection while they are multiplied by the next.
    """
    pitch = len(work.pull)
    lane = lanes(work.matrix)
    matrix = at(work.matrix, 0)
    p = at(work.product, 0)
    q = at(work.pivots, 0)
    v = at(work.solved, 0)  # zeros, which also stand in for the second row of a pair
    for i in range(members):
        for j in range(i - i % lane, i):
            matrix[j * pitch + i] = matrix[i * pitch + j]
    for i in range(pitch):
        p[i] = 0.0
        v[i] = 0.0
    for k in range(members - 1, -1, -1):
        u = at(matrix, k * pitch)
        length = padded(k + 1, lane)
        v_here, p_here = v[k], p[k]
        for i in range(0, length, lane):
            store(u, i, load(u, i) - v_here * load(p, i) - p_here * load(v, i))
            store(q, i, splat(q, 0.0))
        work.diagonal[k] = u[k]
        work.beside[k] = 0.0
        for i in range(k, pitch):
            u[i] = 0.0
        norm = math.sqrt(dot(u, u, length))
        if norm >= 1e-140:
            work.beside[k] = -math.copysign(norm, u[k - 1])
            scale = 1 / math.sqrt(norm * (norm + abs(u[k - 1])))
            u[k - 1] -= work.beside[k]
            for i in range(0, length, lane):
                store(u, i, load(u, i) * scale)
        _update_and_multiply(work, k, v, p, u, q)
        add_scaled(q, -dot(q, u, length) / 2, u, length)
        v, p, q = u, q, p


@helper
def _reflect(work: _Workspace, x: Floats, members: int, backwards: bool) -> None:
    """Apply all reflections to a strip. One pass applies each, and takes the products with the next."""
    pitch = len(work.pull)
    lane = lanes(x)
    a = b = c = splat(x, 0.0)
    applied = at(work.matrix, 0)  # all zeros, as each reflection is from its own row on
    rows = 0
    for turn in range(1, members + 1):
        k = 0 if turn == members else turn if backwards else members - turn
        measured = at(work.matrix, k * pitch)
        p = q = r = splat(x, 0.0)
        row = at(x, 0)
        for member in range(max(rows, k)):
            u, v, w = load(row, 0), load(row, lane), load(row, 2 * lane)
            u, v, w = u - applied[member] * a, v - applied[member] * b, w - applied[member] * c
            p, q, r = p + measured[member] * u, q + measured[member] * v, r + measured[member] * w
            store(row, 0, u)
            store(row, lane, v)
            store(row, 2 * lane, w)
            row = at(row, 3 * lane)
        a, b, c = p, q, r
        applied, rows = measured, k


@helper
def _factorize(work: _Workspace, members: int, terms: int) -> None:
    """Set the pivots of T + shift, for the first few `terms`. T is positive definite, so none need change places."""
    for k in range(members):
        for term in range(0, terms, lanes(work.factors)):
            pivot = work.diagonal[k] + load(work.shifts, term)
            if k:
                pivot = pivot - work.beside[k] ** 2 * load(work.factors, (k - 1) * _MOST_TERMS + term)
            store(work.factors, k * _MOST_TERMS + term, 1.0 / pivot)


@helper
def _add_inverse(work: _Workspace, members: int, term: int) -> None:
    """result += weight (T + shift)⁻¹ x, for one term. The three vectors of a strip hide each other's waits."""
    lane = lanes(work.x)
    width = 3 * lane
    pivots = at(work.factors, term)
    beside = at(work.beside, 0)
    weight = work.weights[term]
    x, solved, result = at(work.x, 0), at(work.solved, 0), at(work.result, 0)
    a = b = c = splat(x, 0.0)
    for k in range(members):
        i = k * width
        pivot = pivots[k * _MOST_TERMS]
        factor = beside[k] * pivot
        a = load(x, i) * pivot - factor * a
        b = load(x, i + lane) * pivot - factor * b
        c = load(x, i + 2 * lane) * pivot - factor * c
        store(solved, i, a)
        store(solved, i + lane, b)
        store(solved, i + 2 * lane, c)
    for k in range(members - 1, -1, -1):
        i = k * width
        factor = beside[k + 1] * pivots[k * _MOST_TERMS] if k + 1 < members else 0.0
        a = load(solved, i) - factor * a
        b = load(solved, i + lane) - factor * b
        c = load(solved, i + 2 * lane) - factor * c
        store(result, i, load(result, i) + weight * a)
        store(result, i + lane, load(result, i + lane) + weight * b)
        store(result, i + 2 * lane, load(result, i + 2 * lane) + weight * c)


@helper
def _choose_terms(work: _Workspace, form: Form, members: int) -> int:
    """Set the shifts and weights whose inverses sum to the function of T, and return how many there are.

    The first is the plain inverse, for the mean. It is no part of that sum.
    """
    work.shifts[0], work.weights[0] = 0.0, 1.0
    work.shifts[1], work.weights[1] = 0.0, form.inverse
    terms = 2 if form.inverse else 1
    top = 2.0
    for k in range(members):  # Gershgorin's bound on the eigenvalues
        top = max(top, work.diagonal[k] + abs(work.beside[k]) + (abs(work.beside[k + 1]) if k + 1 < members else 0.0))
    rule = form.rules[min(math.ceil(math.log2(top)), len(form.rules)) - 1]
    for pole in range(len(rule) if form.inverse_root else 0):
        if rule[pole, 1] > 0:
            work.shifts[terms], work.weights[terms] = rule[pole, 0], form.inverse_root * rule[pole, 1]
            terms += 1
    _factorize(work, members, terms)
    return terms


@helper
def _mean_weights(work: _Workspace, members: int) -> None:
    """Replace `pull` by T⁻¹ times its reflection."""
    width = strip_width(work.x)
    pitch = len(work.pull)
    pull = at(work.pull, 0)
    for k in range(members - 1, 0, -1):
        v = at(work.matrix, k * pitch)
        add_scaled(pull, -dot(v, pull, pitch), v, pitch)
    for k in range(members):
        store(work.x, k * width, splat(pull, pull[k]))
        store(work.result, k * width, splat(pull, 0.0))
    _add_inverse(work, members, 0)
    for k in range(members):
        pull[k] = work.result[k * width]


@helper
def _signal(work: _Workspace, members: int) -> float:
    """The degrees of freedom for signal, the trace of I - A⁻¹, from the pivots of T taken from both ends."""
    for k in range(members):
        work.pivots[k] = work.diagonal[k] - (work.beside[k] ** 2 / work.pivots[k - 1] if k else 0.0)
    signal = 0.0
    from_below = 0.0
    for k in range(members - 1, -1, -1):
        signal += 1 - 1 / (work.pivots[k] - from_below)
        from_below = work.beside[k] ** 2 / (work.diagonal[k] - from_below)
    return signal


@helper
def _update_location(
    work: _Workspace, form: Form, errors: tuple[Pointer, int], values: Floats, first: int, last: int, changed: Mask
) -> None:
    """Update the elements from `first` to `last`, which share one location.

    `errors` are the rows of Sᵀρ ε, and their number.
    """
    pitch = len(work.pull)
    members = len(values)
    width = strip_width(work.x)
    x = at(work.x, 0)
    mean = at(work.mean, 0)
    kept = at(work.deviations, 0)
    terms = _choose_terms(work, form, members)
    _mean_weights(work, members)
    for start in range(first, last, width):
        count = min(width, last - start)
        used = padded(count, lanes(x))
        for member in range(members):
            row = at(values, member * values.shape[1] + start)
            for i in range(0, width if count == width else 0, lanes(x)):
                store(x, member * width + i, load_wide(row, i))
            for i in range(0 if count == width else width):
                x[member * width + i] = row[min(i, count - 1)]
        for i in range(0, width, lanes(x)):
            centre = splat(x, 0.0)
            for member in range(members):
                centre = centre + load(x, member * width + i)
            centre = centre / members
            store(mean, i, centre)
            for member in range(members):
                deviation = load(x, member * width + i) - centre
                store(x, member * width + i, deviation)
                store(kept, member * width + i, deviation)
                store(work.result, member * width + i, splat(x, 0.0))
        _reflect(work, work.x, members, False)
        multiply((mean, 0), (at(work.pull, 0), 0, 1), (x, width), (1, members, used), True)
        for term in range(1, terms):
            _add_inverse(work, members, term)
        if terms > 1:
            _reflect(work, work.result, members, True)
        for i in range(0, errors[1] * width, lanes(x)):
            store(x, i, load(work.result, i) * (1 / (members - 1)))
        multiply((at(work.result, 0), width), (errors[0], pitch, 1), (x, width), (errors[1], members, used), True)
        for i in range(count):
            changed[start + i] = not math.isnan(mean[i])
        for member in range(members):
            row = at(values, member * values.shape[1] + start)
            result = at(work.result, member * width)
            for i in range(0, used, lanes(x)):
                store(result, i, load(mean, i) + load(result, i) + form.identity * load(kept, member * width + i))
            for i in range(count):
                row[i] = result[i] if result[i] == result[i] else row[i]


@kernel
def update_locations(
    values: Floats,
    places: Places,
    tiles: Tiles,
    observations: LocalObservations,
    sites: Sites,
    taper: Taper,
    form: Form,
    changed: Mask,
) -> int:
    """Update `values` (members, elements) in place, and set `changed`. Returns the pairs computed."""
    members = observations.deviations.shape[1]
    pairs = 0
    work = _new_workspace(members)
    sums = new_sums(observations)
    targets = new_targets(MOST_LOCATIONS)
    locations = Places(
        places.xyz, np.empty(MOST_LOCATIONS, np.int32), np.empty(MOST_LOCATIONS), np.empty(MOST_LOCATIONS, np.int32)
    )
    starts = np.empty(MOST_LOCATIONS + 1, np.int64)
    spare = np.empty(len(sites.start), np.int64)
    chosen = np.empty(len(observations.active) + 1, np.int64)
    room = np.empty(len(chosen) if taper.vertical else 0, np.int64)
    for tile in range(len(tiles.ball)):
        starts[0] = tiles.start[tile]
        last = tiles.start[tile + 1]
        near = reaching(
            sites, observations.places, taper, tiles.ball, tile, places.level[starts[0] : last], spare, chosen
        )
        if taper.vertical and near <= observations.most:  # a cap takes the earlier of equals
            sort_by_level(chosen, near, observations.places, taper, room)
        while near and starts[0] < last:
            count = 0
            while count < len(sums.total) and starts[count] < last:
                first = starts[count]
                locations.point[count] = places.point[first]
                locations.level[count] = places.level[first]
                locations.kind[count] = places.kind[first]
                starts[count + 1] = end_of_location(places, taper, first, last)
                count += 1
            aim(targets, locations, 0, count)
            add_up(sums, targets, taper, observations, chosen[:near])
            for location in range(count):
                if sums.used[location]:
                    _unpack(work, sums, location, members, form.weight / (members - 1))
                    _tridiagonalize(work, members)
                    signal = _signal(work, members) if form.measures else 0.0
                    for i in range(starts[location], starts[location + 1] if form.measures else 0):
                        values[0, i] = signal
                        values[1, i] = sums.used[location]
                if sums.used[location] and not form.measures:
                    errors = at(sums.total, location * sums.total.shape[1] + sums.line_start[members + 1])
                    _update_location(
                        work,
                        form,
                        (errors, observations.perturbations.shape[1]),
                        values,
                        starts[location],
                        starts[location + 1],
                        changed,
                    )
                    pairs += sums.used[location] * (starts[location + 1] - starts[location])
            starts[0] = starts[count]
    return pairs
