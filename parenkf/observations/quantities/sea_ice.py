"""Sea ice, summed over its categories of thickness."""

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.observations.quantities.view import View

_LEAST_COVER = 1e-6  # below this a thickness is only round-off over round-off


def sea_ice_area_fraction(at: View) -> Floats:
    """The share of a cell that all the categories cover."""
    return np.asarray(at.categories("sea_ice_area_fraction").sum(-1))


def sea_ice_thickness(at: View) -> Floats:
    """The mean over the part of the cell that is ice, and 0 in open water."""
    if at.best_of("sea_ice_volume_per_area", "sea_ice_thickness") == "sea_ice_volume_per_area":
        volume = at.categories("sea_ice_volume_per_area").sum(-1)
    elif at.field_of("sea_ice_thickness").planes > 1:
        volume = (at.categories("sea_ice_thickness") * at.categories("sea_ice_area_fraction")).sum(-1)
    else:
        return at("sea_ice_thickness")
    cover = sea_ice_area_fraction(at)
    return np.where(cover <= _LEAST_COVER, 0.0, volume / np.maximum(cover, _LEAST_COVER))
