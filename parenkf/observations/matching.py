"""Which variable each type of observation observes, and which settings are for it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.config.schema import Config
from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Array
from parenkf.observations.table import Labels, plain
from parenkf.state.fields import Schema


def match_fields(kinds: tuple[str, ...], schema: Schema, config: Config) -> Array:
    """By type, the variable that it observes: as told, by its name in any case, or by CF's standard name."""
    told, names = config.observations, list(schema.by_name)
    for kind, name in told.variables.items():
        if name not in names:
            raise InputError(
                f"observations.variables maps {kind} to {name!r}, which is not in ensemble.variables; "
                f"{suggestion(name, names)}"
            )
    field = np.full(len(kinds), -1)
    for k, kind in enumerate(kinds):
        exact = [told.variables.get(kind, kind)] if told.variables.get(kind, kind) in names else []
        loose = [
            n for n, f in schema.by_name.items() if plain(kind) in (plain(n), plain(f.attrs.get("standard_name", n)))
        ]
        if len(matches := exact or loose) == 1 and kind not in told.operators:
            field[k] = names.index(matches[0])
    return field


def for_types(setting: Mapping[str, Any], kinds: Labels, field: Array, schema: Schema) -> list[Any]:
    """A setting's entry for each type, which may be given under the name of the variable that it observes."""
    names = [*schema.by_name, ""]
    return [setting.get(kind, setting.get(names[f])) for kind, f in zip(kinds.names, field, strict=True)]
