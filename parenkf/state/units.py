"""Units as files and people spell them."""

import functools
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array

# Spellings that UDUNITS reads as something else (millibarn, coulomb, farad), or not at all.
_SPELLINGS = {
    **dict.fromkeys(["mb", "hpa", "millibars", "hectopascals"], "hPa"),
    **dict.fromkeys(["c", "°c", "ºc", "deg c", "degc", "degree c", "degrees c", "degrees celsius", "celsius"], "degC"),
    **dict.fromkeys(["f", "°f", "deg f", "degf", "degree f", "degrees f", "fahrenheit"], "degF"),
    **dict.fromkeys(["k", "deg k", "degrees k", "degrees kelvin"], "K"),
    **dict.fromkeys(["kt", "kts", "kn"], "knot"),
    **dict.fromkeys(["psu", "pss-78", "pss"], "1e-3"),
    "pa": "Pa",
    "gpm": "m",
    "unitless": "1",
    "dimensionless": "1",
}


@functools.cache
def _parse(text: str) -> Any:
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(_SPELLINGS.get(text.strip().lower(), text))
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def convertible(source: str, target: str) -> bool:
    if source == target or not (source and target):
        return bool(source and target)
    first, second = _parse(source), _parse(target)
    if first is None or second is None or not first.is_convertible(second):
        return False
    return first.is_dimensionless() or not (first * second).is_dimensionless()  # UDUNITS takes 1/x for a conversion


def convert(values: Any, source: str, target: str) -> Array:
    values = np.array(values, float)
    return values if source == target else np.asarray(_parse(source).convert(values, _parse(target)))


def quantity_of(units: str) -> str:
    """'pressure', 'length', or '' for anything else."""
    if units in ("", "1"):
        return ""
    return "pressure" if convertible(units, "Pa") else "length" if convertible(units, "m") else ""


def to_si(values: Any, units: str) -> Array:
    """Pressures in Pa and lengths in m; anything else as it is."""
    return convert(values, units, {"pressure": "Pa", "length": "m"}.get(quantity_of(units), units))
