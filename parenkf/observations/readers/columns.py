"""From named columns, however they were stored, to a table of observations."""

import dataclasses
import itertools
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, listing, suggestion
from parenkf.numerics.arrays import Floats, is_code
from parenkf.observations.conversion import Measured, conversion_for_errors
from parenkf.observations.extra_columns import MOST_COLUMNS
from parenkf.observations.retrievals import retrieved_variable
from parenkf.observations.standard_atmosphere import METRES_IN_A_FLIGHT_LEVEL, pressure_at
from parenkf.observations.table import STATION, Labels, Level, Surface, Table, concatenate, plain
from parenkf.state import units
from parenkf.state.dates import Moments
from parenkf.state.fields import Schema

# The first spelling that a file has wins.
SYNONYMS = {
    "variable": "variable var varname variablename obstype observationtype type kind parameter param element quantity",
    "lon": "lon longitude long lng londeg x",
    "lat": "lat latitude latdeg y",
    "level": "level lev z sigma plev pressurelevel depth pressure height altitude pres flightlevel pressurealtitude",
    "value": "value obsvalue observedvalue observationvalue observation obs observed val measurement",
    "error_sd": "errorsd errorstd obserrorsd obserror errsd errstd errorstddev sd std stddev stdev "
    "uncertainty error err",
    "error_variance": "errorvariance errorvar obserrvar obserrorvariance variance",
    "time": "time datetime timestamp validtime obstime timeutc",
    "date": "date",
    "units": "units unit",
    "qc": "qc qcflag quality qualityflag preqc",
    "bias": "",  # which is subtracted, and so only where it is named
}
# Columns that are read only for `observations.quantities`, each with its units.
FOR_QUANTITIES = {
    "elevation": ("elevation stationelevation elev stationheight stationaltitude", "m"),
    "azimuth": ("azimuth beamazimuth beamazimuthangle radarazimuth", "degree"),
    "beam_elevation": ("beamelevation beamtiltangle radartilt", "degree"),
}
_LEVEL_WORDS = dict.fromkeys(["pressure", "pres", "plev", "pressurelevel"], "pressure")
_LEVEL_WORDS |= dict.fromkeys(["depth", "height", "altitude"], "length")
_BY_ALTIMETER = ("flightlevel", "pressurealtitude")
_IN_FLIGHT_LEVELS = ("fl", "flightlevel")  # hundreds of feet
_COMPANIONS = {"qc": ("qc",), "error_sd": ("error", "errorsd", "sd", "err")}  # the endings of their headings
_CODES = [-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -888888, -999999, -32767, -32768]
_WITH_UNITS = re.compile(r"(.+?)\s*[(\[](.*)[)\]]\s*")


