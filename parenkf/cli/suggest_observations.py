"""`parenkf init --observations`: the table [observations] for some files, given the members."""

import contextlib
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.loading import load_config
from parenkf.config.tables import Retrieval
from parenkf.errors import InputError
from parenkf.observations.conversion import is_by_mass
from parenkf.observations.matching import match_fields
from parenkf.observations.quantities.needs import needs_of, variables_for_quantities
from parenkf.observations.quantities.registry import QUANTITIES
from parenkf.observations.quantities.stations import at_the_surface, require_columns
from parenkf.observations.quantities.usual_names import usual_quantity
from parenkf.observations.quantities.view import Realm
from parenkf.observations.readers.files import read_observation_file
from parenkf.observations.readers.satellites import GASES
from parenkf.observations.retrievals import LAYERS, retrieved_variable
from parenkf.observations.table import Level, Table, concatenate
from parenkf.state.catalog import Catalog
from parenkf.state.fields import Schema
from parenkf.state.inference import infer_schema

_FILES_READ = 40
_USUAL_ERRORS = {"sea_water_temperature": 0.5, "sea_surface_temperature": 0.5, "sea_water_salinity": 0.1}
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


def _read(
    paths: Sequence[Path], catalog: Catalog, settings: Mapping[str, Any], valueless: bool
) -> tuple[Table, Schema]:
    config = load_config(settings)
    schema = infer_schema(catalog, config, for_quantities=variables_for_quantities)
    is_first_of_its_folder = [k == 0 or path.parent != paths[k - 1].parent for k, path in enumerate(paths)]
    step = len(paths) // _FILES_READ + 1
    sample = [path for k, path in enumerate(paths) if k % step == 0 or k == len(paths) - 1 or is_first_of_its_folder[k]]
    return concatenate([read_observation_file(path, config, schema, valueless) for path in sample]), schema


def _why_not_derived(table: Table, kind: int, name: str, schema: Schema) -> str:
    quantity = QUANTITIES[name]
    own = at_the_surface(table.take(np.flatnonzero(table.kind.code == kind)), {kind: quantity}, schema)
    is_surface = own.level_kind == Level.SURFACE
    has_elevation = bool(np.isfinite(own.level[is_surface]).any()) and quantity.realm in (Realm.AIR, Realm.GROUND)
    try:
        require_columns(own, {kind: quantity})
        for surface in np.unique(is_surface[is_surface | ~np.isnan(own.level)]).tolist():
            needs = needs_of(schema, table.kind.names[kind], quantity, surface, surface and has_elevation)
            vertical = schema.by_name[needs.variables[0]].vertical
            for level, word in ((Level.PRESSURE, "pressure"), (Level.HEIGHT, "length")):
                if not surface and vertical and word not in vertical.quantities and (own.level_kind == level).any():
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
    kinds = _read(paths, catalog, settings, valueless)[0].kind.names
    usual = {kind: name for kind, name in zip(kinds, map(usual_quantity, kinds), strict=True) if name}
    table, schema = _read(paths, catalog, {**settings, "observations": {"quantities": usual}}, valueless)
    matched = match_fields(table.kind.names, schema, load_config(settings).observations)
    found = Proposal(len(table), {}, {}, {}, {}, {}, {})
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
        has_units = any(table.units.names[code] for code in np.unique(table.units.code[rows]))
        if "salinity" in usual.get(kind, "") and not has_units and np.median(table.value[rows]) < 0.1:
            found.units[kind] = "kg/kg"  # as DART's converters for POP write it
        if np.isnan(table.error_sd[rows]).all():
            guess = float(f"{_SHARE_OF_SCATTER * table.value[rows].std():.1g}") or 1.0
            found.error_sd[kind] = guess if kind in found.units else _USUAL_ERRORS.get(usual.get(kind, ""), guess)
    return found
