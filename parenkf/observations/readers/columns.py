"""From named columns, however they were stored, to a table of observations."""

import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from parenkf.config import schema as settings
from parenkf.errors import InputError, listing, suggestion
from parenkf.numerics.arrays import Array, is_code
from parenkf.observations.table import Labels, Level, Table, concatenate, plain
from parenkf.state import units
from parenkf.state.dates import Moments
from parenkf.state.fields import Schema

# The first spelling that a file has wins.
SYNONYMS = {
    "variable": "variable var varname variablename obstype observationtype type kind parameter param element quantity",
    "lon": "lon longitude long lng londeg x",
    "lat": "lat latitude latdeg y",
    "level": "level lev z sigma plev pressurelevel depth pressure height altitude",
    "value": "value obsvalue observedvalue observationvalue observation obs observed val measurement",
    "error_sd": "errorsd errorstd obserrorsd obserror errsd errstd errorstddev sd std stddev stdev "
    "uncertainty error err",
    "error_variance": "errorvariance errorvar obserrvar obserrorvariance variance",
    "time": "time datetime timestamp validtime obstime timeutc",
    "date": "date",
    "units": "units unit",
    "qc": "qc qcflag quality qualityflag preqc",
}
_CODES = [-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -888888, -999999, -32767, -32768]
_WITH_UNITS = re.compile(r"(.+?)\s*[(\[](.*)[)\]]\s*")


class Request(NamedTuple):
    """What a reader needs to know beyond its file."""

    told: settings.Observations
    calendar: str
    wanted: frozenset[str]  # the types that something can be done with, spelt `plain`
    valueless: bool = False  # a list of stations will do

    @staticmethod
    def of(told: settings.Observations, schema: Schema) -> "Request":
        for role in told.columns:
            if role not in SYNONYMS:
                raise InputError(f"observations.columns.{role} is no column that is read; {suggestion(role, SYNONYMS)}")
        standard = [item.attrs.get("standard_name", item.name) for item in schema.by_name.values()]
        return Request(
            told, schema.calendar, frozenset(map(plain, [*schema.by_name, *standard, *told.variables, *told.operators]))
        )


class Layout(NamedTuple):
    """Which column holds what. A table has either a `value` column, or one column for each type in `wide`."""

    roles: dict[str, int]
    wide: dict[str, int]
    units: dict[int, str]  # as in the heading "level (hPa)"

    def lacks(self) -> list[str]:
        return [] if self.wide else [role for role in ("variable", "value") if role not in self.roles]


def find_layout(headings: Iterable[Any], request: Request, where: str) -> Layout:
    full = [str(heading).strip() for heading in headings]
    split = [match.groups() if (match := _WITH_UNITS.fullmatch(text)) else (text, "") for text in full]
    names, roles = [plain(name) for name, _ in split], dict[str, int]()
    for role, name in request.told.columns.items():
        if found := [k for k in range(len(full)) if plain(name) in (names[k], plain(full[k]))]:
            roles[role] = found[-1]
    for role, spellings in SYNONYMS.items():
        found = [
            k for word in spellings.split() for k, name in enumerate(names) if name == word and k not in roles.values()
        ]
        if found and role not in request.told.columns:
            if names.count(names[found[0]]) > 1:
                raise InputError(f"{where} has two columns named {full[found[0]]!r}")
            roles[role] = found[0]
    if request.valueless and "lon" in roles:
        roles.setdefault("value", roles["lon"])  # any numbers, which the caller replaces
    wide = {} if "value" in roles else {split[k][0]: k for k, name in enumerate(names) if name in request.wanted}
    roles = {role: k for role, k in roles.items() if k not in wide.values() or role in ("lon", "lat")}
    wide = {name: k for name, k in wide.items() if k not in roles.values()}
    return Layout(roles, wide, {k: unit for k, (_, unit) in enumerate(split) if unit})


def check_layout(layout: Layout, headings: Iterable[Any], request: Request, where: str) -> None:
    for role in [*(role for role in request.told.columns if role not in layout.roles), *layout.lacks()]:
        name = request.told.columns.get(role, role)
        wide = "" if "value" in layout.roles else ", or map a column of values in observations.variables"
        raise InputError(
            f"{where} has no column {name!r} among {listing(headings)}; name it in observations.columns.{role}{wide}"
        )
    if len(layout.wide) > 1 and (shared := {"error_sd", "error_variance", "units"} & set(layout.roles)):
        raise InputError(
            f"{where} has one {shared.pop()} column for {listing(layout.wide)}; give each observation its own row"
        )


def placed_levels(level: Array, declared: str) -> dict[str, Any]:
    """A table's `level` and `level_kind`, for levels whose units may be known."""
    kind = {"pressure": Level.PRESSURE, "length": Level.HEIGHT}.get(units.quantity_of(declared), Level.NATIVE)
    return {"level": level if kind == Level.NATIVE else units.to_si(level, declared), "level_kind": np.int8(kind)}


def without_codes(numbers: Array, told: settings.Observations) -> Array:
    return np.where(is_code(numbers, _CODES if told.missing is None else told.missing), np.nan, numbers)


def assemble(layout: Layout, cells: Mapping[int, Any], moments: Moments | None, request: Request, where: str) -> Table:
    """`cells` holds arrays of numbers, but words for `variable` and `units`."""
    roles, told = layout.roles, request.told
    given: dict[str, Any] = moments._asdict() if moments else {}
    for role, name in (("lon", "x"), ("lat", "y")):
        if role in roles:
            radians = layout.units.get(roles[role], "").lower().startswith("rad")
            given[name] = np.degrees(cells[roles[role]]) if radians else cells[roles[role]]
    if "qc" in roles:
        given["qc"] = cells[roles["qc"]]
    if "level" in roles:
        given |= placed_levels(without_codes(cells[roles["level"]], told), layout.units.get(roles["level"], ""))
    if "error_sd" in roles:
        given["error_sd"] = without_codes(cells[roles["error_sd"]], told)
    elif "error_variance" in roles:
        variance = without_codes(cells[roles["error_variance"]], told)
        given["error_sd"] = np.sign(variance) * np.sqrt(np.abs(variance))
    tables = []
    for name, column in layout.wide.items() or [("", roles["value"])]:
        value, heading = without_codes(cells[column], told), layout.units.get(column, "")
        if layout.units.get(roles.get("error_sd", -1), heading) != heading:
            raise InputError(
                f"{where} gives errors in {layout.units[roles['error_sd']]!r}, but not values; use the same units"
            )
        kind = Labels.alike(name, len(value)) if name else Labels.of(cells[roles["variable"]])
        declared = Labels.of(cells[roles["units"]]) if "units" in roles else Labels.alike(heading, len(value))
        tables.append(Table.of(kind, units=declared, value=value, **given))
    return concatenate(tables)
