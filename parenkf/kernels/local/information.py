"""The sums over observations that a local filter needs, for several neighbouring places at once.

Each place needs Σ ρ y yᵀ, Σ ρ d y, and for perturbed observations Σ ρ ε yᵀ. Only ρ differs from place to place. So
the outer products are formed once, and all the sums are one matrix product of the weights with them. Observations
that weigh alike, as those of a sounding do, are added up before that.
"""

from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import allocating, helper
from parenkf.kernels.compiler.matmul import STRIP_VECTORS, multiply
from parenkf.kernels.compiler.simd import any_lane, at, lanes, load, padded, prefetch_row, scratch, splat, store
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper, Targets, same_weights, weigh
from parenkf.numerics.arrays import Floats, Indices, Integers, Mask

MOST_LOCATIONS = 16
# Observations, and runs of them that weigh alike, that are summed at once
_ROWS = 192
_RUNS = 64
_LARGEST_SUMS = 4 << 20  # values, of all places together
_AHEAD = 4


class LocalObservations(NamedTuple):
    """Observations in units of their errors."""

    deviations: Floats  # (observations, members)
    innovation: Floats
    perturbations: Floats  # (observations, members), or no columns
    active: Mask
    places: Places
    most: int  # that a place takes


class Sums(NamedTuple):
    """A place's sums are a row of `total`: the lower triangle of Σ ρ y yᵀ, Σ ρ d y, and the rows of Σ ρ ε yᵀ.

    Each line of those is padded to whole vectors. They are in float64, since A may be far from the identity.
    """

    total: Floats  # (places, length)
    line_start: Indices
    factor: Floats  # by vector of a row: where in an observation's copy its factor is, and where its part of y is
    part: Indices
    copies: Floats  # (observations, [y, d, ε])
    run_start: Indices
    weights: Floats  # (runs, MOST_SPOTS)
    products: Floats  # (runs, one strip)
    used: Integers  # by place: its observations with any weight
    largest: Floats  # (places, most): a heap of each one's largest weights, if there is a cap
    ties: Integers  # by place: how many more it takes of the smallest of those


