"""The local symmetric square-root filter, with no eigenvectors.

At each place A = I + Sᵀρ S / (N - 1). The new deviations are A^(-1/2) x′, and the mean moves by
x′·A⁻¹ Sᵀρ d / (N - 1). A is brought to tridiagonal form by reflections; there the inverse root is
a short sum of shifted inverses, exact to round-off, applied to just the place's own few vectors.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.jit import allocating, helper, kernel
from parenkf.kernels.local import end_of_spot
from parenkf.kernels.matmul import multiply
from parenkf.kernels.places import Places, Tiles
from parenkf.kernels.simd import add_scaled, at, dot, lanes, load, padded, scratch, splat, store
from parenkf.kernels.sites import Sites, reaching
from parenkf.kernels.strips import strip_width
from parenkf.kernels.taper import Taper, aim, new_targets, same_weights, weigh
from parenkf.numerics.arrays import Array

_CHUNK = 64  # observations summed into A at once


@functools.cache
def inverse_root_rules() -> Array:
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
        shift, weight = (sn / cn) ** 2, 2 / np.pi * step * dn / cn**2
        # The upper half mirrors the lower, where the elliptic functions are the more accurate.
        rule[: 2 * half] = np.column_stack([np.r_[shift, top / shift], np.r_[weight, weight * np.sqrt(top) / shift]])
    return rules


class _Desk(NamedTuple):
    matrix: Array  # A (lower triangle); afterwards row k holds reflection k
    rows: Array  # a chunk of √ρ S
    pull: Array  # Sᵀρ d
    diagonal: Array
    beside: Array
    product: Array
    pivots: Array
    x: Array  # (members, one strip)
    solved: Array
    result: Array


@allocating
def _new_desk(members: int) -> _Desk:
    like = np.empty(0)
    pitch, strip = padded(members, lanes(like)), members * strip_width(like)
    matrix, rows, pull = scratch(members * pitch, like), scratch(_CHUNK * pitch, like), scratch(pitch, like)
    diagonal, beside, product = scratch(pitch, like), scratch(pitch, like), scratch(pitch, like)
    x, solved, result = scratch(strip, like), scratch(strip, like), scratch(strip, like)
    return _Desk(matrix, rows, pull, diagonal, beside, product, scratch(pitch, like), x, solved, result)


@helper
def _add_chunk(desk: _Desk, members: int, count: int) -> None:
    pitch, width = len(desk.pull), strip_width(desk.matrix)
    for column in range(0, members, width):
        corner, rows = at(desk.matrix, column * pitch + column), at(desk.rows, column)
        shape = (members - column, count, min(width, pitch - column))
        multiply((corner, pitch), (rows, 1, pitch), (rows, pitch), shape, True)


@helper
def _assemble(desk: _Desk, deviations: Array, innovation: Array, chosen: Array, weights: Array) -> int:
    """Form A and Sᵀρ d, both over N - 1; return the number of observations with weight."""
    members, pitch, used = deviations.shape[1], len(desk.pull), 0
    for i in range(len(desk.matrix)):
        desk.matrix[i] = 0.0
    for i in range(members):
        desk.matrix[i * pitch + i], desk.pull[i] = 1.0, 0.0
    for k in range(len(chosen)):
        if weights[k] > 0:
            root = math.sqrt(weights[k] / (members - 1))
            row, source = at(desk.rows, used % _CHUNK * pitch), at(deviations, chosen[k] * members)
            for i in range(members):
                row[i] = root * source[i]
            add_scaled(at(desk.pull, 0), root * innovation[chosen[k]], row, pitch)
            used += 1
            if used % _CHUNK == 0:
                _add_chunk(desk, members, _CHUNK)
    _add_chunk(desk, members, used % _CHUNK)
    return used


@helper
def _tridiagonalize(desk: _Desk, members: int) -> None:
    """Householder's reduction from the last row up. Reflection k is I - v vᵀ, with v in row k."""
    pitch, lane, matrix, p = len(desk.pull), lanes(desk.matrix), at(desk.matrix, 0), at(desk.product, 0)
    for i in range(members):
        for j in range(i):
            matrix[j * pitch + i] = matrix[i * pitch + j]
    for k in range(members - 1, -1, -1):
        v, length = at(matrix, k * pitch), padded(k, lane)
        desk.diagonal[k], desk.beside[k] = v[k], 0.0
        for i in range(k, pitch):
            v[i] = 0.0
        norm = math.sqrt(dot(v, v, length))
        if norm < 1e-140:
            continue
        desk.beside[k] = -math.copysign(norm, v[k - 1])
        scale = 1 / math.sqrt(norm * (norm + abs(v[k - 1])))
        v[k - 1] -= desk.beside[k]
        for i in range(0, length, lane):
            store(v, i, load(v, i) * scale)
        multiply((p, 0), (v, 0, 1), (matrix, pitch), (1, k, length), False)
        add_scaled(p, -dot(p, v, length) / 2, v, length)
        for row in range(k):
            line, v_here, p_here = at(matrix, row * pitch), v[row], p[row]
            for i in range(0, length, lane):
                store(line, i, load(line, i) - v_here * load(p, i) - p_here * load(v, i))


