"""POP 2. Restarts hold zeros on land and no coordinates; any history file has those, and the depths KMT and KMU.

Checked against restart.F90 and initial.F90. A run that continues takes leapfrog steps from the fields _OLD and _CUR. It
also reads the gradients of PSURF, GRADPX and GRADPY, which can be analysed like it. The date is in attributes.
"""

import math
from collections.abc import Collection, Iterator, Mapping

import numpy as np

from parenkf.config.tables import Dependent
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention, date_of_parts
from parenkf.state.fields import Meaning
from parenkf.state.masks import Land

_ON_CORNERS = ("UVEL", "VVEL", "UBTROP", "VBTROP", "GRADPX", "GRADPY")
_DATE_PARTS = ("year", "month", "day", "hour", "minute", "second")
_LEVEL_DIMS = {"k", "z_t", "z_t_150m"}


class POP(Convention):
    """What the files of POP leave unsaid."""

    name = "POP"
    state = (
        "TEMP_CUR",
        "SALT_CUR",
        "UVEL_CUR",
        "VVEL_CUR",
        "PSURF_CUR",
        "GRADPX_CUR",
        "GRADPY_CUR",
        "UBTROP_CUR",
        "VBTROP_CUR",
        "TEMP",
        "SALT",
        "UVEL",
        "VVEL",
        "SSH",
    )
    meanings = {
        "TEMP": "sea_water_potential_temperature",
        "TEMP_CUR": "sea_water_potential_temperature",
    }

    not_negative = ("SALT", "SALT_CUR", "SALT_OLD")
    instead_of_dependents = "a forward step first (init_ts_option = 'ccsm_startup')"

    def is_recognized(self) -> bool:
        return self.has("TEMP_CUR") or self.has("TLONG", "KMT")

    def declarations(self) -> Iterator[Variable]:
        """A restart's levels are numbered along k. Their depths are the history file's z_t."""
        depths = self.catalog.get("z_t")
        layered = [variable for variable in self.catalog.values() if "k" in variable.dims]
        if depths is None or self.has("k") or not layered or depths.shape != (layered[0].size_of("k"),):
            return
        yield Variable.of("k", ("k",), range(1, depths.shape[0] + 1), axis="Z")
        yield Variable.of("depth_of_k", ("k",), depths.values, units=depths.text("units"), positive="down")
        yield from (variable.declaring(coordinates="depth_of_k") for variable in layered)

    @staticmethod
    def _point(variable: Variable) -> str:
        return "U" if variable.name.startswith(_ON_CORNERS) or "ULONG" in variable.text("coordinates") else "T"

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        return self.pair(variable, f"{self._point(variable)}LONG", f"{self._point(variable)}LAT")

    def land(self, variable: Variable) -> Land | None:
        counts_levels = bool(_LEVEL_DIMS & set(variable.dims))
        return self.land_from(variable, f"KM{self._point(variable)}", counts_levels)

    def dependents(self) -> Mapping[str, Dependent]:
        current = [name for name in self.catalog if name.endswith("_CUR")]
        return {name.removesuffix("_CUR") + "_OLD": Dependent([name]) for name in current}

    def date(self) -> str:
        year, month, day, *clock = (self.attrs.get(f"i{part}", math.nan) for part in _DATE_PARTS)
        seconds = np.dot(clock, (3600, 60, 1))
        return date_of_parts(year, month, day, seconds)

    def warnings(self, analysed: Collection[str]) -> Iterator[str]:
        for name in analysed:
            if name.endswith("_OLD") and name.replace("_OLD", "_CUR") not in analysed:
                yield f"{name} is POP's previous time step; analyse {name.replace('_OLD', '_CUR')}"

    def all_meanings(self) -> Iterator[Meaning]:
        yield from super().all_meanings()
        yield Meaning("sea_water_salinity", ("SALT",))
        yield Meaning("sea_water_salinity", ("SALT_CUR",), "kg/kg")
        yield Meaning("sea_surface_height_above_geoid", ("SSH",), "cm")
        for suffix in ("", "_CUR"):
            yield Meaning("sea_water_x_velocity", (f"UVEL{suffix}",), "cm/s")
            yield Meaning("sea_water_y_velocity", (f"VVEL{suffix}",), "cm/s")
