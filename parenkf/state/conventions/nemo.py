"""NEMO. Restarts give all variables the T points' nav_lon, and zeros on land; mesh_mask.nc has the truth.

Checked against rst_read in NEMO 4.0's restart.F90. Its leapfrog steps start from the fields "before" as well as those
"now", unless the first is an Euler step.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from parenkf.config.tables import Dependent
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.fields import Meaning
from parenkf.state.masks import Land

_POINT_OF = dict.fromkeys(["un", "ub", "uo", "uos", "vozocrtx", "ssu_m", "u_ice"], "u")
_POINT_OF |= dict.fromkeys(["vn", "vb", "vo", "vos", "vomecrty", "ssv_m", "v_ice"], "v")
_RESTART = ("tn", "sn", "un", "vn", "sshn")
_OUTPUT = ("thetao", "so", "uo", "vo", "zos", "tos")
_LEVEL_DIMS = {"z", "nav_lev", "deptht", "depthu", "depthv", "olevel"}


class NEMO(Convention):
    """What the files of NEMO leave unsaid."""

    name = "NEMO"
    state = (*_RESTART, *_OUTPUT, "votemper", "vosaline", "vozocrtx", "vomecrty", "sossheig")
    restarts_from = {name[:-1] + "b": name for name in _RESTART}
    not_negative = ("sn", "sb", "v_s")
    # As asm_inc_init reads them, in asminc.F90
    increment_names = {"tn": "bckint", "sn": "bckins", "un": "bckinu", "vn": "bckinv", "sshn": "bckineta"}
    instead_of_dependents = "an Euler step first (nn_euler = 0, or ln_1st_euler)"
    meanings = {
        "thetao": "sea_water_potential_temperature",
        "votemper": "sea_water_potential_temperature",
        "so": "sea_water_salinity",
        "vosaline": "sea_water_salinity",
        "un": "sea_water_x_velocity",
        "uo": "sea_water_x_velocity",
        "vozocrtx": "sea_water_x_velocity",
        "vn": "sea_water_y_velocity",
        "vo": "sea_water_y_velocity",
        "vomecrty": "sea_water_y_velocity",
        "sshn": "sea_surface_height_above_geoid",
        "zos": "sea_surface_height_above_geoid",
        "sossheig": "sea_surface_height_above_geoid",
        "a_i": "sea_ice_area_fraction",
        "v_i": "sea_ice_volume_per_area",
    }

    def is_recognized(self) -> bool:
        return self.has("nav_lon", "nav_lat")

    def declarations(self) -> Iterator[Variable]:
        """nav_lev holds the depths, also where the dimension is z and plain levels are therefore numbers."""
        depths = self.catalog.get("nav_lev")
        if depths is None or len(depths.dims) != 1:
            return
        yield depths.declaring(units="m", positive="down") if not depths.text("units") else depths
        if depths.dims != ("nav_lev",) and depths.dims[0] not in self.catalog:
            yield Variable.of(depths.dims[0], depths.dims, range(1, depths.shape[0] + 1), axis="Z")
            for variable in self.catalog.values():
                if depths.dims[0] in variable.dims and len(variable.long_dims) > 1:
                    yield variable.declaring(coordinates=f"{variable.text('coordinates')} nav_lev".strip())

    @staticmethod
    def _point(variable: Variable) -> str:
        by_dimension = next((point for point in "uv" if f"depth{point}" in variable.dims), "t")
        return _POINT_OF.get(variable.name, by_dimension)

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        return self.pair(variable, f"glam{self._point(variable)}", f"gphi{self._point(variable)}")

    def land(self, variable: Variable) -> Land | None:
        name = f"{self._point(variable)}mask"
        if not self.has(name) or _LEVEL_DIMS & set(variable.long_dims) or len(self.catalog[name].long_dims) != 3:
            return self.land_from(variable, name)
        if len(variable.long_dims) < 2:
            return None
        mask = self.catalog[name]
        return self.land_from(variable, f"{name}util") or self.fitting(variable, mask.at(mask.long_dims[0], 0))

    def dependents(self) -> Mapping[str, Dependent]:
        return {before: Dependent([now]) for before, now in self.restarts_from.items()}

    def beside_increments(self, date: Any) -> Iterator[Variable]:
        """NEMO reads three dates as YYYYMMDD.hhmm, and only warns if they lie outside its run."""
        of_restart = float(self.catalog["ndastp"].values.item()) if self.has("ndastp") else 0.0
        number = of_restart if date is None else float(date.strftime("%Y%m%d.%H%M"))
        yield from (Variable.of(name, (), number) for name in ("time", "z_inc_dateb", "z_inc_datef"))

    def elapsed_seconds(self) -> float:
        days = self.catalog.get("adatrj")
        return 86400 * float(days.values.item()) if days and not (days.long_dims or days.file.is_grid) else math.nan

    def all_meanings(self) -> Iterator[Meaning]:
        yield from super().all_meanings()
        doubt = "as under EOS-80; if NEMO ran with TEOS-10, say what it is in ensemble.standard_names"
        yield Meaning("sea_water_potential_temperature", ("tn",), "degC", doubt=doubt)
        yield Meaning("sea_water_salinity", ("sn",), doubt=doubt)
