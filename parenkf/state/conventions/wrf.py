"""WRF-ARW. Its variables name their own staggered coordinates, but its levels have no values.

Checked against Registry.EM_COMMON and start_em.F. The forecast starts from THM, whatever use_theta_m is, and T is only
diagnosed. A restart names the two time levels of a variable NAME_1 and NAME_2; the second is the present one.
"""

from collections.abc import Collection, Iterator, Mapping

from parenkf.config.tables import Dependent
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.fields import Meaning
from parenkf.state.meanings import GRAVITY

_BASE_THETA = 300.0  # K
_OWN_GRAVITY = 9.81
_STEPPED = ("U", "V", "W", "PH", "T", "THM", "MU")
_STAGGERS = {"west_east_stag": "_U", "south_north_stag": "_V"}


class WRF(Convention):
    """What the files of WRF leave unsaid."""

    name = "WRF"
    state = ("U", "V", "W", "PH", "T", "THM", "MU", "QVAPOR", "U_2", "V_2", "W_2", "PH_2", "T_2", "THM_2", "MU_2")
    restarts_from = {f"{name}_1": f"{name}_2" for name in _STEPPED}
    not_negative = ("QCLOUD", "QRAIN", "QICE", "QSNOW", "QGRAUP", "QHAIL", "QNRAIN", "QNICE", "SNOW", "SNOWH", "SMOIS")
    meanings = {
        "U_2": "x_wind",
        "V_2": "y_wind",
        "W_2": "upward_air_velocity",
        "U": "x_wind",
        "V": "y_wind",
        "W": "upward_air_velocity",
        "QVAPOR": "humidity_mixing_ratio",
        "T2": "air_temperature",
        "Q2": "humidity_mixing_ratio",
        "U10": "x_wind",
        "V10": "y_wind",
        "PSFC": "surface_air_pressure",
        "HGT": "surface_altitude",
        "COSALPHA": "cosine_of_grid_angle",
        "SINALPHA": "sine_of_grid_angle",
    }

    def is_recognized(self) -> bool:
        return {"west_east", "south_north"} <= self.dims

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        suffix = next((suffix for dim, suffix in _STAGGERS.items() if dim in variable.dims), "")
        if not {"west_east", "west_east_stag"} & set(variable.dims):
            return None
        return self.pair(variable, f"XLONG{suffix}", f"XLAT{suffix}")

    def vertical(self) -> list[str]:
        return ["P", "PB"] if self.has("P", "PB") else []

    def date(self) -> str:
        return self.texts.get("Times", "")

    def _is_moist(self) -> bool:
        return str(self.attrs.get("USE_THETA_M")) == "1"

    def dependents(self) -> Mapping[str, Dependent]:
        of_theta = Dependent(["T", "QVAPOR"], "moist-theta", _BASE_THETA) if self._is_moist() else Dependent(["T"])
        earlier = {first: Dependent([second]) for first, second in self.restarts_from.items()}
        return dict.fromkeys(("THM", "THM_2"), of_theta) | earlier

    def warnings(self, analysed: Collection[str]) -> Iterator[str]:
        if (
            self._is_moist()
            and "T" in analysed
            and "THM" not in analysed
            and self.has("THM")
            and not self.has("QVAPOR")
        ):
            yield "WRF starts from THM, which cannot follow T without QVAPOR; add THM to ensemble.variables"

    def all_meanings(self) -> Iterator[Meaning]:
        yield from super().all_meanings()
        yield Meaning("air_potential_temperature", ("T",), "K", offset=_BASE_THETA)
        for name in ("THM", "THM_2", "T_2"):
            kind = "moist" if self._is_moist() else "air"
            yield Meaning(f"{kind}_potential_temperature", (name,), "K", offset=_BASE_THETA)
        yield Meaning("air_pressure", ("P", "PB"), "Pa")
        for name in ("PH", "PH_2"):
            yield Meaning("geopotential", (name, "PHB"), scale=GRAVITY / _OWN_GRAVITY)
