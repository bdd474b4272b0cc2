"""Finding the horizontal grid of a variable: by the [grid] settings, the model's convention, or CF."""

import contextlib
import functools
import math
from typing import NamedTuple

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, suggestion, warn
from parenkf.geometry.axis import is_monotonic
from parenkf.geometry.curvilinear import Curvilinear
from parenkf.geometry.grid import Grid
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.geometry.space import SPHERE, Space
from parenkf.geometry.tiled import Tiled
from parenkf.geometry.unstructured import Unstructured
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import TILE, Catalog, Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.coordinates import Score, along, axes_agree, best_of, fitted, is_latitude, is_longitude, lies_on
from parenkf.state.fields import Horizontal
from parenkf.state.meshes import connectivity
from parenkf.state.projections import Projected, Projection, find_projection
from parenkf.state.single_column import cell_around

Pair = tuple[Variable, Variable]


class Placed(NamedTuple):
    """A variable's grid, and the dimensions and variables that give it."""

    grid: Grid
    horizontal: Horizontal


class GridFinder:
    """Variables on the same coordinates get the same grid object."""

    def __init__(
        self, catalog: Catalog, grid: tables.GridSettings, localization: tables.Localization, convention: Convention
    ) -> None:
        self.catalog = catalog
        self._scoring: dict[Score, list[Variable]] = {}
        self.settings = grid
        self.localization = localization
        self.convention = convention
        self.projection: Projection | None = None
        self.plane_units = ""
        self._grids: dict[tuple[str, ...], Grid] = {}
        for key in ("lon", "lat", "x", "y"):
            for name in getattr(grid, key):
                if name not in catalog:
                    raise InputError(f"grid.{key}: no variable {name!r}; {suggestion(name, catalog)}")

    def find(self, variable: Variable) -> Placed | None:
        """A variable's grid, or None if it lies nowhere."""
        pair = None if self.settings.x else self._longitude_and_latitude(variable)
        if pair:
            return self._build(SPHERE, *pair)
        if self.settings.lon:
            return None
        projected = None
        if self.localization.cutoff_km:
            projected = find_projection(variable, self.catalog)
        else:
            with contextlib.suppress(InputError):  # a plane needs none
                projected = find_projection(variable, self.catalog)
        if projected and not projected.projection.is_rotation:
            self.projection = projected.projection
        if projected and not self.settings.x and (projected.projection.is_rotation or self.localization.cutoff_km):
            return self._unproject(projected)
        return self._on_a_plane(variable) or self._in_one_column(variable)

    def _in_one_column(self, variable: Variable) -> Placed | None:
        """Place a profile at its scalar coordinates. A single value needs no place, and takes any observation."""
        lon, lat = self._best(variable, is_longitude, "lon"), self._best(variable, is_latitude, "lat")
        is_scalar = lon and lat and not (lon.dims or lat.dims) and min(is_longitude(lon), is_latitude(lat)) > 1
        return self._build(SPHERE, lon, lat) if lon and is_scalar and variable.long_dims else None

    @functools.cached_property
    def _listed_as_coordinates(self) -> set[str]:
        return {name for other in self.catalog.values() for name in other.text("coordinates").split()}

    def _candidates(self, variable: Variable, score: Score) -> list[Variable]:
        """Return the other variables that `score` takes for a coordinate, and that fit this one's dimensions."""
        if score not in self._scoring:  # once, since a file may have thousands of variables
            self._scoring[score] = [other for other in self.catalog.values() if score(other)]
        return [other for other in self._scoring[score] if other.name != variable.name and fitted([other], variable)]

    def _best(self, variable: Variable, score: Score, key: str) -> Variable | None:
        named = [self.catalog[name] for name in getattr(self.settings, key)]
        if named:
            candidates = [other for other in named if other.name != variable.name and fitted([other], variable)]
        else:
            candidates = self._candidates(variable, score)
        return best_of(candidates, variable, score, key)

    def _pair(self, variable: Variable, x: Variable | None, y: Variable | None) -> Pair | None:
        found = fitted([y, x], variable) if x and y and (x.dims or y.dims) else None
        return (found[1], found[0]) if found else None

    def _longitude_and_latitude(self, variable: Variable) -> Pair | None:
        if not self.settings.lon:
            true = self.convention.position(variable)
            axes = self._axes(variable)
            true = true or (self._true_beside(variable, axes) if axes else None)
            if true:
                return axes if axes and all(map(axes_agree, axes, true)) else true
        return self._pair(variable, self._best(variable, is_longitude, "lon"), self._best(variable, is_latitude, "lat"))

    def _axes(self, variable: Variable) -> Pair | None:
        """Return a variable's 1-D longitude and latitude, which may be only nominal."""
        axes = [self.catalog[dim] for dim in variable.dims if dim in self.catalog and self.catalog[dim].dims == (dim,)]
        return self._pair(variable, next(filter(is_longitude, axes), None), next(filter(is_latitude, axes), None))

    def _true_beside(self, variable: Variable, axes: Pair) -> Pair | None:
        """2-D coordinates on the same dimensions as those axes, unless they are other variables' own."""
        listed = variable.text("coordinates").split()
        others_own = self._listed_as_coordinates
        found = []
        for axis, score, key in zip(axes, (is_longitude, is_latitude), ("lon", "lat"), strict=True):
            candidates = [
                placed
                for other in self._candidates(variable, score)
                for placed in fitted([other], variable) or ()
                if {axes[0].name, axes[1].name} <= set(placed.long_dims)
                and (other.name in listed or other.name not in others_own or other.file.is_grid)
            ]
            agreeing = [other for other in candidates if other.name not in listed and axes_agree(axis, other)]
            is_listed = any(other.name in listed for other in candidates)
            found.append(agreeing[0] if agreeing and not is_listed else best_of(candidates, variable, score, key))
        return (found[0], found[1]) if found[0] and found[1] else None

    def _on_a_plane(self, variable: Variable) -> Placed | None:
        x, y = self._best(variable, along("x"), "x"), self._best(variable, along("y"), "y")
        if not x or not x.dims:
            return None
        x_period, y_period = [*self.settings.period, 0.0, 0.0][:2]
        space = Space(False, (x_period or float(x.attrs.get("period", 0)), y_period))
        self.plane_units = x.text("units")
        pair = self._pair(variable, x, y) if y and y.long_dims and (self.settings.y or not self.settings.x) else None
        if pair:
            return self._build(space, *pair)
        return self._build(space, (fitted([x], variable) or [x])[0], None)

    def _unproject(self, projected: Projected) -> Placed:
        projection, x, y = projected
        sources = (x.name, y.name, projection.name)
        along_x = x.values.astype(float).ravel()
        along_y = y.values.astype(float).ravel()
        is_list = x.long_dims == y.long_dims
        if sources not in self._grids and is_list:
            self._grids[sources] = Unstructured(SPHERE, *projection.to_degrees(along_x, along_y))
        elif sources not in self._grids:
            self._grids[sources] = Curvilinear(SPHERE, *projection.to_degrees(*np.meshgrid(along_x, along_y)))
        dims = x.long_dims if is_list else y.long_dims + x.long_dims
        return Placed(self._grids[sources], Horizontal(dims, sources, derived=True))

    def _build(self, space: Space, x: Variable, y: Variable | None) -> Placed:
        sources = (x.name, y.name) if y else (x.name,)
        x_dims = _steady_dims(x)
        y_dims = _steady_dims(y) if y else ()
        is_product = len(x_dims) <= 1 and len(y_dims) <= 1 and (x_dims != y_dims or not x_dims)
        if y is None and len(x_dims) > 1:
            raise InputError(f"{x.name} has two dimensions, but no y was found; set grid.y")
        if y and not is_product and set(x_dims) != set(y_dims):
            raise InputError(
                f"{x.name} {x_dims} and {y.name} {y_dims} do not form a grid; name the coordinates under [grid]"
            )
        if sources not in self._grids:
            self._grids[sources] = self._new_grid(space, x, y, is_product)
        derived = not all(lies_on(self.catalog[used.name], used) for used in (x, y) if used)
        return Placed(self._grids[sources], Horizontal(y_dims + x_dims if is_product else x_dims, sources, derived))

    def _new_grid(self, space: Space, x: Variable, y: Variable | None, is_product: bool) -> Grid:
        x_values = _steady_values(x)
        if y is None:
            return Rectilinear(space, _ordered(x, x_values, False), None)
        y_values = _steady_values(y)
        self._check_extent(x, x_values, y, y_values)
        if space.spherical:
            x_values, y_values = self._in_degrees(x, x_values, y, y_values)
        if is_product:
            grid = Rectilinear(space, _ordered(x, x_values, space.spherical), _ordered(y, y_values, False))
            if grid.size == 1 and (cell := cell_around(self.catalog, x, y, grid)):
                grid.take_cell(*cell)
            return grid
        dims = _steady_dims(x)
        if len(dims) == 1:
            return Unstructured(space, x_values, y_values, *connectivity(self.catalog, dims[0], x.name, x_values.size))
        y_values = y_values.transpose([_steady_dims(y).index(dim) for dim in dims])
        return (Curvilinear if len(dims) == 2 else Tiled)(space, x_values, y_values)

    def _check_extent(self, x: Variable, x_values: Floats, y: Variable, y_values: Floats) -> None:
        if x_values.size == 1 or any(np.nanmin(values) < np.nanmax(values) for values in (x_values, y_values)):
            return
        problem = (
            f"{x.name} is {np.nanmin(x_values):g} and {y.name} {np.nanmin(y_values):g} throughout, so what lies there "
            "has no position; name true coordinates under [grid], or leave it out of ensemble.variables"
        )
        if self.localization.horizontal:
            raise InputError(problem)
        warn(problem)

    def _in_degrees(self, lon: Variable, x: Floats, lat: Variable, y: Floats) -> tuple[Floats, Floats]:
        radians = self.settings.radians
        if radians is None and lon.text("units"):
            radians = lon.text("units").lower().startswith("rad")
        could_be_radians = np.nanmax(np.abs(x)) <= 2 * math.pi + 1e-6 and np.nanmax(np.abs(y)) <= math.pi / 2 + 1e-6
        if radians is None and could_be_radians:
            raise InputError(f"{lon.name} and {lat.name} have no units, and could be radians; set grid.radians")
        x, y = (np.degrees(x), np.degrees(y)) if radians else (x, y)
        beyond = np.abs(y) > 90.001
        if beyond.any() and x.shape != y.shape:
            raise InputError(
                f"{lat.name} holds {y[beyond][0]:g}, which is no latitude; for a plane set grid.x and grid.y"
            )
        return x, np.where(beyond, np.nan, y)


