"""Finding the horizontal grid of a variable, by CF, by plain names, or by the [grid] settings."""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parenkf.config import schema as settings
from parenkf.errors import InputError, suggestion
from parenkf.geometry.axis import is_monotonic
from parenkf.geometry.curvilinear import Curvilinear, unrotate
from parenkf.geometry.grid import Grid
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.geometry.space import SPHERE, Space, degrees_of
from parenkf.geometry.unstructured import Unstructured
from parenkf.numerics.arrays import Array
from parenkf.state import units
from parenkf.state.catalog import Catalog, Variable

_PLAIN = r"(nav_|x|geo|[tuvn]_?|grid_?)?({})(_\w+|cell|edge|vertex|[tuvc])?"
_NOT_POSITIONS = re.compile(r"bnds|bounds|corner|vertices", re.I)


class Horizontal(NamedTuple):
    grid: Grid
    dims: tuple[str, ...]  # slowest first
    sources: tuple[str, ...]


def _looks_like(standard_name: str, direction: str, names: str) -> Callable[[Variable], int]:
    """A test that scores 2 for a declared coordinate, 1 for a plainly named one, else 0."""

    def score(variable: Variable) -> int:
        if variable.text("standard_name").startswith("grid_") or _NOT_POSITIONS.search(variable.name):
            return 0
        declared = re.fullmatch(rf"degrees?[_ ]?({direction}|{direction[0]})", variable.text("units"), re.I)
        if declared or variable.text("standard_name") == standard_name:
            return 2
        return bool(re.fullmatch(_PLAIN.format(names), variable.name, re.I))

    return score


is_longitude = _looks_like("longitude", "east", "lon|long|lons|longitude")
is_latitude = _looks_like("latitude", "north", "lat|lats|latitude")


def _along(axis: str) -> Callable[[Variable], int]:
    def score(variable: Variable) -> int:
        if "degree" in variable.text("units") or variable.text("standard_name").startswith("grid_"):
            return 0
        if variable.text("axis").lower() == axis or variable.text("standard_name") == f"projection_{axis}_coordinate":
            return 2
        return bool(
            re.fullmatch(rf"{axis}(cell|edge|vertex|[cfhqtuv]|_\w)?|\w+_(node|face|edge)_{axis}", variable.name, re.I)
        )

    return score


