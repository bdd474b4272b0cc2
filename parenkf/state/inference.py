"""From the variables of one member to a `Schema`."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError, Warnings, listing, suggestion, warn
from parenkf.geometry.axis import is_monotonic
from parenkf.geometry.grid import Unplaced
from parenkf.state.bounds import NOT_NEGATIVE, Bounds, Range, range_implied_by
from parenkf.state.catalog import TILE, Catalog, Variable, catalog_of, warn_of_unread_attributes
from parenkf.state.clock import Moment, Times
from parenkf.state.conventions.convention import Convention
from parenkf.state.conventions.registry import convention_of
from parenkf.state.fields import NOISE_SUFFIX, Field, Horizontal, Ingredients, Schema, Thickness
from parenkf.state.horizontal import GridFinder, Placed
from parenkf.state.land import LandFinder
from parenkf.state.masks import LandMask
from parenkf.state.meanings import find_ingredients, with_both_coordinates, without_skewed_winds
from parenkf.state.meshes import esmf_positions, gathered_points, mesh_centres
from parenkf.state.projections import with_shared_mappings
from parenkf.state.settings_check import check_settings
from parenkf.state.valid_times import (
    at_latest_time,
    dated_coordinate,
    history_of,
    is_time,
    moment_of,
    time_coordinates,
    times_in,
    with_lead_unit,
)
from parenkf.state.vertical import LevelFinder

NeededVariables = Callable[[Ingredients, Config], list[str]]

LARGEST_MEMBER = 2**40
_KEPT_ATTRIBUTES = ("units", "units_metadata", "standard_name", "long_name", "coordinates", "grid_mapping")


def understood(catalog: Catalog) -> tuple[Catalog, Convention]:
    """The catalog with what its model's convention and its mesh leave unsaid; and that convention."""
    convention = convention_of(catalog)
    catalog = catalog | catalog_of(*convention.declarations())
    catalog |= with_shared_mappings(catalog)
    convention.catalog = esmf_positions(catalog) | mesh_centres(catalog) | gathered_points(catalog) | catalog
    return convention.catalog, convention


