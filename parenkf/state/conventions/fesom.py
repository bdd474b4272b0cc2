"""FESOM 2. Below the sea floor it writes zeros; fesom.mesh.diag.nc counts each column's interfaces."""

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.masks import Land

_COUNTS = {"nod2": "nlevels_nod2D", "elem": "nlevels"}


class FESOM(Convention):
    """What the files of FESOM leave unsaid."""

    name = "FESOM"
    state = ("temp", "salt", "u", "v", "ssh", "a_ice", "m_ice")
    not_negative = ("m_snow",)
    meanings = {
        "temp": "sea_water_potential_temperature",
        "salt": "sea_water_salinity",
        "ssh": "sea_surface_height_above_geoid",
        "a_ice": "sea_ice_area_fraction",
        "m_ice": "sea_ice_volume_per_area",
    }

    def is_recognized(self) -> bool:
        return "FESOM_model" in self.attrs or "nod2" in self.dims

    def land(self, variable: Variable) -> Land | None:
        count = next((name for dim, name in _COUNTS.items() if dim in variable.dims), None)
        if count is None or not {"nz", "nz1"} & set(variable.dims):
            return None
        return self.land_from(variable, count, counts_levels=True, spare=int("nz1" in variable.dims))
