"""Grids whose true positions only a `grid_mapping` gives (CF, section 5.6 and appendix F)."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats
from parenkf.state import units
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.coordinates import along, lies_on

_ROTATED = "rotated_latitude_longitude"


class Projection(NamedTuple):
    """Between a grid's own x and y, and longitude and latitude in degrees."""

    name: str  # of the variable that describes it
    attrs: Mapping[str, Any]
    scale: float  # from the grid's units to metres; 1 for a rotated pole

    @property
    def is_rotation(self) -> bool:
        """Whether x and y are themselves degrees, about another pole."""
        return self.attrs.get("grid_mapping_name") == _ROTATED

    def _transform(self, first: Floats, second: Floats, direction: str) -> tuple[Floats, Floats]:
        import pyproj

        try:
            crs = pyproj.CRS.from_cf(dict(self.attrs))
            crs = crs.source_crs if crs.is_bound else crs
            earth = crs.source_crs if self.is_rotation else crs.geodetic_crs
            transformer = pyproj.Transformer.from_crs(crs, earth, always_xy=True)
        except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError, AttributeError) as error:
            raise InputError(
                f"the grid_mapping {self.name} cannot be understood ({type(error).__name__}: {error}); "
                "give longitudes and latitudes in grid.file"
            ) from None
        scale = 1.0 if self.is_rotation else self.scale / crs.axis_info[0].unit_conversion_factor
        meridian = 0.0 if self.is_rotation else float(self.attrs.get("longitude_of_prime_meridian", 0))
        if direction == "FORWARD":
            lon, lat = transformer.transform(first * scale, second * scale)
            found = lon + meridian, lat
        else:
            x, y = transformer.transform(first - meridian, second, direction=direction)
            found = x / scale, y / scale
        is_seen = np.isfinite(found[0]) & np.isfinite(found[1])  # a satellite's image has pixels beside the earth
        return np.where(is_seen, found[0], np.nan), np.where(is_seen, found[1], np.nan)

    def to_degrees(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """True longitudes and latitudes."""
        return self._transform(x, y, "FORWARD")

    def from_degrees(self, lon: Floats, lat: Floats) -> tuple[Floats, Floats]:
        """The grid's own x and y."""
        return self._transform(lon, lat, "INVERSE")


def rotated_pole(lon: float, lat: float) -> Projection:
    """With its north pole at this true position."""
    attrs = {"grid_mapping_name": _ROTATED, "grid_north_pole_longitude": lon, "grid_north_pole_latitude": lat}
    return Projection("rotated_pole", attrs, 1.0)


class Projected(NamedTuple):
    """A projection, and the coordinates that are in it."""

    projection: Projection
    x: Variable
    y: Variable


def mapping_names(variable_attrs: Mapping[str, Any]) -> list[str]:
    """From "crs", or from the expanded form "crs: x y other: lon lat"."""
    text = str(variable_attrs.get("grid_mapping", ""))
    return re.findall(r"(\S+?)\s*:", text) or text.split()


def with_shared_mappings(catalog: Catalog) -> Catalog:
    """Variables that name no `grid_mapping`, such as the Unified Model's terrain, with that of others on their axes."""
    by_dims: dict[frozenset[str], set[str]] = {}
    for variable in catalog.values():
        if variable.text("grid_mapping") and len(variable.dims) > 1:
            by_dims.setdefault(frozenset(variable.dims[-2:]), set()).add(variable.text("grid_mapping"))
    return {
        name: variable.declaring(grid_mapping=min(mappings))
        for name, variable in catalog.items()
        if len(mappings := by_dims.get(frozenset(variable.dims[-2:]), set())) == 1 and not variable.text("grid_mapping")
    }


def _axis(variable: Variable, catalog: Catalog, axis: str, rotated: bool) -> Variable | None:
    def fits(other: Variable) -> bool:
        if not rotated:
            return bool(along(axis)(other))
        name = {"x": "lon", "y": "lat"}[axis]
        return (
            other.text("standard_name").startswith(f"grid_{name}")
            or other.axis == axis.upper()
            or other.name == f"r{name}"
        )

    named = [*variable.dims, *variable.text("coordinates").split(), *variable.text("grid_mapping").split()]
    others = (catalog[name] for name in named if name in catalog)
    return next((o for o in others if len(o.long_dims) == 1 and lies_on(o, variable) and fits(o)), None)


def _in_metres(mapping: Variable, x: Variable) -> Projection:
    given = x.text("units")
    attrs = dict(mapping.attrs)
    if given.lower().startswith("rad") and "perspective_point_height" in attrs:  # a geostationary scanner's angles
        scale = float(attrs["perspective_point_height"])
    elif units.quantity_of(given) == "length":
        scale = float(units.to_si(1.0, given))
    else:
        raise InputError(f"{x.name} is in {given or 'no units'}, so the grid_mapping {mapping.name} cannot place it")
    for key in {"false_easting", "false_northing"} & set(attrs):  # CF has them in the grid's units
        attrs[key] = scale * float(attrs[key])
    return Projection(mapping.name, attrs, scale)


def find_projection(variable: Variable, catalog: Catalog) -> Projected | None:
    """Return the projection that a variable's `grid_mapping` names, if any."""
    for mapping in (catalog[name] for name in mapping_names(variable.attrs) if name in catalog):
        kind = mapping.text("grid_mapping_name")
        rotated = kind == _ROTATED or "grid_north_pole_latitude" in mapping.attrs
        if kind == "latitude_longitude" or not (kind or rotated or {"crs_wkt", "spatial_ref"} & set(mapping.attrs)):
            continue
        x, y = (_axis(variable, catalog, axis, rotated) for axis in "xy")
        if x and y and rotated:
            return Projected(Projection(mapping.name, {**mapping.attrs, "grid_mapping_name": _ROTATED}, 1.0), x, y)
        if x and y:
            return Projected(_in_metres(mapping, x), x, y)
    return None