@allocating
def new_sums(observations: LocalObservations) -> Sums:
    """Room for the sums over these observations at a group of places."""
    like = np.empty(0)
    members = observations.deviations.shape[1]
    lane = lanes(np.empty(0))
    pitch = padded(members, lane)
    lines = members + 1 + observations.perturbations.shape[1]
    line_start = np.zeros(lines + 1, np.int64)
    for line in range(lines):
        line_start[line + 1] = line_start[line] + (padded(line + 1, lane) if line < members else pitch)
    length = padded(line_start[-1], STRIP_VECTORS * lane)
    factor = np.zeros(length // lane, np.int64)
    part = np.zeros(length // lane, np.int64)
    for line in range(lines):
        for i in range(line_start[line], line_start[line + 1], lane):
            factor[i // lane] = line if line < members else line - members + pitch
            part[i // lane] = i - line_start[line]
    places = max(min(_LARGEST_SUMS // length, MOST_LOCATIONS), 1)
    width = pitch + padded(lines - members, lane)
    return Sums(
        total=scratch(places * length, like).reshape(places, length),
        line_start=line_start,
        factor=factor,
        part=part,
        copies=scratch(_ROWS * width, like).reshape(_ROWS, width),
        run_start=np.zeros(_RUNS + 1, np.int64),
        weights=scratch(_RUNS * MOST_LOCATIONS, like),
        products=scratch(_RUNS * STRIP_VECTORS * lane, like),
        used=np.zeros(MOST_LOCATIONS, np.int64),
        largest=np.zeros((MOST_LOCATIONS, observations.most if observations.most < len(observations.active) else 0)),
        ties=np.zeros(MOST_LOCATIONS, np.int64),
    )


@helper
def _add_runs(sums: Sums, places: int, runs: int, add: bool) -> None:
    lane = lanes(sums.total)
    width = sums.copies.shape[1]
    start = at(sums.run_start, 0)
    strip = STRIP_VECTORS * lane
    products = at(sums.products, 0)
    lowest, highest = (places, 0) if add else (0, places)  # with a vertical cutoff, the runs may reach only a few
    for run in range(runs if add else 0):
        for place in range(places):
            if sums.weights[run * MOST_LOCATIONS + place] > 0:
                lowest, highest = min(lowest, place), max(highest, place + 1)
    for first in range(0, sums.total.shape[1], strip):
        factor = at(sums.factor, first // lane)
        part = at(sums.part, first // lane)
        a = at(sums.copies, factor[0])
        b = at(sums.copies, factor[1])
        c = at(sums.copies, factor[2])
        x, y, z = at(sums.copies, part[0]), at(sums.copies, part[1]), at(sums.copies, part[2])
        for run in range(runs if start[runs] == runs else 0):
            store(products, run * strip, a[run * width] * load(x, run * width))
            store(products, run * strip + lane, b[run * width] * load(y, run * width))
            store(products, run * strip + 2 * lane, c[run * width] * load(z, run * width))
        for run in range(runs if start[runs] > runs else 0):
            u = splat(products, 0.0)
            v = splat(products, 0.0)
            w = splat(products, 0.0)
            i = start[run] * width
            while i < start[run + 1] * width:
                u = u + a[i] * load(x, i)
                v = v + b[i] * load(y, i)
                w = w + c[i] * load(z, i)
                i += width
            store(products, run * strip, u)
            store(products, run * strip + lane, v)
            store(products, run * strip + 2 * lane, w)
        total = (at(sums.total, lowest * sums.total.shape[1] + first), sums.total.shape[1])
        weights = (at(sums.weights, lowest), 1, MOST_LOCATIONS)
        multiply(total, weights, (products, strip), (highest - lowest, runs, strip), add)


@helper
def _copy(sums: Sums, row: int, observations: LocalObservations, number: int) -> None:
    members = observations.deviations.shape[1]
    copy = at(sums.copies, row * sums.copies.shape[1])
    y = at(observations.deviations, number * members)
    pitch = padded(members, lanes(copy))
    for i in range(members):
        copy[i] = y[i]
    copy[pitch] = observations.innovation[number]
    for i in range(observations.perturbations.shape[1]):
        copy[pitch + 1 + i] = observations.perturbations[number, i]


@helper
def _has_weight(targets: Targets) -> bool:
    found = False
    for i in range(0, targets.size[0], lanes(targets.weight)):
        found |= any_lane(load(targets.weight, i))
    return found


@helper
def _replace_smallest(heap: Floats, value: float) -> None:
    node = 0
    child = 1
    while child < len(heap):
        child += child + 1 < len(heap) and heap[child + 1] < heap[child]
        if value <= heap[child]:
            break
        heap[node] = heap[child]
        node = child
        child = 2 * child + 1
    heap[node] = value


@helper
def _find_largest(sums: Sums, targets: Targets, taper: Taper, observations: LocalObservations, chosen: Indices) -> None:
    for place in range(targets.size[0]):
        for i in range(observations.most):
            sums.largest[place, i] = 0.0
    for number in chosen:
        for place in range(
            targets.size[0] if observations.active[number] and weigh(targets, taper, observations.places, number) else 0
        ):
            if targets.weight[place] > sums.largest[place, 0]:
                _replace_smallest(sums.largest[place], targets.weight[place])
    for place in range(targets.size[0]):
        sums.ties[place] = 0
        for weight in sums.largest[place]:
            sums.ties[place] += weight == sums.largest[place, 0]


@helper
def _drop_smaller(sums: Sums, targets: Targets) -> None:
    """Leave each place the weight of this observation only if it is among its largest; the earlier of equals are."""
    for place in range(targets.size[0]):
        sums.ties[place] -= targets.weight[place] == sums.largest[place, 0]
        if targets.weight[place] <= sums.largest[place, 0] and not (
            targets.weight[place] == sums.largest[place, 0] and sums.ties[place] >= 0
        ):
            targets.weight[place] = 0.0


@helper
def add_up(sums: Sums, targets: Targets, taper: Taper, observations: LocalObservations, chosen: Indices) -> None:
    """Set `total` and `used` for the places that are the `targets`, from the `chosen` observations."""
    places = targets.size[0]
    rows = 0
    runs = 0
    previous = -1
    reaches = False
    add = False
    for place in range(places):
        sums.used[place] = 0
    is_capped = len(chosen) > observations.most
    if is_capped:
        _find_largest(sums, targets, taper, observations, chosen)
    for k in range(len(chosen)):
        number = chosen[k]
        prefetch_row(observations.deviations, chosen[min(k + _AHEAD, len(chosen) - 1)])
        if not observations.active[number]:
            continue
        is_new = is_capped or previous < 0 or not same_weights(taper, observations.places, number, previous)
        if is_new:
            reaches = weigh(targets, taper, observations.places, number)
            previous = number
            if reaches and is_capped:
                _drop_smaller(sums, targets)
            reaches = reaches and _has_weight(targets)
        if not reaches:
            continue
        if rows == _ROWS or (is_new and runs == _RUNS):
            _add_runs(sums, places, runs, add)
            rows = 0
            runs = 0
            add = True
        if is_new or not runs:
            for i in range(0, MOST_LOCATIONS, lanes(sums.weights)):
                store(sums.weights, runs * MOST_LOCATIONS + i, load(targets.weight, i))
            runs += 1
        _copy(sums, rows, observations, number)
        rows += 1
        sums.run_start[runs] = rows
        for place in range(places):
            sums.used[place] += targets.weight[place] > 0
    if runs:
        _add_runs(sums, places, runs, add)
