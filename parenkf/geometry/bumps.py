"""Smooth bumps on a lattice, whose products add up to a Gaspari-Cohn correlation.

A bump GC(distance / (0.707 length)), convolved with itself, is close to GC(distance / length). Bumps that are so far
apart that no localized update sees both are summed into one *pattern*, so the patterns do not grow with the domain.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from parenkf.errors import InputError
from parenkf.geometry.cutoffs import reach_of
from parenkf.geometry.space import Space
from parenkf.methods.tapers import gaspari_cohn
from parenkf.numerics.arrays import Floats, Indices

MOST_BUMPS = 3_000_000
_RADIUS = 0.707  # lengths
_SPACING = 0.3  # lengths; the correlation is then within some 0.03 of the formula
_ROW_SPACING = math.sqrt(3) / 2  # of a hexagonal lattice
_COLOURED_AT_ONCE = 1 << 12

# Collective: the least and the greatest of each coordinate of the grid's columns, after a change of coordinates
Extent = Callable[[Callable[[Floats], Floats]], Floats]


def separation(length: float, cutoff: float, boxcar: bool) -> float:
    """How far apart the bumps of one pattern lie. The taper times their product is then below a thousandth."""
    touching = 2 * _RADIUS * length
    return cutoff + touching if boxcar else max(math.hypot(cutoff, length), touching)


def patterns_expected(length: float, apart: float, dimensions: int) -> float:
    """About how many patterns a large domain has."""
    return (1.2 if dimensions == 1 else 2) * (apart / (_SPACING * length)) ** dimensions


def _refuse_beyond(count: float) -> None:
    if count > MOST_BUMPS:
        raise InputError(
            f"the length of [covariance] is so short that this grid needs some {count:,.0f} bumps, and the limit is "
            f"{MOST_BUMPS:,}; check its units, or make it longer"
        )


def _along(low: float, high: float, spacing: float, period: float, shift: float = 0.0, even: bool = False) -> Floats:
    """Evenly spaced coordinates that cover a range, or go once round a period."""
    if period and high - low > period - spacing:
        count = max(round(period / spacing), 1)
        count += count % 2 * even
        return (np.arange(count) + shift) * (period / count)
    return (np.arange(math.floor(low / spacing), math.ceil(high / spacing) + 1) + shift) * spacing


def _on_a_plane(space: Space, extent: Extent, radius: float, spacing: float, is_line: bool) -> Floats:
    low, high = extent(lambda xyz: xyz) + np.array([[-radius], [radius]])
    _refuse_beyond(np.prod((high - low)[: 1 if is_line else 2] / spacing))
    rows = np.zeros(1) if is_line else _along(low[1], high[1], _ROW_SPACING * spacing, space.period[1], even=True)
    across = [_along(low[0], high[0], spacing, space.period[0], k % 2 / 2) for k in range(len(rows))]
    return space.embed(np.concatenate(across), np.repeat(rows, [len(row) for row in across]))


def _on_the_sphere(space: Space, extent: Extent, radius: float, spacing: float) -> Floats:
    """In rows of latitude about an equator that is turned to go through the middle of a regional grid."""
    middle = extent(lambda xyz: xyz).mean(0)
    axes = np.eye(3)
    if np.linalg.norm(middle) > 0.3:
        east = np.cross(axes[np.abs(middle).argmin()], middle)
        axes = np.array([middle, east, np.cross(middle, east)])
        axes /= np.linalg.norm(axes, axis=1, keepdims=True)

    def turned(xyz: Floats) -> Floats:
        x, y, z = ((xyz * axis).sum(1) for axis in axes)
        return np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])

    (west, south), (east_end, north) = extent(turned)
    count = math.ceil(math.pi / (_ROW_SPACING * spacing))
    step = math.pi / count
    _refuse_beyond((east_end - west + 2 * radius) * (north - south + 2 * radius) / (step * spacing) / 2)
    first = max(math.floor((south - radius + math.pi / 2) / step), 0)
    last = min(math.ceil((north + radius + math.pi / 2) / step), count)
    rows = []
    for k in range(first, last):
        lat = (k + 0.5) * step - math.pi / 2
        margin = radius / max(math.cos(min(abs(lat) + radius, math.pi / 2)), 1e-9)
        lon = _along(west - margin, east_end + margin, spacing / math.cos(lat), 2 * math.pi, k % 2 / 2)
        rows.append(space.embed(np.degrees(lon), np.full(len(lon), math.degrees(lat))))
    return np.concatenate(rows) @ axes


def bump_centres(space: Space, extent: Extent, length: float, is_line: bool) -> Floats:
    """Collective: (bumps, 3), all over a grid. Distances here are in the units of `Space.embed`."""
    if space.spherical:
        length = min(length, math.pi / _RADIUS)
        return _on_the_sphere(space, extent, _RADIUS * length, _SPACING * length)
    return _on_a_plane(space, extent, _RADIUS * length, _SPACING * length, is_line)


def _tree(space: Space, xyz: Floats) -> Any:
    from scipy.spatial import cKDTree

    period = space.periods
    if not period.any():
        return cKDTree(xyz)
    # Twice, since a number just below 0 comes out as the period itself
    size = np.where(period > 0, period, 1.0)
    return cKDTree(np.where(period > 0, xyz % size % size, xyz), boxsize=period)


def patterns_of(space: Space, centres: Floats, apart: float, most: int) -> Indices | None:
    """The pattern of each bump: the first that has none within `apart` of it. None if that takes over `most`."""
    reach = float(reach_of(np.array(apart), space.spherical))
    if math.isinf(reach):
        return np.arange(len(centres)) if len(centres) <= most else None
    tree = _tree(space, centres)
    pattern = np.full(len(centres), most + 1)
    for first in range(0, len(centres), _COLOURED_AT_ONCE):
        points = tree.data[first : first + _COLOURED_AT_ONCE]
        if tree.query_ball_point(points[len(points) // 2], reach, return_length=True) > 4 * most:
            return None
        for k, near in enumerate(tree.query_ball_point(points, reach, return_sorted=False), first):
            is_free = np.ones(most + 2, bool)
            is_free[pattern[near]] = False
            pattern[k] = is_free.argmax()
            if pattern[k] == most:
                return None
    return pattern


class Bumps:
    """The patterns of one length. At every place their squares add up to 1."""

    def __init__(self, space: Space, length: float, centres: Floats, pattern: Indices) -> None:
        self.count = int(pattern.max()) + 1
        self._space = space
        self._radius = _RADIUS * length
        self._pattern = pattern
        self._tree = _tree(space, centres)

    def at(self, xyz: Floats) -> Floats:
        """(places, patterns). They are 0 at a place that has no position."""
        space = self._space
        found = np.zeros((len(xyz), self.count))
        placed = np.flatnonzero(~np.isnan(xyz).any(1))
        reach = float(reach_of(np.array(self._radius), space.spherical))
        pairs = _tree(space, xyz[placed]).sparse_distance_matrix(self._tree, min(reach, 1e150), output_type="ndarray")
        distance = 2 * np.arcsin(np.minimum(pairs["v"] / 2, 1)) if space.spherical else pairs["v"]
        # The bumps of a pattern do not overlap, so each entry is set once, whatever the order of the pairs.
        found[placed[pairs["i"]], self._pattern[pairs["j"]]] = gaspari_cohn(distance, self._radius)
        size = np.sqrt((found**2).sum(1, keepdims=True))
        return np.divide(found, size, out=found, where=size > 0)
