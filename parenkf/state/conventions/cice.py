"""CICE. Restarts hold no coordinates; any history file has those, and the mask.

Checked against CICE 6's ice_restart_driver.F90 and ice_restart.F90. A restart holds each category's area and its
volumes for each area of the cell, and its date in global attributes.
"""

from parenkf.state.bounds import NOT_NEGATIVE, Bounds
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention, date_of_parts
from parenkf.state.masks import Land

_ON_CORNERS = ("uvel", "vvel")
_THICKEST = {"vicen": 20.0, "vsnon": 5.0}  # in m; a volume with less area than that allows is no floe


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

    def bounds(self) -> Bounds:
        amounts = dict.fromkeys(("vicen", "vsnon", "hi", "hs"), NOT_NEGATIVE)
        ratios = {name: {"aicen": (0.0, most)} for name, most in _THICKEST.items()}
        return Bounds(amounts, {"aicen": (0.0, 1.0)}, ratios)

    def date(self) -> str:
        return date_of_parts(*map(self.attrs.get, ("myear", "mmonth", "mday", "msec")))

    @staticmethod
    def _point(variable: Variable) -> str:
        return "U" if variable.name.startswith(_ON_CORNERS) or "ULON" in variable.text("coordinates") else "T"

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        if variable.text("coordinates"):  # a history file's, which may be on the C grid too
            return None
        return self.pair(variable, f"{self._point(variable)}LON", f"{self._point(variable)}LAT")

    def land(self, variable: Variable) -> Land | None:
        return self.land_from(variable, f"{self._point(variable).lower()}mask")