class _Inference:
    def __init__(self, catalog: Catalog, config: Config) -> None:
        self.config = config
        self._stored = catalog
        self.catalog, self.convention = understood(catalog)
        self.grids = GridFinder(self.catalog, config.grid, config.localization, self.convention)
        self.levels = LevelFinder(self.catalog, config.grid, self.convention)
        self.land = LandFinder(self.catalog, config.ensemble, self.convention)
        self.coordinates: dict[str, None] = {}
        self.ingredients: Ingredients = {}
        self.history = history_of(self.catalog, config)

    def _variable(self, name: str, setting: str) -> Variable:
        if name not in self.catalog:
            raise InputError(f"{setting}: the members have no variable {name!r}; {suggestion(name, self.catalog)}")
        variable = self.catalog[name]
        if variable.problem:
            raise InputError(variable.problem)
        warn_of_unread_attributes(name, variable.attrs)
        size = math.prod(variable.shape)
        if size > LARGEST_MEMBER:
            raise InputError(f"{name} has {size:,} values in each member, and the limit is {LARGEST_MEMBER:,}")
        if not size or len(set(variable.dims)) < len(variable.dims):
            raise InputError(
                f"{name} has the shape {dict(zip(variable.dims, variable.shape, strict=True))}, "
                "which cannot be analysed"
            )
        return variable

    def _place(self, variable: Variable) -> Placed | None:
        placed = None if variable.name in self.config.ensemble.parameters else self.grids.find(variable)
        if placed is None:
            return None
        if variable.file.tiles > 1 and TILE not in placed.horizontal.dims:
            raise InputError(
                f"{variable.name} has {variable.file.tiles} tiles, but {listing(placed.horizontal.sources)} are those "
                "of one; name a file for each tile in grid.file, such as 'grid_spec.tile?.nc'"
            )
        derived = placed.horizontal.derived or any(name not in self._stored for name in placed.horizontal.sources)
        return placed._replace(horizontal=placed.horizontal._replace(derived=derived))

    def _is_time(self, dim: str) -> bool:
        named = self.config.grid.time_dimension
        return dim == named if named else is_time(dim, self.catalog)

    def field(self, name: str, setting: str) -> Field:
        variable = self._variable(name, setting)
        placed = self._place(variable)
        rest = [dim for dim in variable.dims if not placed or dim not in placed.horizontal.dims]
        named = self.config.grid.time_level_dimension
        time_level_dims = [dim for dim in rest if dim in (self.convention.time_level_dims if named is None else named)]
        is_history = bool(self.history and self.history.dimension in rest)
        if self.history and is_history:
            time_level_dims = [self.history.dimension]
        rest = [dim for dim in rest if dim not in time_level_dims]
        time_dims = [dim for dim in rest if dim in variable.long_dims and self._is_time(dim)][:1]
        rest = [dim for dim in rest if dim not in time_dims]
        vertical = None
        level_dims = []
        level_dim = self.levels.level_dimension(variable, rest) if placed else None
        if not placed:
            placed = Placed(Unplaced(math.prod(map(variable.size_of, rest))), Horizontal(tuple(rest)))
            rest = []
        elif level_dim:
            vertical = self.levels.find(variable, level_dim, placed.horizontal.dims)
            level_dims = [level_dim]
            rest.remove(level_dim)
        else:
            vertical = self.levels.single_level(variable)
        axes = [*time_dims, *([vertical.dimension] if vertical else [])]
        self.coordinates |= dict.fromkeys([*placed.horizontal.sources, *(dim for dim in axes if dim in self.catalog)])
        land = self.land.mask_of(variable)
        in_order = (*time_level_dims, *time_dims, *rest, *level_dims, *placed.horizontal.dims)
        field = Field(
            name=name,
            dims=variable.dims,
            shape=variable.shape,
            axes=tuple(variable.dims.index(dim) for dim in in_order),
            grid=placed.grid,
            vertical=vertical,
            times=self._times(variable, time_dims[0]) if time_dims else None,
            attrs={key: variable.text(key) for key in _KEPT_ATTRIBUTES if key in variable.attrs},
            valid_range=_valid_range(variable),
            horizontal=placed.horizontal,
            missing=self.land.missing_in(name),
            mask=LandMask.of(land, variable.dims, next(iter(level_dims), None)) if land else None,
            why_unobservable=self.convention.why_unobservable(variable),
            time_levels=math.prod(map(variable.size_of, time_level_dims)),
            is_history=is_history,
        )
        return with_both_coordinates(field, self.ingredients)

    def field_if_placed(self, name: str) -> Field | None:
        """For a variable that may never be used, and so leaves no trace."""
        coordinates = dict(self.coordinates)
        try:
            with Warnings(held=True):
                field = (
                    self.field(name, "")
                    if len(self.catalog[name].long_dims) and name not in self.catalog[name].dims
                    else None
                )
        except InputError:
            field = None
        self.coordinates = coordinates
        return field if field and field.grid.space else None

    def _times(self, variable: Variable, dim: str) -> Times:
        axes = [axis for axis in time_coordinates(self.catalog, variable, [dim]) if axis.long_dims]
        axis = axes[0] if axes else self.catalog.get(dim)
        if axis:
            times = times_in(axis)
            if not is_monotonic(times.values):
                raise InputError(f"the times in {axis.name} neither rise nor fall throughout")
            return with_lead_unit(times, self.catalog)
        return Times(np.arange(float(variable.shape[variable.dims.index(dim)])), None)

    def valid_time(self, fields: Sequence[Field]) -> Times | None:
        times = next((field.times for field in fields if field.times), None)
        if times:
            return times
        latest = at_latest_time(self.catalog, self.history)
        axis = dated_coordinate(latest, latest[fields[0].name])
        return times_in(axis) if axis else None

    def thickness_of(self, field: Field) -> Thickness:
        """Return the weights of a variable's depth-mean: by its model, its levels' bounds, or else their spacing."""
        if known := self.convention.fixed_thickness(self.catalog[field.name]):
            return known
        vertical = field.vertical
        if not vertical or field.levels < 2 or field.layers > 1 or vertical.formula or not vertical.quantity:
            raise InputError(
                f"the rule 'depth-mean' needs {field.name} on fixed depths or pressures, or on ROMS's levels"
            )
        axis = self.catalog.get(vertical.dimension)
        if bounds := self.catalog.get(axis.text("bounds") if axis else ""):
            return Thickness(np.abs(np.diff(bounds.values.astype(float)))[:, 0])
        order = np.argsort(np.abs(vertical.values))
        centres = np.abs(vertical.values[order]).astype(float)
        edges = np.concatenate([[0], (centres[1:] + centres[:-1]) / 2, [1.5 * centres[-1] - 0.5 * centres[-2]]])
        return Thickness(np.diff(edges)[np.argsort(order)])

    def implied_bounds(self, fields: Sequence[Field]) -> Bounds:
        """By the variables' standard names, by their use as thicknesses, and by the convention."""
        known = self.convention.bounds()
        ranges: dict[str, Range] = {}
        for field in fields:
            named = self.config.ensemble.standard_names.get(field.name) or field.attrs.get("standard_name")
            ends = range_implied_by(named or self.convention.meanings.get(field.name, ""), field.units)
            ranges |= {field.name: ends} if ends else {}
            for formula in field.vertical.formulas if field.vertical else ():
                ranges |= dict.fromkeys(formula.fields.values(), NOT_NEGATIVE) if formula.layered else {}
        return known._replace(bounds=ranges | dict(known.bounds)).among([field.name for field in fields])