def _steady_dims(coordinate: Variable) -> tuple[str, ...]:
    """A coordinate's long dimensions, without a leading one along which it does not move, such as time."""
    dims = coordinate.long_dims
    if len(dims) > 1 and "time" in dims[0].lower():
        return dims[1:]
    if len(dims) > 2 and _is_steady(coordinate.values.squeeze()):
        return dims[1:]
    return dims


def _is_steady(values: Floats) -> bool:
    return np.allclose(values, values[:1], rtol=0, atol=1e-5, equal_nan=True)


def _steady_values(coordinate: Variable) -> Floats:
    dims = _steady_dims(coordinate)
    values = np.atleast_1d(coordinate.values.squeeze())
    if dims != coordinate.long_dims and _is_steady(values):
        values = values[0]
    elif dims != coordinate.long_dims or len(dims) > 3 or (len(dims) == 3 and not _are_tiles(dims[0], values)):
        moving = coordinate.long_dims[0]
        raise InputError(f"the grid moves along {moving}: {coordinate.name} differs; give one time to a file")
    if not np.isfinite(values).any():
        raise InputError(f"the coordinate {coordinate.name} holds no values")
    return values


def _are_tiles(dim: str, values: Floats) -> bool:
    return len(values) == 6 or dim.lower() in (TILE, "tiles", "ntiles", "face", "faces", "nf", "panel")


def _ordered(coordinate: Variable, values: Floats, wraps: bool) -> Floats:
    if not is_monotonic(np.unwrap(values.astype(float), period=360) if wraps else values):
        raise InputError(f"the coordinate {coordinate.name} neither rises nor falls throughout, or lacks a value")
    return values