class GridFinder:
    """Variables on the same coordinates get the same grid object."""

    def __init__(self, catalog: Catalog, told: settings.Grid) -> None:
        self.catalog, self.told = catalog, told
        self._found: dict[tuple[str, ...], Horizontal] = {}
        for key in ("lon", "lat", "x", "y"):
            for name in getattr(told, key):
                if name not in catalog:
                    raise InputError(f"grid.{key}: no variable {name!r}; {suggestion(name, catalog)}")

    def find(self, variable: Variable) -> Horizontal | None:
        told = self.told
        if not told.x:
            lon, lat = (
                self._best(variable, is_longitude, told.lon, "lon"),
                self._best(variable, is_latitude, told.lat, "lat"),
            )
            if lon and lat and (lon.dims or lat.dims):
                return self._build(SPHERE, lon, lat)
            if rotated := self._rotated(variable):
                return rotated
        x, y = self._best(variable, _along("x"), told.x, "x"), self._best(variable, _along("y"), told.y, "y")
        if x and x.dims and not told.lon:
            x_period, y_period = [*told.period, 0.0, 0.0][:2]
            y = y if y and y.long_dims and (told.y or not told.x) else None
            space = Space(False, (x_period or float(x.attrs.get("period", 0)), y_period))
            return self._build(space, x, y)
        return None

    def _best(
        self, variable: Variable, score: Callable[[Variable], int], named: list[str], key: str
    ) -> Variable | None:
        listed = variable.text("coordinates").split()
        ranked: dict[tuple[int, ...], list[Variable]] = {}
        for other in [self.catalog[name] for name in named] or self.catalog.values():
            if other is not variable and set(other.long_dims) <= set(variable.dims) and (named or score(other)):
                rank = (other.name in listed or other.dims == (other.name,), len(other.long_dims) > 0, score(other))
                ranked.setdefault((*rank, len(other.long_dims)), []).append(other)
        best = ranked[max(ranked)] if ranked else []
        if len(best) > 1 and not all(np.array_equal(best[0].values, other.values, equal_nan=True) for other in best):
            names = " or ".join(other.name for other in best)
            raise InputError(f"{variable.name} could lie at {names}; name the right one in grid.{key}")
        return best[0] if best else None

    def _rotated(self, variable: Variable) -> Horizontal | None:
        mapping = self.catalog.get(variable.text("grid_mapping"))
        axes = {
            self.catalog[dim].text("standard_name"): self.catalog[dim] for dim in variable.dims if dim in self.catalog
        }
        if (
            not mapping
            or "grid_north_pole_latitude" not in mapping.attrs
            or not {"grid_longitude", "grid_latitude"} <= set(axes)
        ):
            return None
        x, y = axes["grid_longitude"], axes["grid_latitude"]
        if (sources := (x.name, y.name)) not in self._found:
            pole = [float(mapping.attrs.get(f"grid_north_pole_{part}", 0)) for part in ("longitude", "latitude")]
            turned = x.values.astype(float) - float(mapping.attrs.get("north_pole_grid_longitude", 0))
            lon, lat = unrotate(*np.meshgrid(turned, y.values.astype(float)), *pole)  # type: ignore[call-arg]
            self._found[sources] = Horizontal(Curvilinear(SPHERE, lon, lat), (y.name, x.name), sources)
        return self._found[sources]

    def _build(self, space: Space, x: Variable, y: Variable | None) -> Horizontal:
        sources = (x.name, y.name) if y else (x.name,)
        if sources not in self._found:
            self._found[sources] = Horizontal(*self._new_grid(space, x, y), sources)
        return self._found[sources]

    def _new_grid(self, space: Space, x: Variable, y: Variable | None) -> tuple[Grid, tuple[str, ...]]:
        x_dims, x_values = _steady(x)
        if y is None:
            if len(x_dims) > 1:
                raise InputError(f"{x.name} has two dimensions, but no y was found; set grid.y")
            return Rectilinear(space, _ordered(x, x_values, False), None), x_dims
        y_dims, y_values = _steady(y)
        if space.spherical:
            x_values, y_values = self._in_degrees(x, x_values, y, y_values)
        if len(x_dims) <= 1 and len(y_dims) <= 1 and (x_dims != y_dims or not x_dims):
            return Rectilinear(
                space, _ordered(x, x_values, space.spherical), _ordered(y, y_values, False)
            ), y_dims + x_dims
        if set(x_dims) != set(y_dims):
            raise InputError(
                f"{x.name} {x_dims} and {y.name} {y_dims} do not form a grid; name the coordinates under [grid]"
            )
        if len(x_dims) == 1:
            return Unstructured(
                space, x_values, y_values, *self._connectivity(x_dims[0], x.name, x_values.size)
            ), x_dims
        return Curvilinear(space, x_values, y_values if x_dims == y_dims else y_values.T), x_dims

    def _in_degrees(self, lon: Variable, x: Array, lat: Variable, y: Array) -> tuple[Array, Array]:
        radians = self.told.radians
        if radians is None and lon.text("units"):
            radians = lon.text("units").lower().startswith("rad")
        if (
            radians is None
            and np.nanmax(np.abs(x)) <= 2 * math.pi + 1e-6
            and np.nanmax(np.abs(y)) <= math.pi / 2 + 1e-6
        ):
            radians = lon.name in ("lonCell", "lonEdge", "lonVertex")  # MPAS
            if not radians:
                raise InputError(f"{lon.name} and {lat.name} have no units, and could be radians; set grid.radians")
        x, y = (np.degrees(x), np.degrees(y)) if radians else (x, y)
        if (beyond := np.abs(y) > 90.001).any() and x.shape != y.shape:
            raise InputError(
                f"{lat.name} holds {y[beyond][0]:g}, which is no latitude; for a plane set grid.x and grid.y"
            )
        return x, np.where(beyond, np.nan, y)

    def _connectivity(self, dim: str, lon_name: str, columns: int) -> tuple[Array | None, Array | None]:
        """(rings, corners) as `Unstructured` takes them, from MPAS or UGRID."""
        if dim == "nCells" and "cellsOnVertex" in self.catalog:
            return _indices(self.catalog["cellsOnVertex"], 1, columns), None
        for mesh in self.catalog.values():
            faces = self.catalog.get(mesh.text("face_node_connectivity"))
            if faces and mesh.text("cf_role") == "mesh_topology":
                on_nodes = lon_name in mesh.text("node_coordinates").split()
                table = _indices(faces, int(faces.attrs.get("start_index", 0)), columns if on_nodes else None)
                table = table.T if mesh.text("face_dimension") == faces.dims[-1] else table
                if on_nodes:
                    return table, None
                if dim in faces.dims:
                    return None, table
        return None, None


