"""From an observation's units to those of its variable, by what the field means.

UDUNITS knows only dimensions. To it a salinity in 1 is a thousand times one in 1e-3, and a ppmv is a mg/kg.
"""

import re
from collections.abc import Mapping
from typing import NamedTuple

from parenkf.errors import InputError
from parenkf.state import units

DIFFERENCE = " (difference)"  # readers add it to the units of a temperature that has no zero point

_SALINITY = re.compile(r"salin|^(so|sos|sss|sal|salt|psal|s[nb])(_\w+)?$", re.I)
_PARTS_PER_THOUSAND = (*units.PRACTICAL_SALINITY, "1", "ppt", "1e-3", "1.e-3", "1e-03", "0.001", "g/kg", "g kg-1")
_N_UNITS = re.compile(r"1|n([ _-]?units?)?", re.I)  # of refractivity, which are no newtons
_HUMIDITY = re.compile(r"specific_humidity|humidity_mixing_ratio|^(q|qv|qvapor|sphum|hus|spfh)$", re.I)
_DIFFERENCE = re.compile(r"anomal|(?<![a-z])(difference|increment|change)|temperature: difference", re.I)
_ANGLE = re.compile(r"(arc_?)?deg(rees?)?(_?(t|true|[nesw]|north|east|south|west))?|rad(ians?)?|[°º]", re.I)
_OVER_ITSELF = r"\w*{0}s?(\^|\*\*)?3? ?(/ ?\w*{0}s?(\^|\*\*)?3?|[ .]\w*{0}s?(\^|\*\*)?-[13])"
_RATIOS = {
    "mass": (re.compile(_OVER_ITSELF.format("g(ram)?") + r"|pp[mbt][mw]"), "mass_fraction"),
    "moles": (re.compile(_OVER_ITSELF.format("mole?") + r"|pp[mbt]v?"), "mole_fraction"),
    "volume": (re.compile(_OVER_ITSELF.format("m(eter)?")), "volume_fraction"),
}


class Conversion(NamedTuple):
    """A value becomes `scale * value + offset`. Its error takes only the scale."""

    scale: float = 1.0
    offset: float = 0.0


class Measured(NamedTuple):
    """The variable or quantity that observations are compared with."""

    name: str
    units: str
    attrs: Mapping[str, str]


def linear_conversion(source: str, target: str) -> Conversion:
    """By dimensions alone, between units that are convertible."""
    zero, many = units.convert([0, 1 << 20], source, target)
    return Conversion((many - zero) / (1 << 20), zero)


def conversion_for_errors(source: str, target: str) -> float:
    """The factor from an error's units to those of its value."""
    return (
        1.0
        if {source.lower(), target.lower()} & set(units.PRACTICAL_SALINITY)
        else linear_conversion(source, target).scale
    )


def _what_ratio(spelt: str, standard_name: str = "") -> str:
    """What a dimensionless unit is a ratio of, as far as it or the variable's name tells."""
    by_units = [ratio for ratio, (pattern, _) in _RATIOS.items() if pattern.fullmatch(units.usual_spelling(spelt))]
    by_name = [ratio for ratio, (_, prefix) in _RATIOS.items() if standard_name.startswith(prefix)]
    return next(iter(by_name + by_units), "")


def is_by_mass(variable: Measured) -> bool:
    """Return whether a variable is known to be a ratio of masses."""
    return _what_ratio(variable.units, variable.attrs.get("standard_name", "")) == "mass"


def _obstacle(stated: str, variable: Measured) -> str:
    """Why these units cannot become the variable's, or nothing."""
    if not units.convertible(stated, variable.units):
        return "they measure different things"
    if bool(_ANGLE.fullmatch(stated)) != bool(_ANGLE.fullmatch(variable.units)):
        return "only one of them is an angle"
    standard_name = variable.attrs.get("standard_name", "")
    observed = _what_ratio(stated)
    modelled = _what_ratio(variable.units, standard_name)
    if observed and modelled and observed != modelled:
        return f"one is a ratio of {observed} and the other of {modelled}"
    if stated in ("%", "percent") and (_HUMIDITY.search(standard_name) or _HUMIDITY.search(variable.name)):
        return "a relative humidity is no mixing ratio"
    return ""


def conversion_for(kind: str, stated: str, variable: Measured) -> Conversion:
    """For observations of the type `kind`, in the units `stated`. It refuses what units alone cannot convert."""
    names = [kind, variable.name, *(variable.attrs.get(key, "") for key in ("standard_name", "long_name"))]
    is_difference = any(map(_DIFFERENCE.search, [*names, stated, variable.attrs.get("units_metadata", "")]))
    stated = stated.removesuffix(DIFFERENCE)
    if variable.name == "refractivity" and _N_UNITS.fullmatch(stated):
        return Conversion()
    if variable.name == "precipitable_water" and units.quantity_of(stated) == "length":
        return linear_conversion(stated, "mm")  # a kg of water on a square metre
    pair = [stated.lower(), variable.units.lower()]
    if any(map(_SALINITY.search, names)) or set(pair) & set(units.PRACTICAL_SALINITY):
        pair = ["1e-3" if spelt in _PARTS_PER_THOUSAND else spelt for spelt in pair]
        if units.convertible(*pair):
            return linear_conversion(*pair)
    obstacle = _obstacle(stated, variable)
    if obstacle:
        raise InputError(
            f"{kind} is observed in {stated!r}, which cannot be converted to {variable.name}'s {variable.units!r}: "
            f"{obstacle}; convert the observations, or give them a function in observations.operators"
        )
    conversion = linear_conversion(stated, variable.units)
    return conversion._replace(offset=0.0) if is_difference else conversion
