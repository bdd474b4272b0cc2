"""From the variables of one member to a `Schema`."""

import dataclasses
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from parenkf.config.schema import Config
from parenkf.errors import InputError, suggestion
from parenkf.geometry.axis import is_monotonic
from parenkf.geometry.grid import Unplaced
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.clock import Times, decode_times, names_a_date
from parenkf.state.fields import Field, Schema, Vertical
from parenkf.state.horizontal import GridFinder, Horizontal, mesh_centres
from parenkf.state.vertical import find_vertical, is_vertical

LARGEST_MEMBER = 2**40
_KEPT_ATTRIBUTES = ("units", "units_metadata", "standard_name", "long_name", "coordinates", "grid_mapping")
NOISE_SUFFIX = "_noise"


def is_time(dim: str, catalog: Catalog) -> bool:
    axis = catalog.get(dim)
    declared = axis and (axis.text("axis").upper() == "T" or names_a_date(axis.text("units")))
    return bool(declared or re.search(r"time|^t$|^step$", dim, re.I))


class _Inference:
    def __init__(self, catalog: Catalog, config: Config) -> None:
        self.catalog, self.config = mesh_centres(catalog) | catalog, config
        self.finder = GridFinder(self.catalog, config.grid)
        self.coordinates: dict[str, None] = {}
        self._verticals: dict[str, Vertical] = {}

    def field(self, name: str, setting: str) -> Field:
        if name not in self.catalog:
            raise InputError(f"{setting}: the members have no variable {name!r}; {suggestion(name, self.catalog)}")
        variable, told = self.catalog[name], self.config.grid
        if not 0 < math.prod(variable.shape) <= LARGEST_MEMBER or len(set(variable.dims)) < len(variable.dims):
            raise InputError(
                f"{name} has the shape {dict(zip(variable.dims, variable.shape, strict=True))}, "
                "which cannot be analysed"
            )
        found = None if name in self.config.ensemble.parameters else self.finder.find(variable)
        rest = [dim for dim in variable.dims if not found or dim not in found.dims]
        time_dims = [d for d in rest if (d == told.time_dimension if told.time_dimension else is_time(d, self.catalog))]
        time_dims = [dim for dim in time_dims if dim in variable.long_dims][:1]
        rest = [dim for dim in rest if dim not in time_dims]
        level_dims = self._level_dims(variable, rest) if found else []
        rest = [dim for dim in rest if dim not in level_dims]
        if not found:
            size = math.prod(variable.shape[variable.dims.index(dim)] for dim in rest)
            found, rest = Horizontal(Unplaced(size), tuple(rest), ()), []
        vertical = None
        for dim in level_dims:
            if dim not in self._verticals:
                self._verticals[dim] = find_vertical(variable, dim, self.catalog, told)
            vertical = self._verticals[dim]
        self.coordinates |= dict.fromkeys([*found.sources, *(d for d in time_dims + level_dims if d in self.catalog)])
        return Field(
            name,
            variable.dims,
            variable.shape,
            tuple(variable.dims.index(dim) for dim in (*time_dims, *rest, *level_dims, *found.dims)),
            found.grid,
            vertical,
            self._times(variable, time_dims[0]) if time_dims else None,
            {key: variable.text(key) for key in _KEPT_ATTRIBUTES if key in variable.attrs},
            _valid_range(variable),
        )

    def _level_dims(self, variable: Variable, dims: list[str]) -> list[str]:
        """The one dimension that counts levels. A singleton does only if it says which level it is."""
        told = self.config.grid
        long = [dim for dim in dims if dim in variable.long_dims]
        named = [dim for dim in long if is_vertical(dim, self.catalog, told)]
        if named or (len(long) == 1 and not told.vertical_dimension):
            return (named or long)[:1]
        return [dim for dim in dims if dim in self.catalog and is_vertical(dim, self.catalog, told)][:1]

    def _time_coordinates(self, variable: Variable, dims: Iterable[str]) -> list[Variable]:
        """Candidates, the best first: a valid time before the time that a forecast started."""
        names = dict.fromkeys([*dims, *variable.text("coordinates").split(), "time", "valid_time"])
        found = [self.catalog[name] for name in names if name in self.catalog]
        dated = [other for other in found if names_a_date(other.text("units")) and set(other.long_dims) <= set(dims)]
        return sorted(dated, key=lambda other: other.text("standard_name") == "forecast_reference_time")

    def _times(self, variable: Variable, dim: str) -> Times:
        axes = [axis for axis in self._time_coordinates(variable, [dim]) if axis.long_dims]
        if axis := axes[0] if axes else self.catalog.get(dim):
            times = decode_times(axis.values.ravel(), axis.text("units"), axis.text("calendar"))
            if not is_monotonic(times.values):
                raise InputError(f"the times in {axis.name} neither rise nor fall throughout")
            return times
        return Times(np.arange(float(variable.shape[variable.dims.index(dim)])), None)

    def valid_time(self, fields: Sequence[Field]) -> Times | None:
        if times := next((item.times for item in fields if item.times), None):
            return times
        variable = self.catalog[fields[0].name]
        singles = [dim for dim in variable.dims if dim not in variable.long_dims]
        for axis in self._time_coordinates(variable, singles):
            return decode_times(axis.values.ravel(), axis.text("units"), axis.text("calendar"))
        return None


