"""Everything that can be decided about observations before the model is looked at."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.plugins import resolve
from parenkf.config.schema import Config
from parenkf.errors import InputError, listing, log, suggestion
from parenkf.numerics.arrays import Array
from parenkf.observations.operators import HeldValues, Precomputed, Sources, groups_of
from parenkf.observations.table import Labels, Level, Status, Table, plain
from parenkf.observations.thinning import average, duplicates, thin
from parenkf.state import units
from parenkf.state.dates import read_times
from parenkf.state.fields import Schema

_LARGEST = 1e30  # beyond this a value is some format's fill


class Screened(NamedTuple):
    """Observations in the model's units. Those still ASSIMILATED or EVALUATED go on to H."""

    table: Table
    status: Array
    sources: Sources

    def take(self, rows: Array) -> "Screened":
        return Screened(self.table.take(rows), self.status[rows], self.sources)

    def candidates(self) -> Array:
        return np.flatnonzero((self.status == Status.ASSIMILATED) | (self.status == Status.EVALUATED))


def _match_fields(kinds: Labels, schema: Schema, config: Config) -> Array:
    """By type, the variable that it observes: as told, by its name in any case, or by CF's standard name."""
    told, names = config.observations, list(schema.by_name)
    for kind, name in told.variables.items():
        if name not in names:
            raise InputError(
                f"observations.variables maps {kind} to {name!r}, which is not in ensemble.variables; "
                f"{suggestion(name, names)}"
            )
    field = np.full(len(kinds.names), -1)
    for k, kind in enumerate(kinds.names):
        exact = [told.variables.get(kind, kind)] if told.variables.get(kind, kind) in names else []
        loose = [
            n for n, f in schema.by_name.items() if plain(kind) in (plain(n), plain(f.attrs.get("standard_name", n)))
        ]
        if len(matches := exact or loose) == 1 and kind not in told.operators:
            field[k] = names.index(matches[0])
    return field


def _external(table: Table, unmatched: Array, members: int) -> Precomputed | None:
    """The H(x) that came in the observation files, for types that have no other source."""
    for count, (rows, _) in table.external.items():
        if count != members and unmatched[rows].any():
            log.warning(f"some observations carry H(x) for {count} members, which {members} members cannot use")
    if members not in table.external:
        return None
    rows, values = table.external[members]
    return HeldValues(rows[unmatched[rows]], values[unmatched[rows]]) if unmatched[rows].any() else None


def _check_type_settings(table: Table, schema: Schema, config: Config) -> None:
    told, near = config.observations, config.localization
    known = {*table.kind.names, *told.variables, *told.operators, *schema.by_name}
    named: dict[str, Iterable[str]] = {
        "observations.error_sd": told.error_sd,
        "observations.units": told.units,
        "observations.evaluate": told.evaluate,
        "localization.cutoffs": near.cutoffs,
        "localization.updates": near.updates,
    }
    for setting, kinds in named.items():
        for kind in set(kinds) - known:
            log.warning(f"{setting}: no observation has the type {kind!r}; {suggestion(kind, known)}")


def for_types(setting: Mapping[str, Any], kinds: Labels, field: Array, schema: Schema) -> list[Any]:
    """A setting's entry for each type, which may be given under the name of the variable that it observes."""
    names = [*schema.by_name, ""]
    return [setting.get(kind, setting.get(names[f])) for kind, f in zip(kinds.names, field, strict=True)]


def _in_model_units(table: Table, field: Array, schema: Schema, config: Config) -> Table:
    told, fields = config.observations, list(schema.by_name.values())
    value, error_sd = np.array(table.value, float), np.array(table.error_sd, float)
    if told.error_sd:
        default = np.array([sd or np.nan for sd in for_types(told.error_sd, table.kind, field, schema)], float)
        error_sd = np.where(np.isnan(error_sd), default[table.kind.code], error_sd)
    fallback = for_types(told.units, table.kind, field, schema)
    for rows in groups_of(table.kind.code, table.units.code) if told.units or any(table.units.names) else ():
        kind = table.kind.code[rows[0]]
        given = table.units.names[table.units.code[rows[0]]] or str(fallback[kind] or "")
        if field[kind] < 0 or not given or given == (target := fields[field[kind]]).units:
            continue
        if not target.units:
            log.warning(
                f"{table.kind.names[kind]} is observed in {given}, but {target.name} has no units; nothing is converted"
            )
        elif not units.convertible(given, target.units):
            raise InputError(
                f"{table.kind.names[kind]} is observed in {given!r}, "
                f"which cannot be converted to {target.name}'s {target.units!r}"
            )
        else:
            zero, step = units.convert([0, 1 << 20], given, target.units)
            value[rows], error_sd[rows] = (
                units.convert(value[rows], given, target.units),
                error_sd[rows] * (step - zero) / (1 << 20),
            )
    table = dataclasses.replace(table, value=value, error_sd=error_sd)
    if not told.level_units:
        return table
    if not (quantity := units.quantity_of(told.level_units)):
        raise InputError(f"observations.level_units: {told.level_units!r} is neither a pressure nor a length")
    native, kind = table.level_kind == Level.NATIVE, np.int8(Level.PRESSURE if quantity == "pressure" else Level.HEIGHT)
    level = np.where(native, units.to_si(table.level, told.level_units), table.level)
    return dataclasses.replace(table, level=level, level_kind=np.where(native, kind, table.level_kind))