def _valid_range(variable: Variable) -> tuple[float, float]:
    """Readers take a value beyond this range for missing, so the analysis must stay within it."""
    attrs = variable.attrs
    if "scale_factor" in attrs or "add_offset" in attrs:
        return -math.inf, math.inf  # the range is one of codes, which the writer respects
    given = np.ravel(attrs.get("valid_range", [attrs.get("valid_min", -math.inf), attrs.get("valid_max", math.inf)]))
    return (
        (float(given[0]), float(given[1])) if given.dtype.kind in "fiu" and len(given) == 2 else (-math.inf, math.inf)
    )


def _formula_terms(fields: Iterable[Field]) -> list[str]:
    formulas = (formula for field in fields if field.vertical for formula in field.vertical.formulas)
    return [name for formula in formulas for name in formula.fields.values()]


def _model_fields(fields: Sequence[Field], config: Config, catalog: Catalog) -> list[Field]:
    """What a model's run adds to the state: its noise, and its parameters."""
    in_memory: dict[str, Any] = {"attrs": {"units": "1"}, "missing": (), "valid_range": (-math.inf, math.inf)}
    noise = [
        dataclasses.replace(field, name=field.name + NOISE_SUFFIX, stored=False, mask=None, **in_memory)
        for field in fields
        if field.name in config.noise.sd
    ]
    taken = {*catalog, *(dim for field in fields for dim in field.dims), *(field.name for field in noise)}
    for name in taken.intersection(config.parameters):
        raise InputError(
            f"parameters.{name}: the members' files have that name too; choose another, "
            "or list their variable in ensemble.variables"
        )
    nowhere = Unplaced(1)
    return noise + [Field(name, (), (), (), nowhere, stored=False, is_parameter=True) for name in config.parameters]


def infer_schema(
    catalog: Catalog, config: Config, with_model: bool = False, for_quantities: NeededVariables | None = None
) -> Schema:
    """`with_model`, its noise and its parameters join the state. What `for_quantities` names is auxiliary."""
    if not config.ensemble.variables:
        raise InputError("set ensemble.variables to the variables to analyse; `parenkf init FILES` lists them")
    inference = _Inference(catalog, config)
    needed: list[str] = []
    if for_quantities and config.observations.needs_ingredients:
        meanings = inference.convention.all_meanings()
        inference.ingredients = find_ingredients(inference.catalog, config, meanings, inference.field_if_placed)
        inference.ingredients = without_skewed_winds(inference.ingredients, inference.convention.has_skewed_cells)
        needed = for_quantities(inference.ingredients, config)
    fields = [inference.field(name, "ensemble.variables") for name in config.ensemble.variables]
    terms = _formula_terms([*fields, *(inference.field(name, "ensemble.auxiliary") for name in dict.fromkeys(needed))])
    extra = dict.fromkeys([*config.ensemble.auxiliary, *needed, *terms])
    auxiliary = [inference.field(name, "ensemble.auxiliary") for name in extra if name not in config.ensemble.variables]
    time = inference.valid_time(fields)
    implied = inference.implied_bounds(fields)
    fields += _model_fields(fields, config, catalog) if with_model else []

    placed = []
    offset = 0
    for field in fields + auxiliary:
        placed.append(dataclasses.replace(field, offset=offset))
        offset += field.size
    spaces = {field.grid.space: field.name for field in placed if field.grid.space}
    if len(spaces) > 1:
        raise InputError(
            f"{' and '.join(spaces.values())} lie on different kinds of surface; name their coordinates under [grid]"
        )
    averaged = {name for follower in config.followers.values() if follower.rule == "depth-mean" for name in follower.of}
    schema = Schema(
        fields=tuple(placed[: len(fields)]),
        auxiliary=tuple(placed[len(fields) :]),
        space=next(iter(spaces), None),
        time=time,
        coordinates=tuple(inference.coordinates),
        convention=inference.convention.name,
        valid=moment_of(at_latest_time(catalog, inference.history), fields[0].name)
        if fields[0].name in catalog
        else Moment(),
        implied=implied,
        plane_units=inference.grids.plane_units,
        projection=inference.grids.projection,
        ingredients=inference.ingredients,
        history=inference.history,
        thicknesses={field.name: inference.thickness_of(field) for field in fields if field.name in averaged},
    )
    check_settings(schema, config, inference.catalog)
    # A model that adds increments by itself keeps its other variables in step.
    takes_increments = with_model and config.model.increment and inference.convention.increment_names
    for message in () if takes_increments else inference.convention.all_warnings(schema.names, config.dependent):
        warn(message)
    return schema
