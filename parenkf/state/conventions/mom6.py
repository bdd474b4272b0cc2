"""MOM6. Its 1-D axes are nominal; true positions and masks are in ocean_static.nc or ocean_geometry.nc.

Checked against MOM.F90 and MOM_dynamics_split_RK2.F90, and tried on a restart that it wrote. The barotropic solver
starts from sfc, and sums h only if the restart lacks that. The first step also reads the auxiliary u2, v2 and h2.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from parenkf.config.tables import Dependent
from parenkf.geometry.space import SPHERE, degrees_of
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import EAST, NORTH, Convention
from parenkf.state.fields import Meaning
from parenkf.state.masks import Land
from parenkf.state.units import metres_in

_STATIC_SUFFIX = {(False, False): "", (True, False): "_u", (False, True): "_v", (True, True): "_c"}
_GEOMETRY_SUFFIX = {"": "", "_u": "u", "_v": "v", "_c": "b"}
_METRES = ("m", "meter")
_ROWS = {"yh", "yq", "lath", "latq"}


def _between(corners: Floats, axis: int, count: int) -> Floats:
    """`count` positions (..., 3) halfway between corners. Without symmetric memory the first corner is not stored."""
    corners = np.moveaxis(corners, axis, 0)
    if len(corners) == count:
        corners = np.concatenate([2 * corners[:1] - corners[1:2], corners])
    return np.moveaxis(corners[1:] + corners[:-1], 0, axis)


def _open_faces(wet: Floats, axis: int, count: int) -> Floats:
    """1 for the last `count` faces along an axis that have water on both sides, or on the one side that they have."""
    wet = np.moveaxis(wet, axis, 0)
    padded = np.concatenate([wet[:1], wet, wet[-1:]])
    return np.moveaxis((padded[1:] * padded[:-1])[-count:], 0, axis)


class MOM6(Convention):
    """What the files of MOM6 leave unsaid."""

    name = "MOM6"
    state = ("Temp", "Salt", "h", "u", "v", "thetao", "so", "uo", "vo", "temp", "salt", "zos", "SSH")
    stale_attributes = ("checksum",)  # it stops on a wrong one, and goes on without
    restarts_from = {"sfc": "h", "ave_ssh": "h"}
    not_negative = ("h", "h2", "Salt")
    # The defaults of initialize_oda_incupd_file, in MOM_state_initialization.F90
    increment_names = {"Temp": "ptemp_inc", "Salt": "sal_inc", "u": "u_inc", "v": "v_inc"}
    meanings = {
        "temp": "sea_water_potential_temperature",
        "thetao": "sea_water_potential_temperature",
        "salt": "sea_water_salinity",
        "so": "sea_water_salinity",
        "u": "sea_water_x_velocity",
        "uo": "sea_water_x_velocity",
        "v": "sea_water_y_velocity",
        "vo": "sea_water_y_velocity",
        "SSH": "sea_surface_height_above_geoid",
        "zos": "sea_surface_height_above_geoid",
        "ave_ssh": "sea_surface_height_above_geoid",
        "sfc": "sea_surface_height_above_geoid",
    }

    def is_recognized(self) -> bool:
        return {"lonh", "lath"} <= self.dims or ({"xh", "yh"} <= self.dims and self.has("geolon"))

    def declarations(self) -> Iterator[Variable]:
        """A restart's nominal depths do not say which way they count."""
        for name in ("Layer", "Interface"):
            if self.has(name) and "depth" in self.catalog[name].text("long_name"):
                yield self.catalog[name].declaring(positive="down")
        yield from self._velocity_grids()

    def _velocity_grids(self) -> Iterator[Variable]:
        """ocean_geometry.nc has centres and corners alone, so the velocities' places and masks are made from those."""
        if not self.has("geolonb", "geolatb", "wet") or self.has("geolonu") or self.has("geolon_u"):
            return
        wet = self.catalog["wet"]
        corner = self.catalog["geolonb"]
        xyz = SPHERE.embed(corner.values, self.catalog["geolatb"].values)
        for point, along, across in (("u", 0, 1), ("v", 1, 0)):
            dims = tuple((wet if axis == along else corner).dims[axis] for axis in range(2))
            lon, lat = degrees_of(_between(xyz, along, wet.shape[along]))
            mask = _open_faces(wet.values, across, corner.shape[across])
            for made in (
                Variable.of(f"geolon{point}", dims, lon, units=EAST),
                Variable.of(f"geolat{point}", dims, lat, units=NORTH),
                Variable.of(f"wet_{point}", dims, mask),
            ):
                made.file = wet.file
                yield made

    def dependents(self) -> Mapping[str, Dependent]:
        is_boussinesq = self.has("h") and self.catalog["h"].text("units") in _METRES
        sums = ("sfc", "ave_ssh") if is_boussinesq else ()
        return {name: Dependent(["h"], "sum") for name in sums} | {f"{name}2": Dependent([name]) for name in "uvh"}

    def beside_increments(self, date: Any) -> Iterator[Variable]:
        """The thicknesses say in which layers the increments lie, and are no increments themselves."""
        yield from [self.catalog["h"]] if self.has("h") else []

    def all_meanings(self) -> Iterator[Meaning]:
        yield from super().all_meanings()
        doubt = "as usual; if MOM6 ran with TEOS-10 (USE_CONTEMP_ABSSAL), say what it is in ensemble.standard_names"
        yield Meaning("sea_water_potential_temperature", ("Temp",), "degC", doubt=doubt)
        yield Meaning("sea_water_salinity", ("Salt",), doubt=doubt)

    @staticmethod
    def _suffix(variable: Variable) -> str:
        dims = set(variable.dims)
        return _STATIC_SUFFIX[bool(dims & {"xq", "lonq"}), bool(dims & {"yq", "latq"})]

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        if not _ROWS & set(variable.dims):
            return None
        suffixes = self._suffix(variable), _GEOMETRY_SUFFIX[self._suffix(variable)]
        return next(filter(None, (self.pair(variable, f"geolon{end}", f"geolat{end}") for end in suffixes)), None)

    def land(self, variable: Variable) -> Land | None:
        return self.land_from(variable, f"wet{self._suffix(variable)}") if _ROWS & set(variable.dims) else None

    def thickness(self, variable: Variable, dim: str) -> Variable | None:
        thickness = self.catalog.get("h")
        is_known = thickness and (thickness.text("units") in _METRES or metres_in(thickness.text("units")))
        return thickness if thickness and is_known and dim in thickness.dims else None
