"""POP 2. Restarts hold zeros on land and no coordinates; any history file has those, and the depths KMT and KMU."""

from collections.abc import Collection, Iterator

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.fields import Meaning
from parenkf.state.masks import Land

_ON_CORNERS = ("UVEL", "VVEL", "UBTROP", "VBTROP")
_LEVEL_DIMS = {"k", "z_t", "z_t_150m"}


class POP(Convention):
    """What the files of POP leave unsaid."""

    name = "POP"
    state = ("TEMP_CUR", "SALT_CUR", "UVEL_CUR", "VVEL_CUR", "PSURF_CUR", "TEMP", "SALT", "UVEL", "VVEL", "SSH")
    meanings = {
        "TEMP": "sea_water_potential_temperature",
        "TEMP_CUR": "sea_water_potential_temperature",
    }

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
