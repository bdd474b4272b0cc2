"""Units as files and people spell them."""

import functools
import re
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Floats

PRACTICAL_SALINITY = ("psu", "p.s.u.", "pss", "pss-78", "pss78", "practical salinity units")

# Spellings that UDUNITS reads as something else (millibarn, coulomb, farad, per millisecond), or not at all.
_SPELLINGS = {
    **dict.fromkeys(["mb", "hpa", "millibars", "hectopascals"], "hPa"),
    **dict.fromkeys(["db", "dbars", "decibars"], "dbar"),
    **dict.fromkeys(["c", "celsius", "centigrade"], "degC"),
    **dict.fromkeys(["f", "fahrenheit"], "degF"),
    **dict.fromkeys(["kt", "kts", "kn"], "knot"),
    **dict.fromkeys([*PRACTICAL_SALINITY, "‰", "permil", "per mil"], "1e-3"),
    **dict.fromkeys(["unitless", "dimensionless", "nondimensional", "fraction", "0-1", "(0 - 1)"], "1"),
    "k": "K",
    "pa": "Pa",
    "gpm": "m",
    "ms-1": "m s-1",
}
# UDUNITS reads two words as a product, and a degree as an angle.
_DEGREES_OF = re.compile(
    r"(?:\bdeg(?:rees?)?\.?|[°º])[ _]*(c(?:elsius|entigrade)?|f(?:ahrenheit)?|k(?:elvin)?)\b", re.I
)
_SCALES = {"c": "degC", "f": "degF", "k": "K"}
_UNSTATED = ("", "none", "unknown", "n/a", "-", "?", "no units")
_USUAL = {"Pa": "pressure", "hPa": "pressure", "m": "length", "": "", "1": ""}  # which spare the import of UDUNITS


def is_stated(units: str) -> bool:
    """False for the words that models write where they give no units."""
    return units.strip().lower() not in _UNSTATED


@functools.cache
def _parse(text: str) -> Any:
    import cf_units

    spelt = _SPELLINGS.get(text.strip().lower(), text)
    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(_DEGREES_OF.sub(lambda found: _SCALES[found[1][0].lower()], spelt))
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def convertible(source: str, target: str) -> bool:
    """Whether both are units of the same dimension."""
    if source == target or not (source and target):
        return bool(source and target)
    first = _parse(source)
    second = _parse(target)
    if first is None or second is None or not first.is_convertible(second):
        return False
    return first.is_dimensionless() or not (first * second).is_dimensionless()  # UDUNITS takes 1/x for a conversion


def convert(values: Any, source: str, target: str) -> Floats:
    """Between units that are convertible, offsets included."""
    values = np.array(values, float)
    return values if source == target else np.asarray(_parse(source).convert(values, _parse(target)))


def quantity_of(units: str) -> str:
    """'pressure', 'length', or '' for anything else."""
    if units in _USUAL:
        return _USUAL[units]
    return "pressure" if convertible(units, "Pa") else "length" if convertible(units, "m") else ""


def to_si(values: Any, units: str) -> Floats:
    """Pressures in Pa and lengths in m; anything else as it is."""
    return convert(values, units, {"pressure": "Pa", "length": "m"}.get(quantity_of(units), units))
