"""ROMS and CROCO. Land may hold any value, so only the masks tell it.

Checked against get_state.F and def_rst.F, and tried on restarts that it wrote. With LcycleRST two records are
overwritten in turn, and NRREC = -1 reads the later. With PERFECT_RESTART, time levels lie along `two` and `three`.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from parenkf.config.tables import Dependent
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.fields import Thickness
from parenkf.state.masks import Land

_OF_THE_LAYERS = ("s_w", "Cs_w", "h", "hc", "Vtransform")
_STRETCHING = {"s_rho": "Cs_r", "s_w": "Cs_w"}


class ROMS(Convention):
    """What the files of ROMS leave unsaid."""

    name = "ROMS"
    time_level_dims = ("two", "three")
    own_settings = "NRREC = -1, so that it reads the latest record"
    meanings = {
        "temp": "sea_water_potential_temperature",
        "salt": "sea_water_salinity",
        "u": "sea_water_x_velocity",
        "v": "sea_water_y_velocity",
        "u_eastward": "eastward_sea_water_velocity",
        "v_northward": "northward_sea_water_velocity",
        "zeta": "sea_surface_height_above_geoid",
        "aice": "sea_ice_area_fraction",
    }

    @property
    def state(self) -> tuple[str, ...]:  # type: ignore[override]
        """The mean currents follow those at the levels, where the file has both and says how thick its layers are."""
        means = (f"{name}bar" for name in "uv" if f"{name}bar" not in self.dependents())
        return ("zeta", "temp", "salt", "u", "v", *means)

    def dependents(self) -> Mapping[str, Dependent]:
        known = (name for name in "uv" if self.has(name, *_OF_THE_LAYERS))
        return {f"{name}bar": Dependent([name], "depth-mean") for name in known}

    def fixed_thickness(self, variable: Variable) -> Thickness | None:
        """Under either Vtransform, the sea's level stretches all layers of a column alike (set_depth.F)."""
        if not self.has(*_OF_THE_LAYERS):
            return None
        s, stretching, depth, critical, transform = (self.catalog[name].values for name in _OF_THE_LAYERS)
        for axis in (0, 1):  # the currents lie between the cells
            if variable.shape[axis - 2] == depth.shape[axis] - 1:
                depth = (np.delete(depth, 0, axis) + np.delete(depth, -1, axis)) / 2
        fixed = critical.item() * (np.diff(s) - np.diff(stretching) * (transform.item() == 1))
        is_fitting = variable.shape[-3:] == (len(fixed), *depth.shape)
        return Thickness(fixed, np.diff(stretching), depth.ravel()) if is_fitting else None

    def is_recognized(self) -> bool:
        return bool({"xi_rho", "eta_rho"} & self.dims)

    def declarations(self) -> Iterator[Variable]:
        if not self.has("Vtransform", "zeta", "h", "hc"):
            return
        for dim, stretching in _STRETCHING.items():
            if self.has(dim, stretching) and "formula_terms" not in self.catalog[dim].attrs:
                yield self.catalog[dim].declaring(
                    standard_name=f"ocean_s_coordinate_g{self.catalog['Vtransform'].values.item():g}",
                    formula_terms=f"s: {dim} C: {stretching} eta: zeta depth: h depth_c: hc",
                )

    def starts_from_latest_record(self) -> bool:
        return "restart" in str(self.attrs.get("type", "")).lower()

    def land(self, variable: Variable) -> Land | None:
        for name in ("mask_rho", "mask_u", "mask_v", "mask_psi"):
            if self.has(name) and set(self.catalog[name].long_dims) <= set(variable.dims):
                return self.land_from(variable, name)
        return self._between_cells(variable)

    def _between_cells(self, variable: Variable) -> Land | None:
        """CROCO puts u on (eta_rho, xi_u), and writes only the mask of the cells. A face is wet if both sides are."""
        cells = self.catalog.get("mask_rho")
        dims = variable.dims[-2:]
        if not cells or len(cells.dims) != 2 or dims not in (("eta_rho", "xi_u"), ("eta_v", "xi_rho")):
            return None
        wet = cells.values
        faces = wet[:, 1:] * wet[:, :-1] if dims[1] == "xi_u" else wet[1:] * wet[:-1]
        return self.fitting(variable, Variable.of(f"mask_{'u' if dims[1] == 'xi_u' else 'v'}", dims, faces))
