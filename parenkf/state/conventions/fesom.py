"""FESOM 2. Below the sea floor it writes zeros; fesom.mesh.diag.nc counts each column's interfaces."""

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.masks import Land

_COUNTS = {"nod2": "nlevels_nod2D", "node": "nlevels_nod2D", "elem": "nlevels"}
_LAYERS = {"nz1", "nz_1"}  # its output and its restarts spell these, and the nodes, differently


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
        is_restart = self.has("iter") and bool({"node", "elem"} & self.dims) and bool({"nz_1", "nz"} & self.dims)
        return "FESOM_model" in self.attrs or "nod2" in self.dims or is_restart

    def land(self, variable: Variable) -> Land | None:
        count = next((name for dim, name in _COUNTS.items() if dim in variable.dims), None)
        if count is None or not {"nz", *_LAYERS} & set(variable.dims):
            return None
        return self.land_from(variable, count, counts_levels=True, spare=len(_LAYERS & set(variable.dims)))
