"""From cutoffs in a user's units to the taper that the kernels take."""

import math

import numpy as np

from parenkf.geometry.space import Space
from parenkf.kernels.search.taper import Taper
from parenkf.numerics.arrays import Floats


def reach_of(cutoff: Floats, spherical: bool) -> Floats:
    """A cutoff, in radians on the sphere, as a straight line between embedded positions."""
    return np.where(cutoff < np.pi, 2 * np.sin(np.minimum(cutoff, np.pi) / 2), np.inf) if spherical else cutoff


def make_taper(space: Space, cutoffs: Floats, impact: Floats, vertical_cutoffs: Floats, boxcar: bool = False) -> Taper:
    """Build a taper.

    Both kinds of cutoff are by observation type, with inf for none. `cutoffs` are in km on the sphere.
    """
    cutoff = np.array([space.length(c) for c in cutoffs], float)
    reach = reach_of(cutoff, space.spherical)
    series = [1.0]
    if space.spherical:
        ratio = float(reach[np.isfinite(cutoff)].max(initial=1e-6)) ** 2 / 4
        terms = math.ceil(-37 / math.log(ratio)) if ratio < 0.4 else 0
        series = [2 / (n * n * math.comb(2 * n, n)) for n in range(terms, 0, -1)]
    selective = not impact.all()
    return Taper(
        spherical=space.spherical,
        boxcar=boxcar,
        period=space.periods,
        cutoff=cutoff,
        reach=reach,
        vertical_cutoff=vertical_cutoffs,
        vertical=bool(np.isfinite(vertical_cutoffs).any()),
        type_of=np.arange(len(cutoff), dtype=np.int32),
        impact=impact,
        selective=selective,
        arc_series=np.array(series),
    )