def _valid_range(variable: Variable) -> tuple[float, float]:
    """Readers take a value beyond this range for missing, so the analysis must stay within it."""
    attrs = variable.attrs
    if "scale_factor" in attrs or "add_offset" in attrs:
        return -math.inf, math.inf  # the range is one of codes, which the writer respects
    given = np.ravel(attrs.get("valid_range", [attrs.get("valid_min", -math.inf), attrs.get("valid_max", math.inf)]))
    return (
        (float(given[0]), float(given[1])) if given.dtype.kind in "fiu" and len(given) == 2 else (-math.inf, math.inf)
    )


def infer_schema(catalog: Catalog, config: Config, noise: Iterable[str] = ()) -> Schema:
    """`noise` names the variables whose model noise joins the state."""
    if not config.ensemble.variables:
        raise InputError("set ensemble.variables to the variables to analyse; `parenkf init FILES` lists them")
    inference = _Inference(catalog, config)
    fields = [inference.field(name, "ensemble.variables") for name in config.ensemble.variables]
    terms = [name for f in fields if f.vertical and f.vertical.formula for name in f.vertical.formula.fields.values()]
    extra = [
        name for name in dict.fromkeys([*config.ensemble.auxiliary, *terms]) if name not in config.ensemble.variables
    ]
    auxiliary = [inference.field(name, "ensemble.auxiliary") for name in extra]
    time = inference.valid_time(fields)
    noisy = [item for item in fields if item.name in noise]
    fields += [
        dataclasses.replace(
            f, name=f.name + NOISE_SUFFIX, attrs={"units": "1"}, stored=False, valid_range=(-math.inf, math.inf)
        )
        for f in noisy
    ]

    placed, offset = [], 0
    for item in fields + auxiliary:
        placed.append(dataclasses.replace(item, offset=offset))
        offset += item.size
    spaces = {item.grid.space: item.name for item in placed if item.grid.space}
    if len(spaces) > 1:
        raise InputError(
            f"{' and '.join(spaces.values())} lie on different kinds of surface; name their coordinates under [grid]"
        )
    schema = Schema(
        tuple(placed[: len(fields)]),
        tuple(placed[len(fields) :]),
        next(iter(spaces), None),
        time,
        tuple(inference.coordinates),
        tuple(config.ensemble.missing),
    )
    _check_settings(schema, config)
    return schema


def _check_settings(schema: Schema, config: Config) -> None:
    near = config.localization
    named = {
        "bounds": config.bounds,
        "ensemble.parameters": config.ensemble.parameters,
        "noise.sd": config.noise.sd,
        "localization.updates": [name for names in near.updates.values() for name in names],
    }
    for setting, names in named.items():
        for name in names:
            if name not in schema.names:
                raise InputError(f"{setting}: {name!r} is not in ensemble.variables; {suggestion(name, schema.names)}")
    if not near.horizontal:
        return
    for item in schema.fields:
        loose = item.snapshot == 1 or item.name.removesuffix(NOISE_SUFFIX) in config.ensemble.parameters
        if item.grid.space is None and (schema.space is None or not loose):
            raise InputError(
                f"a cutoff is set, but no coordinates were found for {item.name} {item.dims}. "
                "Name them in grid.lon and "
                "grid.lat (or grid.x and grid.y), or their file in grid.file; "
                "list what lies nowhere in ensemble.parameters"
            )
    spherical = bool(schema.space and schema.space.spherical)
    if near.cutoff and spherical:
        raise InputError("the grid is on the sphere: set localization.cutoff_km, not localization.cutoff")
    if near.cutoff_km and not spherical:
        raise InputError("the grid is a line or plane: set localization.cutoff, in the units of its coordinates")
