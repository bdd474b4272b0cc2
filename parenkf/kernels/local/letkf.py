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


@functools.cache
def inverse_root_rules() -> Floats:
    """(rules, poles, 2): rule k has pairs (s, c) with Σ c / (x + s) = x^(-1/2) on [1, 2^(k+1)], then zeros.

    This is the midpoint rule on (2/π) ∫ dt / (t² + x), after t = sn(u)/cn(u).
    """
    from scipy.special import ellipj, ellipkm1

    rules = np.zeros((52, 80, 2))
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
    mean: Floats  # of one strip, after the update and before it
    pull: Floats  # Sᵀρ d
    diagonal: Floats
    beside: Floats
    product: Floats
    pivots: Floats
    x: Floats  # (members, one strip)
    solved: Floats
    result: Floats


@allocating
def _new_workspace(members: int) -> _Workspace:
    like = np.empty(0)
    pitch = padded(members, lanes(like))
    strip = members * strip_width(like)
    matrix = scratch(members * pitch, like)
    mean = scratch(2 * strip_width(like), like)
    pull = scratch(pitch, like)
    diagonal = scratch(pitch, like)
    beside = scratch(pitch, like)
    product = scratch(pitch, like)
    x = scratch(strip, like)
    solved = scratch(strip, like)
    result = scratch(strip, like)
    return _Workspace(matrix, mean, pull, diagonal, beside, product, scratch(pitch, like), x, solved, result)


@helper
def _unpack(work: _Workspace, sums: Sums, place: int, members: int, scale: float) -> None:
    """Set A and Sᵀρ d from a place's sums."""
    pitch = len(work.pull)
    own = at(sums.total, place * sums.total.shape[1])
    for line in range(members + 1):
        target = at(work.matrix, line * pitch) if line < members else at(work.pull, 0)
        for i in range(0, sums.line_start[line + 1] - sums.line_start[line], lanes(target)):
            store(target, i, scale * load(own, sums.line_start[line] + i))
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
def _reflect(work: _Workspace, x: Floats, members: int, used: int, backwards: bool) -> None:
    pitch = len(work.pull)
    width = strip_width(x)
    for turn in range(1, members):
        k = turn if backwards else members - turn
        v = at(work.matrix, k * pitch)
        along = at(work.solved, 0)
        multiply((along, 0), (v, 0, 1), (at(x, 0), width), (1, k, used), False)
        for i in range(0, used, lanes(x)):
            part = load(along, i)
            for member in range(k):
                store(x, member * width + i, load(x, member * width + i) - v[member] * part)


@helper
def _add_inverse(work: _Workspace, members: int, used: int, shift: float, weight: float) -> None:
    """result += weight (T + shift)⁻¹ x. T is positive definite, so no pivoting is needed."""
    width = strip_width(work.x)
    pivots = at(work.pivots, 0)
    beside = at(work.beside, 0)
    for k in range(members):
        pivots[k] = 1 / (work.diagonal[k] + shift - (beside[k] ** 2 * pivots[k - 1] if k else 0.0))
    for i in range(0, used, lanes(work.x)):
        carried = splat(work.x, 0.0)
        for k in range(members):
            carried = load(work.x, k * width + i) * pivots[k] - (beside[k] * pivots[k]) * carried
            store(work.solved, k * width + i, carried)
        for k in range(members - 1, -1, -1):
            if k < members - 1:
                carried = load(work.solved, k * width + i) - (beside[k + 1] * pivots[k]) * carried
            store(work.result, k * width + i, load(work.result, k * width + i) + weight * carried)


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
    _add_inverse(work, members, lanes(pull), 0.0, 1.0)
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
    """`errors` are the rows of Sᵀρ ε, and their number."""
    rules = form.rules
    pitch = len(work.pull)
    members = len(values)
    width = strip_width(work.x)
    x = at(work.x, 0)
    mean = at(work.mean, 0)
    prior_mean = at(mean, width)
    top = 2.0
    for k in range(members):  # Gershgorin's bound on the eigenvalues
        top = max(top, work.diagonal[k] + abs(work.beside[k]) + (abs(work.beside[k + 1]) if k + 1 < members else 0.0))
    rule = rules[min(math.ceil(math.log2(top)), len(rules)) - 1]
    for start in range(first, last, width):
        count = min(width, last - start)
        used = padded(count, lanes(x))
        for i in range(used):
            mean[i] = 0.0
        for member in range(members):
            row = at(values, member * values.shape[1] + start)
            for i in range(used):
                x[member * width + i] = row[min(i, count - 1)]
                mean[i] += x[member * width + i]
        for i in range(0, used, lanes(x)):
            store(mean, i, load(mean, i) / members)
            store(prior_mean, i, load(mean, i))
            for member in range(members):
                store(x, member * width + i, load(x, member * width + i) - load(mean, i))
                store(work.result, member * width + i, splat(x, 0.0))
        _reflect(work, work.x, members, used, False)
        multiply((mean, 0), (at(work.pull, 0), 0, 1), (x, width), (1, members, used), True)
        for pole in range(len(rule) if form.inverse_root else 0):
            if rule[pole, 1] > 0:
                _add_inverse(work, members, used, rule[pole, 0], form.inverse_root * rule[pole, 1])
        if form.inverse:
            _add_inverse(work, members, used, 0.0, form.inverse)
        if form.inverse_root or form.inverse:
            _reflect(work, work.result, members, used, True)
        for i in range(0, errors[1] * width, lanes(x)):
            store(x, i, load(work.result, i) * (1 / (members - 1)))
        multiply((at(work.result, 0), width), (errors[0], pitch, 1), (x, width), (errors[1], members, used), True)
        for i in range(count):
            changed[start + i] = not math.isnan(mean[i])
        for member in range(members):
            row = at(values, member * values.shape[1] + start)
            result = at(work.result, member * width)
            for i in range(count):
                new = mean[i] + result[i] + form.identity * (row[i] - prior_mean[i])
                row[i] = new if new == new else row[i]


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
                    _mean_weights(work, members)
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
