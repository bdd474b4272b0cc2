"""WRF-ARW. Its variables name their own staggered coordinates, but its levels have no values."""

from collections.abc import Collection, Iterator

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.fields import Meaning
from parenkf.state.meanings import GRAVITY

_BASE_THETA = 300.0  # K
_OWN_GRAVITY = 9.81
_STAGGERS = {"west_east_stag": "_U", "south_north_stag": "_V"}


class WRF(Convention):
    """What the files of WRF leave unsaid."""

    name = "WRF"
    state = ("U", "V", "W", "PH", "T", "THM", "MU", "QVAPOR")
    meanings = {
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

    def warnings(self, analysed: Collection[str]) -> Iterator[str]:
        if str(self.attrs.get("USE_THETA_M")) == "1" and self.has("THM") and "T" in analysed and "THM" not in analysed:
            yield (
                "with USE_THETA_M = 1 WRF starts its forecast from THM, so the analysis of T alone will not reach it; "
                "add THM to ensemble.variables"
            )

    def all_meanings(self) -> Iterator[Meaning]:
        yield from super().all_meanings()
        is_moist = str(self.attrs.get("USE_THETA_M")) == "1"
        yield Meaning("air_potential_temperature", ("T",), "K", offset=_BASE_THETA)
        yield Meaning(f"{'moist' if is_moist else 'air'}_potential_temperature", ("THM",), "K", offset=_BASE_THETA)
        yield Meaning("air_pressure", ("P", "PB"), "Pa")
        yield Meaning("geopotential", ("PH", "PHB"), scale=GRAVITY / _OWN_GRAVITY)
