"""`parenkf init --observations`: the table [observations] for some files, given the members."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.loading import load_config
from parenkf.config.tables import ErrorProfile, Retrieval
from parenkf.errors import InputError
from parenkf.observations.conversion import is_by_mass
from parenkf.observations.matching import match_fields
from parenkf.observations.quantities.needs import needs_of, variables_for_quantities
from parenkf.observations.quantities.registry import QUANTITIES
from parenkf.observations.quantities.stations import at_the_surface, require_columns
from parenkf.observations.quantities.usual_names import usual_quantity
from parenkf.observations.quantities.view import Realm
from parenkf.observations.readers.archives.reports import AT_THE_SURFACE, type_of
from parenkf.observations.readers.files import read_observation_file
from parenkf.observations.readers.registry import ARCHIVES, format_of
from parenkf.observations.readers.satellites import GASES
from parenkf.observations.retrievals import LAYERS, retrieved_variable
from parenkf.observations.table import Level, Table, concatenate
from parenkf.observations.usual_errors import ERRORS
from parenkf.state.catalog import Catalog
from parenkf.state.fields import Schema
from parenkf.state.inference import infer_schema

_FILES_READ = 40
_USUAL_ERRORS = {
    "sea_water_temperature": 0.5,
    "sea_surface_temperature": 0.5,
    "sea_water_salinity": 0.1,
    "geopotential_height": 20.0,
}
# DART's files state no units. For a word of a quantity: the size below which its values are in these.
_AS_DART_WRITES = (("salinity", 0.1, "kg/kg"), ("altimeter", 2000.0, "hPa"), ("precipitable_water", 10.0, "cm"))
_SHARE_OF_SCATTER = 0.2  # as a first guess at an error that nothing gives


class Proposal(NamedTuple):
    """All but the first are by type."""

    observations: int  # in the files that were read
    quantities: dict[str, str]
    error_sd: dict[str, float]
    units: dict[str, str]
    left_out: dict[str, str]  # with the reason
    plain: dict[str, str]  # those that cannot be derived as usual, but have a variable of their name
    retrievals: dict[str, dict[str, Any]]
    published_errors: dict[str, float | ErrorProfile]
    evaluated: list[str]  # since they would count a measurement twice
    formats: set[str]  # of the files


def _sample_of(paths: Sequence[Path]) -> list[Path]:
    is_first_of_its_folder = [k == 0 or path.parent != paths[k - 1].parent for k, path in enumerate(paths)]
    step = len(paths) // _FILES_READ + 1
    return [path for k, path in enumerate(paths) if k % step == 0 or k == len(paths) - 1 or is_first_of_its_folder[k]]


def _read(
    paths: Sequence[Path], catalog: Catalog, settings: Mapping[str, Any], valueless: bool
) -> tuple[Table, Schema]:
    config = load_config(settings)
    schema = infer_schema(catalog, config, for_quantities=variables_for_quantities)
    return concatenate([read_observation_file(path, config, schema, valueless) for path in paths]), schema


def _why_not_derived(table: Table, kind: int, name: str, schema: Schema) -> str:
    quantity = QUANTITIES[name]
    of_kind = at_the_surface(table.take(np.flatnonzero(table.kind.code == kind)), {kind: quantity}, schema)
    is_surface = of_kind.level_kind == Level.SURFACE
    has_elevation = bool(np.isfinite(of_kind.level[is_surface]).any()) and quantity.realm in (Realm.AIR, Realm.GROUND)
    try:
        require_columns(of_kind, {kind: quantity})
        for surface in np.unique(is_surface[is_surface | ~np.isnan(of_kind.level)]).tolist():
            needs = needs_of(schema, table.kind.names[kind], quantity, surface, surface and has_elevation)
            vertical = schema.by_name[needs.variables[0]].vertical
            for level, word in ((Level.PRESSURE, "pressure"), (Level.HEIGHT, "length")):
                is_so_placed = (of_kind.level_kind == level) & np.isfinite(of_kind.level)
                if not surface and vertical and word not in vertical.quantities and is_so_placed.any():
                    return f"they are placed by {level.name.lower()}, which the members' levels do not give"
    except InputError as error:
        return str(error)
    return ""


def _retrieval_for(kind: str, schema: Schema) -> dict[str, Any] | str:
    """The settings for a satellite's type, or why there are none."""
    formula, gas, molar_mass = GASES[kind]
    spelt = re.compile(rf"(^|_|speciesrst|speciesconc(vv)?)({formula}|{gas})($|_)", re.I)
    fields = [
        f for f in schema.fields if f.levels > 1 and any(map(spelt.search, (f.name, f.attrs.get("standard_name", ""))))
    ]
    if len(fields) != 1:
        return f"{len(fields)} variables with levels seem to be {gas}; name one in observations.retrievals.{kind}"
    try:
        variable = retrieved_variable(kind, Retrieval(fields[0].name), schema)
    except InputError as error:
        return str(error)
    return {"variable": variable.name} | ({"molar_mass": molar_mass} if is_by_mass(variable) else {})


