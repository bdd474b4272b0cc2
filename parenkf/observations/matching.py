"""Which variable each type of observation observes, and which settings are for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, suggestion, warn
from parenkf.numerics.arrays import Indices
from parenkf.observations.conversion import Measured
from parenkf.observations.operators import Sources
from parenkf.observations.quantities.needs import can_derive, needs_of
from parenkf.observations.quantities.usual_names import usual_quantity
from parenkf.observations.table import Labels, plain
from parenkf.state.fields import Schema

_LOOK_ALIKE = (
    {"air_temperature", "virtual_temperature", "air_potential_temperature", "dew_point_temperature"},
    {"surface_air_pressure", "air_pressure_at_mean_sea_level", "altimeter_setting"},
)


def match_fields(kinds: tuple[str, ...], schema: Schema, settings: tables.Observations) -> Indices:
    """By type, the variable that it observes: as told, by its name in any case, or by CF's standard name."""
    names = list(schema.by_name)
    for kind, name in settings.variables.items():
        if name not in names:
            raise InputError(
                f"observations.variables maps {kind} to {name!r}, which is not in ensemble.variables; "
                f"{suggestion(name, names)}"
            )
    field = np.full(len(kinds), -1)
    for k, kind in enumerate(kinds):
        named = (
            settings.retrievals[kind].variable if kind in settings.retrievals else settings.variables.get(kind, kind)
        )
        exact = [named] if named in names else []
        loose = [
            n for n, f in schema.by_name.items() if plain(kind) in (plain(n), plain(f.attrs.get("standard_name", n)))
        ]
        matches = exact or loose
        if len(matches) == 1 and kind not in settings.by_function and kind not in settings.quantities:
            field[k] = names.index(matches[0])
    return field


def warn_of_other_meanings(kinds: tuple[str, ...], field: Indices, schema: Schema) -> None:
    """Warn where a type is compared with a variable of the same units that says it is something else."""
    fields = list(schema.by_name.values())
    for kind, number in zip(kinds, field, strict=True):
        observed, modelled = usual_quantity(kind), fields[number].attrs.get("standard_name") if number >= 0 else None
        if observed != modelled and any({observed, modelled} <= family for family in _LOOK_ALIKE):
            warn(
                f"{kind} seems to be {observed}, but is compared with {fields[number].name}, which is {modelled}; "
                f'to derive it, set observations.quantities = {{ {kind} = "{observed}" }}'
            )


def names_observed(
    kinds: tuple[str, ...], field: Indices, schema: Schema, settings: tables.Observations
) -> tuple[str, ...]:
    """By type: the name of the variable or quantity that it observes, or nothing."""
    names = [*schema.by_name, ""]
    quantities = settings.quantities
    return tuple(quantities.get(kind, names[number]) for kind, number in zip(kinds, field, strict=True))


def measured(kind: int, sources: Sources, schema: Schema) -> Measured | None:
    """What a type is compared with, unless that is a user's function or precomputed."""
    name = sources.observed[kind]
    if kind in sources.quantities:
        return Measured(name, sources.quantities[kind].units, {})
    return Measured(name, schema.by_name[name].units, schema.by_name[name].attrs) if name else None


def leading_fields(sources: Sources, schema: Schema) -> Indices:
    """By type: the variable that it observes, or the first that its quantity is derived from; else -1."""
    leading = sources.field.copy()
    for kind, quantity in sources.quantities.items():
        for at_the_surface in (True, False):
            if can_derive(schema, quantity, at_the_surface):
                leading[kind] = schema.numbers[needs_of(schema, "", quantity, at_the_surface).variables[0]]
    return leading


def for_types(setting: Mapping[str, Any], kinds: Labels, observed: tuple[str, ...]) -> list[Any]:
    """A setting's entry for each type, which may be given under the name of what it observes."""
    return [setting.get(kind, setting.get(name)) for kind, name in zip(kinds.names, observed, strict=True)]


def for_named_types(setting: Mapping[str, Any], kinds: Labels, observed: tuple[str, ...]) -> list[Any]:
    """Return a setting's entry for each type.

    Unlike in `for_types`, a key that is the name of a type is for that type alone.
    """
    return for_types(setting, kinds, tuple("" if name in kinds.names else name for name in observed))