class ReaderOptions(NamedTuple):
    """What a reader needs to know beyond its file."""

    settings: tables.Observations
    calendar: str
    wanted: frozenset[str]  # the types that something can be done with, spelt `plain`
    valueless: bool = False  # a list of stations will do
    quantities: frozenset[str] = frozenset()  # by which the members can place a level
    keeps_columns: bool = False  # beyond those that are known
    retrieved: Mapping[str, Measured] = {}  # the variable of each type of retrieval
    only_type: str = ""  # that the observations must have, if there is no choice
    series_by: str = ""  # a column that may tell the analyses of a series apart

    @staticmethod
    def of(config: tables.Config, schema: Schema) -> "ReaderOptions":
        """Build the options of the readers from the config."""
        settings = config.observations
        for role in settings.columns:
            if role not in SYNONYMS and role not in FOR_QUANTITIES:
                raise InputError(f"observations.columns.{role} is no column that is read; {suggestion(role, SYNONYMS)}")
        standard = [field.attrs.get("standard_name", field.name) for field in schema.by_name.values()]
        named = [*settings.variables, *settings.by_function, *settings.quantities, *settings.retrievals]
        named += [settings.winds.speed, settings.winds.direction] if settings.winds else []
        wanted = frozenset(map(plain, [*schema.by_name, *standard, *named]))
        retrieved = {
            kind: retrieved_variable(kind, retrieval, schema) for kind, retrieval in settings.retrievals.items()
        }
        quantities = [name for field in schema.by_name.values() if field.vertical for name in field.vertical.quantities]
        types = [*settings.by_function, *settings.quantities, *settings.retrievals] or schema.names
        return ReaderOptions(
            settings,
            schema.calendar,
            wanted,
            quantities=frozenset(quantities),
            keeps_columns=config.keeps_extra_columns,
            retrieved=retrieved,
            only_type=types[0] if len(types) == 1 else "",
            series_by=config.series.by or "",
        )

    def type_for(self, name: str, standard_name: str) -> str | None:
        """What to call the observations in a variable, if anything can be done with them."""
        return next((word for word in (name, standard_name) if word and plain(word) in self.wanted), None)

    def has_error_for(self, kind: str) -> bool:
        """Return whether the settings give an error for a type."""
        names = {kind, self.settings.variables.get(kind), self.settings.quantities.get(kind)}
        return bool(names & {*self.settings.error_sd, *self.settings.error_profiles})

    def extra_columns(self, names: Iterable[str]) -> dict[str, str]:
        """The file's name for each key of `Table.extra_columns` that it has."""
        spelt = {plain(name): name for name in names if plain(name)}
        found = dict(itertools.islice(spelt.items(), MOST_COLUMNS if self.keeps_columns else 0))
        needed = map(plain, [STATION, self.series_by, *self.settings.columns_in_rules])
        found |= {key: spelt[key] for key in sorted(spelt.keys() & needed)}
        for role, (spellings, _) in FOR_QUANTITIES.items() if self.settings.needs_ingredients else ():
            words = [plain(self.settings.columns[role])] if role in self.settings.columns else spellings.split()
            for word in [word for word in words if word in spelt][:1]:
                found[plain(role)] = spelt[word]
        return found

    def is_for_quantities(self, key: str) -> bool:
        """Return whether an extra column must be numbers."""
        return self.settings.needs_ingredients and key in map(plain, FOR_QUANTITIES)

    def in_usual_units(self, key: str, values: Floats, declared: str, where: object) -> Floats:
        """An extra column of numbers. One that quantities need comes in m or degrees."""
        values = without_codes(np.asarray(values, float), self.settings)
        if not self.is_for_quantities(key) or not units.is_stated(declared):
            return values
        wanted = next(unit for role, (_, unit) in FOR_QUANTITIES.items() if plain(role) == key)
        declared = "degree" if declared.lower().startswith(("deg", "°")) else declared
        if not units.convertible(declared, wanted):
            raise InputError(f"{where} gives the {key} in {declared!r}, which cannot be converted to {wanted}")
        return units.convert(values, declared, wanted)


class ColumnRoles(NamedTuple):
    """Which column holds what. A table has either a `value` column, or one column for each type in `wide`."""

    roles: dict[str, int]
    wide: dict[str, int]
    units: dict[int, str]  # as in the heading "level (hPa)"
    names: Sequence[str] = ()  # of all columns, spelt `plain`
    extra_columns: Mapping[str, int] = {}  # by key of `Table.extra_columns`

    def companions(self, column: int) -> dict[str, int]:
        """By role, the columns such as temp_qc that go with one of `wide`."""
        found = {
            role: self.names[column] + end
            for role, ends in _COMPANIONS.items()
            for end in ends
            if self.names[column] + end in self.names
        }
        return {role: self.names.index(name) for role, name in found.items() if role not in self.roles}

    def used(self) -> set[int]:
        """The columns that the table is made from."""
        companions = [k for column in self.wide.values() for k in self.companions(column).values()]
        return {*self.roles.values(), *self.wide.values(), *companions}

    def surface(self) -> Surface:
        """What the headings say of the positions."""
        if "lon" not in self.roles:
            return Surface.UNKNOWN
        if self.units.get(self.roles["lon"], "").lower().startswith(("deg", "rad", "°")):
            return Surface.DEGREES
        return Surface.X_Y if self.names[self.roles["lon"]] == "x" else Surface.LON_LAT

    def lacks(self) -> list[str]:
        """The roles that a table must have, and this one has not."""
        return [] if self.wide else [role for role in ("variable", "value") if role not in self.roles]