def _invalid(table: Table, field: Array, schema: Schema, config: Config) -> Array:
    """A position is needed where a variable is interpolated, or a cutoff measured from it."""
    fields, kind = list(schema.by_name.values()), table.kind.code
    sound = (np.abs(table.value) < _LARGEST) & (table.error_sd > 1e-150) & (table.error_sd < _LARGEST)
    if schema.space and schema.space.spherical:
        placed = (np.abs(table.x) <= 360) & (np.abs(table.y) <= 90)
    else:
        placed = (np.abs(table.x) < _LARGEST) & (schema.is_line | (np.abs(table.y) < _LARGEST))
    needs = np.array(
        [config.localization.horizontal if f < 0 else fields[f].grid.space is not None for f in field], bool
    )
    deep = np.array([f >= 0 and fields[f].levels > 1 for f in field], bool)
    sound &= placed | (~needs[kind] & (np.isnan(table.x) | (schema.space is None)))
    return ~sound | (deep[kind] & ~np.isfinite(table.level) & (table.level_kind != Level.SURFACE))


def require_times(table: Table, dated: bool, purpose: str) -> None:
    if table.time_problem:
        raise InputError(table.time_problem)
    if len(table) and np.isnan(table.time).all():
        raise InputError(f"{purpose} needs the time of each observation, and they have none")
    if len(table) and table.dated != dated:
        words = ("plain numbers", "dates")
        raise InputError(
            f"{purpose} needs times that are {words[dated]}, but the observations' are {words[table.dated]}"
        )


def _outside_window(table: Table, schema: Schema, config: Config) -> Array:
    outside = np.zeros(len(table), bool)
    if config.observations.window:
        (first, last), dated, problem = read_times(
            config.observations.window, schema.calendar, where="observations.window"
        )
        if not first <= last:
            raise InputError(problem or "observations.window must be [earliest, latest]")
        require_times(table, dated, "observations.window")
        outside |= ~((table.time >= first) & (table.time <= last))
    if times := next((item.times for item in schema.fields if item.times), None):
        require_times(table, times.calendar is not None, "an ensemble that holds several times")
        outside |= ~((table.time >= times.values.min()) & (table.time <= times.values.max()))
    return outside


def screen(
    table: Table, schema: Schema, config: Config, members: int, precomputed: Precomputed | None = None
) -> Screened:
    told, kind = config.observations, table.kind.code
    _check_type_settings(table, schema, config)
    field = _match_fields(table.kind, schema, config)
    functions = {
        k: resolve(told.operators[name], config.folder, f"observations.operators.{name}")
        for k, name in enumerate(table.kind.names)
        if name in told.operators
    }
    unmatched = ((field < 0) & ~np.isin(np.arange(len(field)), list(functions)))[kind]
    sources = Sources(field, functions, precomputed or _external(table, unmatched, members))
    unknown = unmatched & ~sources.is_precomputed(np.arange(len(table)))
    table = _in_model_units(dataclasses.replace(table, external={}), field, schema, config)
    invalid = _invalid(table, field, schema, config)
    if not told.skip_unknown and (unknown & ~np.isnan(table.value)).any():
        strangers = [repr(table.kind.names[k]) for k in np.unique(kind[unknown & ~np.isnan(table.value)])]
        raise InputError(
            f"observations of {listing(strangers, 8)} match none of the variables ({listing(schema.by_name)}); "
            "map them in observations.variables, or leave them out with observations.skip_unknown = true"
        )
    for k in np.setdiff1d(kind[~unknown & ~np.isnan(table.value)], kind[~np.isnan(table.error_sd)]):
        raise InputError(
            f"observations of {table.kind.names[k]} have no error; give them an error_sd column, "
            "or set observations.error_sd"
        )

    status = np.zeros(len(table), np.int8)

    def reject(rows: Array, fate: Status) -> None:
        status[rows] = np.where(status[rows] == Status.ASSIMILATED, fate, status[rows])

    reject(unknown, Status.UNKNOWN_VARIABLE)
    reject(invalid, Status.INVALID)
    if told.max_qc is not None:
        reject(table.qc > told.max_qc, Status.QUALITY_CONTROL)
    reject(_outside_window(table, schema, config), Status.OUTSIDE_WINDOW)
    repeated = duplicates(table, np.flatnonzero(status == Status.ASSIMILATED))
    if told.duplicates == "drop":
        reject(repeated, Status.DUPLICATE)
    elif len(repeated):
        log.warning(
            f"{len(repeated):,} observations repeat an earlier one and count twice; "
            "observations.duplicates = 'drop' leaves them out"
        )
    if told.thin:
        reject(thin(table, np.flatnonzero(status == Status.ASSIMILATED), schema, config), Status.THINNED)
    if told.average:
        rows = np.flatnonzero(status == Status.ASSIMILATED)
        table, merged = average(table, rows[~sources.is_precomputed(rows)], schema, config)
        reject(merged, Status.AVERAGED)
    evaluated = for_types(dict.fromkeys(told.evaluate, True), table.kind, field, schema)
    reject(np.array([bool(entry) for entry in evaluated], bool)[kind], Status.EVALUATED)
    return Screened(table, status, sources)
