"""CICE. Restarts hold no coordinates; any history file has those, and the mask."""

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.masks import Land

_ON_CORNERS = ("uvel", "vvel")


class CICE(Convention):
    """What the files of CICE leave unsaid."""

    name = "CICE"
    state = ("aicen", "vicen", "vsnon", "aice", "hi", "hs")
    meanings = {
        "aicen": "sea_ice_area_fraction",
        "aice": "sea_ice_area_fraction",
        "vicen": "sea_ice_volume_per_area",
        "hi": "sea_ice_volume_per_area",
    }

    def is_recognized(self) -> bool:
        return {"ni", "nj"} <= self.dims and (self.has("aicen") or self.has("TLON", "TLAT"))

    @staticmethod
    def _point(variable: Variable) -> str:
        return "U" if variable.name.startswith(_ON_CORNERS) or "ULON" in variable.text("coordinates") else "T"

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        if variable.text("coordinates"):  # a history file's, which may be on the C grid too
            return None
        return self.pair(variable, f"{self._point(variable)}LON", f"{self._point(variable)}LAT")

    def land(self, variable: Variable) -> Land | None:
        return self.land_from(variable, f"{self._point(variable).lower()}mask")