@helper
def _reflect(desk: _Desk, x: Array, members: int, used: int, backwards: bool) -> None:
    pitch, width = len(desk.pull), strip_width(x)
    for turn in range(1, members):
        k = turn if backwards else members - turn
        v, along = at(desk.matrix, k * pitch), at(desk.solved, 0)
        multiply((along, 0), (v, 0, 1), (at(x, 0), width), (1, k, used), False)
        for i in range(0, used, lanes(x)):
            part = load(along, i)
            for member in range(k):
                store(x, member * width + i, load(x, member * width + i) - v[member] * part)


@helper
def _add_inverse(desk: _Desk, members: int, used: int, shift: float, weight: float) -> None:
    """result += weight (T + shift)⁻¹ x. T is positive definite, so no pivoting is needed."""
    width, pivots, beside = strip_width(desk.x), at(desk.pivots, 0), at(desk.beside, 0)
    for k in range(members):
        pivots[k] = 1 / (desk.diagonal[k] + shift - (beside[k] ** 2 * pivots[k - 1] if k else 0.0))
    for i in range(0, used, lanes(desk.x)):
        carried = splat(desk.x, 0.0)
        for k in range(members):
            carried = load(desk.x, k * width + i) * pivots[k] - (beside[k] * pivots[k]) * carried
            store(desk.solved, k * width + i, carried)
        for k in range(members - 1, -1, -1):
            if k < members - 1:
                carried = load(desk.solved, k * width + i) - (beside[k + 1] * pivots[k]) * carried
            store(desk.result, k * width + i, load(desk.result, k * width + i) + weight * carried)


@helper
def _mean_weights(desk: _Desk, members: int) -> None:
    """Replace `pull` by T⁻¹ times its reflection."""
    width, pitch, pull = strip_width(desk.x), len(desk.pull), at(desk.pull, 0)
    for k in range(members - 1, 0, -1):
        v = at(desk.matrix, k * pitch)
        add_scaled(pull, -dot(v, pull, pitch), v, pitch)
    for k in range(members):
        store(desk.x, k * width, splat(pull, pull[k]))
        store(desk.result, k * width, splat(pull, 0.0))
    _add_inverse(desk, members, lanes(pull), 0.0, 1.0)
    for k in range(members):
        pull[k] = desk.result[k * width]


@helper
def _update_spot(desk: _Desk, rules: Array, values: Array, first: int, last: int, changed: Array) -> None:
    members, width, x, mean = len(values), strip_width(desk.x), at(desk.x, 0), at(desk.rows, 0)
    top = 2.0
    for k in range(members):  # Gershgorin's bound on the eigenvalues
        top = max(top, desk.diagonal[k] + abs(desk.beside[k]) + (abs(desk.beside[k + 1]) if k + 1 < members else 0.0))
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
            for member in range(members):
                store(x, member * width + i, load(x, member * width + i) - load(mean, i))
                store(desk.result, member * width + i, splat(x, 0.0))
        _reflect(desk, desk.x, members, used, False)
        multiply((mean, 0), (at(desk.pull, 0), 0, 1), (x, width), (1, members, used), True)
        for pole in range(len(rule)):
            if rule[pole, 1] > 0:
                _add_inverse(desk, members, used, rule[pole, 0], rule[pole, 1])
        _reflect(desk, desk.result, members, used, True)
        for i in range(count):
            changed[start + i] = not math.isnan(mean[i])
        for member in range(members):
            for i in range(count):
                if changed[start + i]:
                    values[member, start + i] = mean[i] + desk.result[member * width + i]


@kernel
def letkf_tiles(
    values: Array,
    places: Places,
    tiles: Tiles,
    deviations: Array,
    innovation: Array,
    active: Array,
    sources: Places,
    sites: Sites,
    taper: Taper,
    changed: Array,
    rules: Array,
) -> int:
    """Update `values` (members, elements) in place from scaled observations; return the pairs computed."""
    members, pairs = len(values), 0
    desk, targets, weights = _new_desk(members), new_targets(1), np.empty(len(active))
    spare, chosen = np.empty(len(sites.start), np.int64), np.empty(len(active) + 1, np.int64)
    for tile in range(len(tiles.ball)):
        first, last = tiles.start[tile], tiles.start[tile + 1]
        count = reaching(sites, sources, taper, tiles.ball, tile, places.level[first:last], spare, chosen)
        while count and first < last:
            end = end_of_spot(places, taper, first, last)
            aim(targets, places, first, first + 1)
            for k in range(count):
                if k == 0 or not same_weights(taper, sources, chosen[k], chosen[k - 1]):
                    weigh(targets, taper, sources, chosen[k])
                weights[k] = targets.weight[0] if active[chosen[k]] else 0.0
            used = _assemble(desk, deviations, innovation, chosen[:count], weights)
            if used:
                _tridiagonalize(desk, members)
                _mean_weights(desk, members)
                _update_spot(desk, rules, values, first, end, changed)
                pairs += used * (end - first)
            first = end
    return pairs
