"""Reading `localization.cutoff_file`."""

import msgspec
import numpy as np

from parenkf.config.tables import Config, EnsembleSettings, Localization
from parenkf.engine.observing.cutoffs import CutoffField
from parenkf.errors import InputError, Warnings, suggestion
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state import units
from parenkf.state.fields import Schema
from parenkf.state.inference import infer_schema
from parenkf.storage.members import grid_paths, joined_catalog, with_grid


def open_cutoff_field(world: World, config: Config, schema: Schema) -> CutoffField | None:
    """Collective: return the field of cutoffs, if the config names one."""
    return made_once(world, lambda: _read(config, schema)) if config.localization.cutoff_file else None


def _read(config: Config, schema: Schema) -> CutoffField:
    """On one rank. Its file may have a grid of its own, or lie on that of `grid.file`."""
    path = config.localization.cutoff_file
    name = config.localization.cutoff_variable or ""
    assert path and schema.space
    catalog = with_grid(joined_catalog([path]), grid_paths(config))
    if name not in catalog:
        raise InputError(f"localization.cutoff_variable: {path} has no {name!r}; {suggestion(name, catalog)}")
    named = {key: [n for n in getattr(config.grid, key) if n in catalog] for key in ("lon", "lat", "x", "y")}
    grid = msgspec.structs.replace(config.grid, vertical=[], thickness=None, **named)
    cutoff = Localization(cutoff_km=1.0) if schema.space.spherical else Localization()
    with Warnings(held=True):  # they would be of settings that are meant for the members
        of_cutoffs = infer_schema(
            catalog, Config(ensemble=EnsembleSettings(variables=[name]), grid=grid, localization=cutoff)
        )
    field = of_cutoffs.fields[0]
    target = "km" if schema.space.spherical else schema.plane_units
    if field.planes > 1 or not of_cutoffs.space or of_cutoffs.space.spherical != schema.space.spherical:
        raise InputError(f"localization.cutoff_variable: {name} in {path} is not a 2-D field on the members' surface")
    values = catalog[name].values.transpose(field.axes).ravel()
    if units.quantity_of(target) and not units.convertible(field.units, target):
        raise InputError(
            f"localization.cutoff_variable: {name} in {path} is in {field.units or 'no units'}, not a length"
        )
    if (values < 0).any() or not (values > 0).any():
        raise InputError(f"localization.cutoff_variable: {name} in {path} must be above 0, or 0 or missing on land")
    lengths = units.convert(values, field.units, target) if units.quantity_of(target) else values.astype(float)
    return CutoffField(field.grid, np.where(lengths > 0, lengths, np.nan) * schema.space.length(1.0))
