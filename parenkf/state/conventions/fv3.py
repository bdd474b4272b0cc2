"""The FV3 cubed sphere, in UFS, SHiELD and GEOS.

Restarts hold no coordinates. Those come from grid_spec files, with the cells' centres and corners, or from the
supergrid files C*_grid, which have every half cell. GEOS writes faces along an axis, beside false 1-D coordinates.
"""

from collections.abc import Iterator

import numpy as np

from parenkf.geometry.space import SPHERE, degrees_of
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import EAST, NORTH, Convention
from parenkf.state.fields import Meaning

# Where each kind of point begins on the supergrid, along y and x.
_POINTS = {"centre": (1, 1), "south_edge": (0, 1), "west_edge": (1, 0)}


class FV3(Convention):
    """What the files of FV3 leave unsaid."""

    name = "FV3"
    state = ("u", "v", "W", "DZ", "T", "delp", "sphum", "U", "V", "DELP", "QV")
    stale_attributes = ("checksum",)  # FMS stops on a wrong one, and goes on without
    has_skewed_cells = True
    not_negative = ("delp", "DELP", "QV", "liq_wat", "ice_wat", "rainwat", "snowwat", "graupel", "o3mr")
    restarts_from = {"ua": "u", "va": "v"}
    # As read_cubed_sphere_inc reads them. Its winds are those at the cells' centres.
    increment_names = {
        "ua": "u_inc",
        "va": "v_inc",
        "T": "T_inc",
        "delp": "delp_inc",
        "DZ": "delz_inc",
        "sphum": "sphum_inc",
    }
    meanings = {
        "sphum": "specific_humidity",
        "ua": "eastward_wind",
        "va": "northward_wind",
        "W": "upward_air_velocity",
        "phis": "surface_geopotential",
        "PHIS": "surface_geopotential",
    }

    def is_recognized(self) -> bool:
        return bool({"xaxis_1", "grid_xt"} & self.dims) or {"nf", "Xdim"} <= self.dims

    def _from_supergrid(self, first_state: int, first_column: int) -> list[Floats]:
        return [self.catalog[name].values[..., first_state::2, first_column::2] for name in "xy"]

    def _from_corners(self, first_state: int, first_column: int) -> list[Floats]:
        xyz = SPHERE.embed(self.catalog["grid_lon"].values, self.catalog["grid_lat"].values)
        if first_state:
            xyz = xyz[..., 1:, :, :] + xyz[..., :-1, :, :]
        if first_column:
            xyz = xyz[..., 1:, :] + xyz[..., :-1, :]
        return list(degrees_of(xyz))

    def declarations(self) -> Iterator[Variable]:
        if self.has("x", "y") and self.catalog["x"].dims[-2:] == ("nyp", "nxp"):
            source = self.catalog["x"]
            positions = self._from_supergrid
        elif self.has("grid_lon", "grid_lat"):
            source = self.catalog["grid_lon"]
            positions = self._from_corners
        else:
            return
        for point, first in _POINTS.items():
            dims = (*source.dims[:-2], f"y_{point}", f"x_{point}")
            for axis, units, values in zip(("lon", "lat"), (EAST, NORTH), positions(*first), strict=True):
                made = Variable.of(f"{axis}_{point}", dims, np.ascontiguousarray(values), units=units)
                made.file = source.file._replace(is_grid=True)
                yield made

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        pairs = [("lons", "lats"), ("grid_lont", "grid_latt"), *((f"lon_{p}", f"lat_{p}") for p in _POINTS)]
        fitting = (self.pair(variable, lon, lat) for lon, lat in pairs)
        # Sizes alone could take the levels for rows, so the last two dimensions must be the ones.
        return next((found for found in fitting if found and found[0].long_dims[-2:] == variable.dims[-2:]), None)

    def all_meanings(self) -> Iterator[Meaning]:
        yield from super().all_meanings()
        yield Meaning("air_temperature", ("T",), "K")
        if self.has("ak"):  # from fv_core.res.nc; its first value is the pressure at the model's top
            yield Meaning("air_pressure_thickness", ("delp",), "Pa", offset=float(self.catalog["ak"].values.flat[0]))
