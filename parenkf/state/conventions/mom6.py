"""MOM6. Its 1-D axes are nominal; true positions and masks are in ocean_static.nc or ocean_geometry.nc."""

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.masks import Land

_STATIC_SUFFIX = {(False, False): "", (True, False): "_u", (False, True): "_v", (True, True): "_c"}
_GEOMETRY_SUFFIX = {"": "", "_u": "u", "_v": "v", "_c": "b"}
_ROWS = {"yh", "yq", "lath", "latq"}


class MOM6(Convention):
    """What the files of MOM6 leave unsaid."""

    name = "MOM6"
    state = ("Temp", "Salt", "h", "u", "v", "thetao", "so", "uo", "vo", "temp", "salt", "zos", "SSH")
    stale_attributes = ("checksum",)  # it stops on a wrong one, and goes on without
    meanings = {
        "Temp": "sea_water_potential_temperature",
        "temp": "sea_water_potential_temperature",
        "thetao": "sea_water_potential_temperature",
        "Salt": "sea_water_salinity",
        "salt": "sea_water_salinity",
        "so": "sea_water_salinity",
        "u": "sea_water_x_velocity",
        "uo": "sea_water_x_velocity",
        "v": "sea_water_y_velocity",
        "vo": "sea_water_y_velocity",
        "SSH": "sea_surface_height_above_geoid",
        "zos": "sea_surface_height_above_geoid",
        "ave_ssh": "sea_surface_height_above_geoid",
        "sfc": "sea_surface_height_above_geoid",
    }

    def is_recognized(self) -> bool:
        return {"lonh", "lath"} <= self.dims or ({"xh", "yh"} <= self.dims and self.has("geolon"))

    @staticmethod
    def _suffix(variable: Variable) -> str:
        dims = set(variable.dims)
        return _STATIC_SUFFIX[bool(dims & {"xq", "lonq"}), bool(dims & {"yq", "latq"})]

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        if not _ROWS & set(variable.dims):
            return None
        suffixes = self._suffix(variable), _GEOMETRY_SUFFIX[self._suffix(variable)]
        return next(filter(None, (self.pair(variable, f"geolon{end}", f"geolat{end}") for end in suffixes)), None)

    def land(self, variable: Variable) -> Land | None:
        return self.land_from(variable, f"wet{self._suffix(variable)}") if _ROWS & set(variable.dims) else None

    def thickness(self, variable: Variable, dim: str) -> Variable | None:
        thickness = self.catalog.get("h")
        return thickness if thickness and dim in thickness.dims and thickness.text("units") in ("m", "meter") else None
