"""The localization weight of an observation at a place (Gaspari and Cohn 1999, equation 4.10)."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.jit import allocating, helper, inlined
from parenkf.kernels.places import Places
from parenkf.kernels.simd import Vector, if_less, lanes, larger, load, padded, root, scratch, smaller, splat, store
from parenkf.kernels.tree import gap
from parenkf.numerics.arrays import Array

_PAD = 48  # the widest strip


class Taper(NamedTuple):
    spherical: bool
    boxcar: bool
    period: Array
    cutoff: Array  # (types,) in radians or coordinate units; inf for none
    reach: Array  # (types,) the cutoff as a straight line between embedded positions
    vertical_cutoff: Array  # (types,) inf for none
    vertical: bool  # whether any type has one
    impact: Array  # (types, variables): 1 where a type may update a variable, else 0
    selective: bool  # whether `impact` holds a 0
    arc_series: Array  # arc² as a polynomial in chord², highest power first; empty where it converges slowly


class Targets(NamedTuple):
    """A few places, laid out so that their weights are computed a vector at a time."""

    size: Array  # the number of places, and of distinct points among them
    x: Array
    y: Array
    z: Array
    point: Array
    level: Array
    kind: Array
    radius2: Array  # by point: (distance / cutoff)² from the last observation
    weight: Array  # by place


@allocating
def new_targets(capacity: int) -> Targets:
    size, like = padded(capacity, _PAD), np.empty(0)
    x, y, z = scratch(size, like), scratch(size, like), scratch(size, like)
    point, kind = np.zeros(size, np.uint32), np.zeros(size, np.uint32)
    level, radius2, weight = scratch(size, like), scratch(size, like), scratch(size, like)
    return Targets(np.zeros(2, np.int64), x, y, z, point, level, kind, radius2, weight)


@helper
def aim(targets: Targets, places: Places, first: int, last: int) -> None:
    """Make places `first` to `last` the targets."""
    points = 0
    for i in range(first, last):
        point = places.point[i]
        if i == first or point != places.point[i - 1]:
            targets.x[points], targets.y[points] = places.xyz[point, 0], places.xyz[point, 1]
            targets.z[points] = places.xyz[point, 2]
            points += 1
        targets.point[i - first] = points - 1
        targets.level[i - first], targets.kind[i - first] = places.level[i], places.kind[i]
    targets.size[0], targets.size[1] = last - first, points


@inlined
def _shape(radius2: Vector, boxcar: bool) -> Vector:
    """The taper at a squared distance in cutoffs. The outer branch is factored, so it never rounds below 0."""
    if boxcar:
        return if_less(radius2, 1.0, 1.0, 0.0)
    z = 2.0 * root(radius2)
    inner = 1.0 + z * z * (-5 / 3 + z * (5 / 8 + z * (1 / 2 - z * 0.25)))
    rest = larger(2.0 - z, 0.0)
    outer = (rest * rest) * (rest * rest) * (z * (z + 2.0) - 0.5) / (12.0 * larger(z, 1.0))
    return if_less(z, 1.0, inner, outer)


@helper
def _measure(targets: Targets, taper: Taper, xyz: Array, point: int, kind: int) -> None:
    points, radius2, cutoff = targets.size[1], targets.radius2, taper.cutoff[kind]
    x, y, z = xyz[point, 0], xyz[point, 1], xyz[point, 2]
    if cutoff == math.inf:
        for i in range(points):
            radius2[i] = 0.0
        return
    if taper.period[0] > 0 or taper.period[1] > 0:
        for i in range(points):
            radius2[i] = gap(targets.x[i], x, taper.period[0]) ** 2 + gap(targets.y[i], y, taper.period[1]) ** 2
    else:
        for i in range(0, points, lanes(radius2)):
            dx, dy, dz = load(targets.x, i) - x, load(targets.y, i) - y, load(targets.z, i) - z
            store(radius2, i, dx * dx + dy * dy + dz * dz)
    if len(taper.arc_series) == 0:
        for i in range(points):
            radius2[i] = math.pi**2 if radius2[i] > 4 else (2 * math.asin(math.sqrt(radius2[i]) / 2)) ** 2
    for i in range(0, points, lanes(radius2)):
        squared = if_less(0.0, load(radius2, i), load(radius2, i), 0.0)  # a place with no position is near all
        factor = splat(radius2, 0.0 if len(taper.arc_series) else 1.0)
        for coefficient in taper.arc_series:
            factor = factor * squared + coefficient
        store(radius2, i, smaller(squared * factor * (1 / (cutoff * cutoff)), 1.0))


@inlined
def same_weights(taper: Taper, sources: Places, a: int, b: int) -> bool:
    """Whether two observations weigh alike everywhere, as those of one sounding do."""
    kind, other = sources.kind[a], sources.kind[b]
    return (
        sources.point[a] == sources.point[b]
        and (kind == other or (taper.cutoff[kind] == taper.cutoff[other] and not taper.selective))
        and taper.vertical_cutoff[kind] == taper.vertical_cutoff[other]
        and (not taper.vertical or sources.level[a] == sources.level[b])
    )


@helper
def weigh(targets: Targets, taper: Taper, sources: Places, source: int) -> None:
    """Set `targets.weight` for one observation."""
    count, points, weight, kind = targets.size[0], targets.size[1], targets.weight, sources.kind[source]
    _measure(targets, taper, sources.xyz, sources.point[source], kind)
    if not taper.vertical:
        by_point = weight if points == count else targets.radius2
        for i in range(0, points, lanes(weight)):
            store(by_point, i, _shape(load(targets.radius2, i), taper.boxcar))
        if points < count:
            for i in range(count):
                weight[i] = by_point[targets.point[i]]
    else:
        for i in range(count):
            weight[i] = targets.radius2[targets.point[i]]
        for i in range(0, count, lanes(weight)):
            dz = (load(targets.level, i) - sources.level[source]) * (1 / taper.vertical_cutoff[kind])
            store(weight, i, _shape(load(weight, i) + if_less(0.0, dz * dz, dz * dz, 0.0), taper.boxcar))
    if taper.selective:
        for i in range(count):
            weight[i] *= taper.impact[kind, targets.kind[i]]
    for i in range(count, padded(count, _PAD)):
        weight[i] = 0.0
