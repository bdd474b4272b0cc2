"""The localization weight of an observation at a place (Gaspari and Cohn 1999, equation 4.10)."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.compiler.jit import allocating, helper, inlined
from parenkf.kernels.compiler.simd import (
    Vector,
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
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.tree import gap
from parenkf.numerics.arrays import Floats, Indices, Integers

_PAD = 48  # the widest strip


class Taper(NamedTuple):
    """The localization's cutoffs.

    Its *kinds* are the types of observation, or single observations if each has a cutoff.
    """

    spherical: bool
    boxcar: bool
    period: Floats
    cutoff: Floats  # (kinds,) in radians or coordinate units; inf for none
    reach: Floats  # (kinds,) the cutoff as a straight line between embedded positions
    vertical_cutoff: Floats  # (kinds,) inf for none
    vertical: bool  # whether any type has one
    type_of: Indices  # (kinds,)
    impact: Floats  # (types, variables): 1 where a type may update a variable, else 0
    selective: bool  # whether `impact` holds a 0
    arc_series: Floats  # arc² as a polynomial in chord², highest power first; empty where it converges slowly


class Targets(NamedTuple):
    """A few places, laid out so that their weights are computed a vector at a time.

    Places at one position share a *point*. Those that are also at one level share a *location*, and so a weight.
    """

    size: Integers  # the numbers of places, of points and of locations
    x: Floats  # by point, as are the next five
    y: Floats
    z: Floats
    number: Indices  # its row in the places' xyz
    latest_location: Indices
    radius2: Floats  # (distance / cutoff)² from the observation that was last `measured`
    point: Indices  # by location, as are the next two
    level: Floats
    location_weight: Floats
    location: Indices  # by place, as are the next two
    kind: Indices
    weight: Floats
    measured: Floats  # that observation's point and cutoff


@allocating
def new_targets(capacity: int) -> Targets:
    """Room for the weights of at most so many places."""
    size = padded(capacity, _PAD)
    floats = scratch(7 * size + 2, np.empty(0))
    integers = np.zeros(5 * size, np.uint32)
    return Targets(
        size=np.zeros(3, np.int64),
        x=floats[:size],
        y=floats[size : 2 * size],
        z=floats[2 * size : 3 * size],
        radius2=floats[3 * size : 4 * size],
        level=floats[4 * size : 5 * size],
        location_weight=floats[5 * size : 6 * size],
        weight=floats[6 * size : 7 * size],
        measured=floats[7 * size :],
        number=integers[:size],
        latest_location=integers[size : 2 * size],
        point=integers[2 * size : 3 * size],
        location=integers[3 * size : 4 * size],
        kind=integers[4 * size :],
    )


@helper
def aim(targets: Targets, places: Places, first: int, last: int) -> None:
    """Make places `first` to `last` the targets."""
    points = 0
    locations = 0
    point = 0
    for i in range(first, last):
        number = places.point[i]
        level = places.level[i]
        # Without levels the places of a point come in a row. With them they may come round again, level after level.
        tries = min(points, 1) if math.isnan(level) else points
        while tries and targets.number[point] != number:
            point = point + 1 if point + 1 < points else 0
            tries = tries - 1
        if not tries:
            point = points
            points = points + 1
            targets.number[point] = number
            targets.x[point] = places.xyz[number, 0]
            targets.y[point] = places.xyz[number, 1]
            targets.z[point] = places.xyz[number, 2]
        known = targets.level[targets.latest_location[point]]
        if not tries or not (known == level or (math.isnan(known) and math.isnan(level))):
            targets.latest_location[point] = locations
            targets.point[locations] = point
            targets.level[locations] = level
            locations += 1
        targets.location[i - first] = targets.latest_location[point]
        targets.kind[i - first] = places.kind[i]
    targets.size[0] = last - first
    targets.size[1] = points
    targets.size[2] = locations
    targets.measured[0] = -1.0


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


@inlined
def _any_below(values: Vector, limit: float) -> bool:
    return any_lane(if_less(values, limit, -1.0, 0.0))


@inlined
def _measure(targets: Targets, taper: Taper, xyz: Floats, point: int, kind: int) -> None:
    points = targets.size[1]
    radius2 = targets.radius2
    cutoff = taper.cutoff[kind]
    if targets.measured[0] == point and targets.measured[1] == cutoff:
        return
    targets.measured[0] = point
    targets.measured[1] = cutoff
    x, y, z = xyz[point, 0], xyz[point, 1], xyz[point, 2]
    if cutoff == math.inf:
        for i in range(0, points, lanes(radius2)):
            store(radius2, i, splat(radius2, 0.0))
        return
    if taper.period[0] > 0 or taper.period[1] > 0:
        for i in range(points):
            radius2[i] = gap(targets.x[i], x, taper.period[0]) ** 2 + gap(targets.y[i], y, taper.period[1]) ** 2
    else:
        for i in range(0, points, lanes(radius2)):
            dx = load(targets.x, i) - x
            dy = load(targets.y, i) - y
            dz = load(targets.z, i) - z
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
    """Return whether two observations weigh alike everywhere, as those of one sounding do."""
    kind = sources.kind[a]
    other = sources.kind[b]
    return (
        sources.point[a] == sources.point[b]
        and taper.cutoff[kind] == taper.cutoff[other]
        and (taper.type_of[kind] == taper.type_of[other] or not taper.selective)
        and taper.vertical_cutoff[kind] == taper.vertical_cutoff[other]
        and (not taper.vertical or sources.level[a] == sources.level[b])
    )


@inlined
def weigh(targets: Targets, taper: Taper, sources: Places, source: int) -> bool:
    """Set `targets.weight` for one observation. If it is too far from them all, this may say so by False."""
    count = targets.size[0]
    locations = targets.size[2]
    kind = sources.kind[source]
    _measure(targets, taper, sources.xyz, sources.point[source], kind)
    by_location = targets.weight if locations == count else targets.location_weight
    radius2 = targets.radius2
    if locations > targets.size[1]:
        for i in range(locations):
            by_location[i] = radius2[targets.point[i]]
        radius2 = by_location
    is_near = False
    level = sources.level[source]
    per_cutoff = 1 / taper.vertical_cutoff[kind]
    for i in range(0, locations, lanes(by_location)):
        squared = load(radius2, i)
        if taper.vertical:
            dz = (load(targets.level, i) - level) * per_cutoff
            squared = squared + if_less(0.0, dz * dz, dz * dz, 0.0)
        if _any_below(squared, 1.0):  # else it spares a root and a division
            store(by_location, i, _shape(squared, taper.boxcar))
            is_near = True
        else:
            store(by_location, i, splat(by_location, 0.0))
    weight = targets.weight
    for i in range(count if locations < count else 0):
        weight[i] = by_location[targets.location[i]]
    for i in range(count if taper.selective else 0):
        weight[i] *= taper.impact[taper.type_of[kind], targets.kind[i]]
    for i in range(count, padded(count, _PAD)):
        weight[i] = 0.0
    return is_near
