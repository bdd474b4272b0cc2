"""Units as files and people spell them."""

import functools
import re
from collections.abc import Mapping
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
    **{word.lower(): word.lower() for word in ("ppmV", "ppbV", "pptV")},
    **dict.fromkeys(["msu", "msu (g/g)"], "g/g"),  # POP's salinity
    "ms-1": "m s-1",
}
# UDUNITS reads two words as a product, and a degree as an angle.
_DEGREES_OF = re.compile(
    r"(?:\bdeg(?:rees?)?\.?|Â?[°º])[ _]*(c(?:elsius|entigrade)?|f(?:ahrenheit)?|k(?:elvin)?)\b", re.I
)
_REFERENCE_LEVEL = re.compile(r"(?<=[ms])[ _]\(?(a?msl|asl|above (mean )?sea level)\)?$", re.I)
# What some archives write beside a unit: what it is a unit of, or a remark that does not change its size.
_SUBSTANCE = re.compile(
    r"[ _](of|salt|(sea ?)?water|equivalent|vapou?r|liquid|ice|snow|soil|dry|moist|air)(?![a-z])", re.I
)
_REMARK = re.compile(r" *\((?!.*\b(per|times|x|scaled?|log|ln|ten|hundred|thousand|million|square))[a-z ,.]+\)$", re.I)
_SEA_WATER = 1035.0  # kg m-3
_SCALES = {"c": "degC", "f": "degF", "k": "K"}
_UNSTATED = ("", "none", "unknown", "n/a", "-", "?", "no units")
_USUAL = {"Pa": "pressure", "hPa": "pressure", "m": "length", "": "", "1": ""}  # which spare the import of UDUNITS


def is_stated(units: str) -> bool:
    """False for the words that models write where they give no units."""
    return units.strip().lower() not in _UNSTATED


def usual_spelling(text: str) -> str:
    """Without what models add to their units: blanks, LaTeX's braces, and the level that a height counts from."""
    text = _REFERENCE_LEVEL.sub("", re.sub(r"[{}$]", "", text.strip("\0 ")))
    return _SPELLINGS.get(text.lower(), text)


@functools.cache
def _parse(text: str) -> Any:
    unit = _as_udunits(usual_spelling(text))
    return _as_udunits(usual_spelling(_SUBSTANCE.sub("", _REMARK.sub("", text.strip())))) if unit is None else unit


def _as_udunits(spelt: str) -> Any:
    import cf_units

    try:
        with cf_units.suppress_errors():
            unit = cf_units.Unit(_DEGREES_OF.sub(lambda found: _SCALES[found[1][0].lower()], spelt))
    except ValueError:
        return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def convertible(source: str, target: str) -> bool:
    """Return whether both are units of the same dimension."""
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


def metres_in(units: str) -> float:
    """The thickness of a layer of 1 in these units, which may be a mass of sea water for each area; else 0."""
    if quantity_of(units) == "length":
        return float(to_si(1.0, units))
    return float(convert(1.0, units, "kg m-2")) / _SEA_WATER if convertible(units, "kg m-2") else 0.0


def to_si(values: Any, units: str) -> Floats:
    """Pressures in Pa and lengths in m; anything else as it is."""
    return convert(values, units, {"pressure": "Pa", "length": "m"}.get(quantity_of(units), units))


def is_a_direction(attrs: Mapping[str, Any]) -> bool:
    """Return whether a variable is a compass direction, of which 359° lies next to 1°."""
    stated = str(attrs.get("units", "")).lower()
    names = f"{attrs.get('standard_name', '')} {attrs.get('long_name', '')}".lower()
    return stated.startswith("deg") and bool("true" in stated or re.search(r"direction(?!al)", names))