def _propose_errors(found: Proposal, kind: str, quantity: str, table: Table) -> None:
    """Add the units and the errors that one type's values lack."""
    has_units = any(table.units.names[code] for code in np.unique(table.units.code))
    is_from_an_archive = has_units and bool(found.formats & set(ARCHIVES))
    for word, largest, unit in () if has_units else _AS_DART_WRITES:
        if word in quantity and np.median(table.value) < largest:
            found.units[kind] = unit
    lacks_errors = np.isnan(table.error_sd)
    if not (lacks_errors.any() if is_from_an_archive else lacks_errors.all()):
        return
    if is_from_an_archive and kind in ERRORS:
        found.published_errors[kind] = ERRORS[kind]
        return
    guess = float(f"{_SHARE_OF_SCATTER * table.value.std():.1g}") or 1.0
    found.error_sd[kind] = guess if kind in found.units else _USUAL_ERRORS.get(quantity, guess)


def _redundant(quantities: Mapping[str, str], table: Table) -> list[str]:
    """Return the types that repeat what others of their platform say.

    A sounding's heights follow from its temperatures, and a station's three pressures from one barometer. Of those
    the station's own is best, unless most of the platform's reports lack it.
    """
    redundant = [kind for kind, name in quantities.items() if name == "geopotential_height"]
    counts = dict(zip(table.kind.names, np.bincount(table.kind.code, minlength=len(table.kind.names)), strict=True))
    for platform in AT_THE_SURFACE:
        pressures = [type_of(platform, name) for name in ("PRESSURE", "ALTIMETER", "SEA_LEVEL_PRESSURE")]
        pressures = [kind for kind in pressures if kind in quantities]
        common = [kind for kind in pressures if 2 * counts[kind] >= max(map(counts.__getitem__, pressures))]
        redundant += [kind for kind in pressures if kind != common[0]]
    return redundant


def are_stations(paths: Sequence[Path], catalog: Catalog, settings: Mapping[str, Any]) -> bool:
    """Return whether one file lists places and has no values, as the stations of a twin do."""
    config = load_config(settings)
    schema = infer_schema(catalog, config)
    for valueless in (False, True) if len(paths) == 1 else ():
        with contextlib.suppress(InputError):
            return bool(len(read_observation_file(paths[0], config, schema, valueless))) and valueless
    return False


def propose(paths: Sequence[Path], catalog: Catalog, settings: Mapping[str, Any], valueless: bool = False) -> Proposal:
    """`settings` are those of the members and their grid. The files may be `valueless` lists of stations."""
    paths = _sample_of(paths)
    formats = set(map(format_of, paths))
    kinds = _read(paths, catalog, settings, valueless)[0].kind.names
    usual = {kind: name for kind, name in zip(kinds, map(usual_quantity, kinds), strict=True) if name}
    table, schema = _read(paths, catalog, {**settings, "observations": {"quantities": usual}}, valueless)
    matched = match_fields(table.kind.names, schema, load_config(settings).observations)
    found = Proposal(len(table), {}, {}, {}, {}, {}, {}, {}, [], formats)
    for number, kind in enumerate(table.kind.names):
        if kind in GASES and LAYERS in table.extra_columns:
            retrieval = _retrieval_for(kind, schema)
            if isinstance(retrieval, str):
                found.left_out[kind] = retrieval
            else:
                found.retrievals[kind] = retrieval
            continue
        reason = _why_not_derived(table, number, usual[kind], schema) if kind in usual else "no variable has that name"
        if not reason:
            found.quantities[kind] = usual[kind]
        elif matched[number] < 0 or matched[number] >= len(schema.fields):
            found.left_out[kind] = reason
            continue
        elif kind in usual:
            found.plain[kind] = reason
        rows = np.flatnonzero((table.kind.code == number) & np.isfinite(table.value))
        if valueless or not len(rows):
            continue
        _propose_errors(found, kind, usual.get(kind, ""), table.take(rows))
    found.evaluated.extend(_redundant(found.quantities, table) if formats & set(ARCHIVES) else ())
    return found
