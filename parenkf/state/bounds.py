"""The bounds of variables: on their values, on their sums over a column, and on their ratios to each other."""

import math
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.numerics.arrays import Floats

Range = tuple[float, float]
NOT_NEGATIVE = (0.0, math.inf)

_NOT_NEGATIVE_NAMES = re.compile(
    r"(specific|relative)_humidity|\w+_mixing_ratio|(mass|mole|volume)_fraction_of_\w+|(mass|mole|number)_concentration_of_\w+"
    r"|(cell|sea_ice|surface_snow)_thickness|sea_ice_volume_per_area|(lwe_thickness_of_)?\w*(precipitation|rainfall|snow)_amount"
    r"|(precipitation|rainfall|snowfall)_flux|sea_(water|surface)_(\w+_)?salinity|wind_speed|sea_surface_wave_significant_height"
    r"|mass_content_of_water_in_soil(_layer)?|leaf_area_index"
)
_NOT_AN_AMOUNT = re.compile("tendency|anomaly|change|difference")


class Bounds(NamedTuple):
    """By variable, as the tables of a config have them."""

    bounds: Mapping[str, Range] = {}
    sum_bounds: Mapping[str, Range] = {}
    ratio_bounds: Mapping[str, Mapping[str, Range]] = {}  # and then by the variable that it is divided by

    @staticmethod
    def set_in(config: Config) -> "Bounds":
        """Return the bounds that a config applies."""
        return Bounds(config.bounds, config.sum_bounds, config.ratio_bounds)

    def among(self, names: Collection[str]) -> "Bounds":
        """Return the bounds that concern no other variables than these."""
        values, sums = ({name: ends for name, ends in table.items() if name in names} for table in self[:2])
        ratios = {name: others_of for name, others_of in self.ratio_bounds.items() if {name, *others_of} <= set(names)}
        return Bounds(values, sums, ratios)

    def without(self, others: "Bounds") -> "Bounds":
        """Return the bounds of which the `others` say nothing."""
        tables = zip(self, others, strict=True)
        return Bounds(*({name: ours[name] for name in ours if name not in theirs} for ours, theirs in tables))  # type: ignore[arg-type]


def range_implied_by(standard_name: str, units: str) -> Range | None:
    """What a quantity of this CF name cannot leave."""
    if _NOT_AN_AMOUNT.search(standard_name):
        return None
    if standard_name.endswith("area_fraction"):
        return 0.0, 100.0 if units in ("%", "percent") else 1.0
    return NOT_NEGATIVE if _NOT_NEGATIVE_NAMES.fullmatch(standard_name) else None


def column_sums(x: Floats) -> Floats:
    """Sum `x` (members, times, planes, columns) over the planes, in an order that does not depend on the shape."""
    return np.cumsum(np.nan_to_num(x), 2, float)[:, :, -1:]


def bound_sums(x: Floats, sum_bounds: Range, bounds: Floats) -> Floats:
    """`x` (members, times, planes, columns), with the sum over each column brought within `sum_bounds`.

    Each value gives its share of the room that its own `bounds` leave it, so that empty categories stay empty.
    """
    total = column_sums(x)
    change = np.clip(total, *sum_bounds) - total
    lowest, highest = bounds
    room_below = x - lowest if np.isfinite(lowest) else np.maximum(x, 0)
    room_above = highest - x if np.isfinite(highest) else np.where(np.isnan(x), 0.0, 1.0)
    room = np.nan_to_num(np.where(change < 0, room_below, room_above))
    all_room = column_sums(room)
    moved = x + change * np.divide(room, all_room, out=np.zeros(x.shape), where=all_room > 0)
    return np.asarray(np.clip(moved, lowest, highest), x.dtype)


def bound_ratios(x: Floats, divisor: Floats, ratio_bounds: Range) -> Floats:
    """`x`, brought within so many times the `divisor`. Where that is 0, so is `x`, unless the bound is infinite."""
    divisor = np.maximum(divisor, 0)
    lowest, highest = (end * divisor if math.isfinite(end) else end for end in ratio_bounds)
    return np.where(x < lowest, lowest, np.where(x > highest, highest, x)).astype(x.dtype)


def as_setting(ends: Range) -> str:
    """Return a range as a config spells it."""
    return f"[{ends[0]}, {ends[1]}]"