def _name_and_units(heading: str) -> tuple[str, str]:
    match = _WITH_UNITS.fullmatch(heading)
    return (match[1], match[2]) if match else (heading, "")


def find_layout(headings: Iterable[Any], request: ReaderOptions, where: str) -> ColumnRoles:
    """Match the headings to roles. Messages call the file `where`."""
    full = [str(heading).strip() for heading in headings]
    split = [_name_and_units(text) for text in full]
    names = [plain(name) for name, _ in split]
    roles = dict[str, int]()
    for role, name in request.settings.columns.items():
        found = [k for k in range(len(full)) if plain(name) in (names[k], plain(full[k]))]
        if found and role in SYNONYMS:
            roles[role] = found[-1]
    for role, spellings in SYNONYMS.items():
        found = [
            k for word in spellings.split() for k, name in enumerate(names) if name == word and k not in roles.values()
        ]
        if found and role not in request.settings.columns:
            if names.count(names[found[0]]) > 1:
                raise InputError(f"{where} has two columns named {full[found[0]]!r}")
            roles[role] = found[0]
    if request.valueless and "lon" in roles:
        roles.setdefault("value", roles["lon"])  # any numbers, which the caller replaces
    wide = {} if "value" in roles else {split[k][0]: k for k, name in enumerate(names) if name in request.wanted}
    roles = {role: k for role, k in roles.items() if k not in wide.values() or role in ("lon", "lat")}
    wide = {name: k for name, k in wide.items() if k not in roles.values()}
    declared = {k: unit for k, (_, unit) in enumerate(split) if unit}
    others = [k for k in range(len(names)) if k not in (*roles.values(), *wide.values())]
    extra_columns = {key: names.index(name) for key, name in request.extra_columns(names[k] for k in others).items()}
    for k in others if "level" in roles and request.settings.quantities else ():
        if names[k] in _LEVEL_WORDS and units.quantity_of(declared.get(k, "")) in request.quantities:
            roles.setdefault("other_level", k)
    return ColumnRoles(roles, wide, declared, names, extra_columns)


def check_layout(layout: ColumnRoles, headings: Iterable[Any], request: ReaderOptions, where: str) -> None:
    """Refuse a layout that lacks a column, or is ambiguous."""
    lacking = [
        *(role for role in request.settings.columns if role in SYNONYMS and role not in layout.roles),
        *layout.lacks(),
    ]
    if lacking:
        role = lacking[0]
        name = request.settings.columns.get(role, role)
        wide = "" if "value" in layout.roles else ", or map a column of values in observations.variables"
        raise InputError(
            f"{where} has no column {name!r} among {listing(headings)}; name it in observations.columns.{role}{wide}"
        )
    shared = {"error_sd", "error_variance", "units"} & set(layout.roles)
    if len(layout.wide) > 1 and shared:
        raise InputError(
            f"{where} has one {shared.pop()} column for {listing(layout.wide)}; give each observation its own row"
        )


def placed_levels(level: Floats, declared: str, name: str = "") -> dict[str, Any]:
    """A table's `level` and `level_kind`, for levels whose units may be known. `name` is their column's."""
    if plain(name) in _BY_ALTIMETER or plain(declared) in _IN_FLIGHT_LEVELS:
        is_length = units.quantity_of(declared) == "length" and plain(declared) not in _IN_FLIGHT_LEVELS
        if is_length or plain(name) != "pressurealtitude":
            metres = units.to_si(level, declared) if is_length else METRES_IN_A_FLIGHT_LEVEL * level
            return {"level": pressure_at(metres), "level_kind": np.int8(Level.PRESSURE)}
        raise InputError("a pressure altitude needs its units, as in the heading 'pressure altitude (ft)'")
    kind = {"pressure": Level.PRESSURE, "length": Level.HEIGHT}.get(units.quantity_of(declared), Level.NATIVE)
    if kind == Level.NATIVE:
        return {"level": level, "level_kind": np.int8(kind), "level_word": _LEVEL_WORDS.get(plain(name), "")}
    return {"level": units.to_si(level, declared), "level_kind": np.int8(kind)}