def _indices(table: Variable, first: int, count: int | None) -> Array:
    indices = np.maximum(np.nan_to_num(table.values.astype(float), nan=-1) - first, -1).astype(np.int64)
    if indices.ndim != 2 or min(indices.shape) < 1 or (count is not None and indices.max() >= count):
        raise InputError(f"{table.name} does not describe this mesh: it points beyond its {count} points")
    return indices


def _steady(coordinate: Variable) -> tuple[tuple[str, ...], Array]:
    """A coordinate without its singletons, or a leading time axis along which it does not move."""
    dims, values = coordinate.long_dims, np.atleast_1d(coordinate.values.squeeze())
    if len(dims) > 2 or (len(dims) == 2 and "time" in dims[0].lower()):
        if len(dims) > 3 or not np.allclose(values, values[:1], rtol=0, atol=1e-5, equal_nan=True):
            raise InputError(f"the grid moves along {dims[0]}: {coordinate.name} differs; give one time to a file")
        dims, values = dims[1:], values[0]
    if not np.isfinite(values).any():
        raise InputError(f"the coordinate {coordinate.name} holds no values")
    return dims, values


def _ordered(coordinate: Variable, values: Array, wraps: bool) -> Array:
    if not is_monotonic(np.unwrap(values.astype(float), period=360) if wraps else values):
        raise InputError(f"the coordinate {coordinate.name} neither rises nor falls throughout, or lacks a value")
    return values


def mesh_centres(catalog: Catalog) -> Catalog:
    """Face coordinates for a UGRID mesh that gives only its nodes."""
    added: Catalog = {}
    for mesh in catalog.values():
        faces = catalog.get(mesh.text("face_node_connectivity"))
        nodes = [catalog[name] for name in mesh.text("node_coordinates").split() if name in catalog]
        if not faces or len(nodes) != 2 or mesh.text("face_coordinates"):
            continue
        x, y = nodes[::-1] if is_latitude(nodes[0]) else nodes
        flipped = mesh.text("face_dimension") == faces.dims[-1]
        table = _indices(faces, int(faces.attrs.get("start_index", 0)), x.values.size)
        table, dim = (table.T, faces.dims[-1]) if flipped else (table, faces.dims[0])
        spherical = is_longitude(x) and not units.quantity_of(x.text("units"))
        corners = Space(bool(spherical)).embed(x.values, y.values)[table] * (table >= 0)[..., None]
        middle = corners.sum(1) / (table >= 0).sum(1, keepdims=True)
        for axis, node, values in zip("xy", (x, y), degrees_of(middle) if spherical else middle.T, strict=False):
            added[f"{mesh.name}_face_{axis}"] = Variable.of(f"{mesh.name}_face_{axis}", (dim,), values, **node.attrs)
    return added
