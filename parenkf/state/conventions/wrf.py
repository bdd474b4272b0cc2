"""WRF-ARW. Its variables name their own staggered coordinates, but its levels have no values."""

from collections.abc import Collection, Iterator

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention

_STAGGERS = {"west_east_stag": "_U", "south_north_stag": "_V"}


class WRF(Convention):
    name = "WRF"
    state = ("U", "V", "W", "PH", "T", "THM", "MU", "QVAPOR")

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