def in_one_length_unit(columns: Mapping[str, Any], x_units: str, y_units: str = "") -> dict[str, Any]:
    """A table's `position_units`, and its y in the units of its x; nothing unless those are lengths."""
    if units.quantity_of(x_units) != "length":
        return {}
    converted = {"y": units.convert(columns["y"], y_units, x_units)} if units.convertible(y_units, x_units) else {}
    return {"position_units": x_units, **converted}


def error_in_units(error: Floats, of_errors: str, of_values: str, where: str) -> Floats:
    """Errors in the units of their values."""
    if not units.is_stated(of_errors) or of_errors == of_values:
        return error
    is_relative = of_errors in ("%", "percent") and of_values not in ("%", "percent")
    if is_relative or not units.convertible(of_errors, of_values):
        raise InputError(
            f"{where} gives errors in {of_errors!r}, but values in {of_values or 'no units'!r}; use the same units"
        )
    return error * conversion_for_errors(of_errors, of_values)


def missing_codes(settings: tables.Observations) -> Sequence[float]:
    """Return the numbers that stand for no value."""
    return _CODES if settings.missing is None else settings.missing


def without_codes(numbers: Floats, settings: tables.Observations) -> Floats:
    """With NaN for the numbers that stand for no value."""
    return np.where(is_code(numbers, missing_codes(settings)), np.nan, numbers)


def assemble(
    layout: ColumnRoles, cells: Mapping[int, Any], moments: Moments | None, request: ReaderOptions, where: str
) -> Table:
    """`cells` holds arrays of numbers, but words for `variable` and `units`."""
    roles = layout.roles
    settings = request.settings
    given: dict[str, Any] = {"surface": layout.surface(), **(moments._asdict() if moments else {})}
    for role, name in (("lon", "x"), ("lat", "y")):
        if role in roles:
            radians = layout.units.get(roles[role], "").lower().startswith("rad")
            given[name] = np.degrees(cells[roles[role]]) if radians else cells[roles[role]]
    if "lon" in roles:
        stated = (layout.units.get(roles[role], "") for role in ("lon", "lat") if role in roles)
        given |= in_one_length_unit(given, *stated)
    if "qc" in roles:
        given["qc"] = cells[roles["qc"]]
    if "level" in roles:
        given |= placed_levels(
            without_codes(cells[roles["level"]], settings),
            layout.units.get(roles["level"], ""),
            layout.names[roles["level"]],
        )
    if "other_level" in roles:  # some rows are placed by pressure, and others by height
        other = placed_levels(without_codes(cells[roles["other_level"]], settings), layout.units[roles["other_level"]])
        is_blank = ~np.isfinite(given["level"]) & (np.isnan(given["level"]) | ~np.isnan(other["level"]))
        given |= {key: np.where(is_blank, other[key], given[key]) for key in ("level", "level_kind")}
    given["extra_columns"] = {
        key: cells[k]
        if cells[k].dtype.kind in "SV"
        else request.in_usual_units(key, cells[k], layout.units.get(k, ""), where)
        for key, k in layout.extra_columns.items()
        if k in cells
    }
    if "error_sd" in roles:
        given["error_sd"] = without_codes(cells[roles["error_sd"]], settings)
    elif "error_variance" in roles:
        variance = without_codes(cells[roles["error_variance"]], settings)
        given["error_sd"] = np.sign(variance) * np.sqrt(np.abs(variance))
    tables = []
    for name, column in layout.wide.items() or [("", roles["value"])]:
        value = without_codes(cells[column], settings)
        heading = layout.units.get(column, "")
        beside = layout.companions(column) if name else {}
        companions = {role: without_codes(cells[k], settings) for role, k in beside.items()}
        errors = (roles | beside).get("error_sd")
        if errors is not None:
            companions["error_sd"] = error_in_units(
                (given | companions)["error_sd"], layout.units.get(errors, ""), heading, where
            )
        if "bias" in roles:
            value = value - cells[roles["bias"]]
        kind = Labels.alike(name, len(value)) if name else Labels.of(cells[roles["variable"]])
        declared = Labels.of(cells[roles["units"]]) if "units" in roles else Labels.alike(heading, len(value))
        tables.append(Table.of(kind, units=declared, value=value, **given | companions))
    return dataclasses.replace(concatenate(tables), position_units=given.get("position_units", ""))
