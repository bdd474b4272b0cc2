"""MPAS: atmosphere, ocean and sea ice. Positions are in radians, on cells, edges or vertices.

Checked against mpas_atm_core.F. A restart's theta_m, rho_zz and momenta are rebuilt from theta, rho and u only with
config_do_DAcycling.
"""

from collections.abc import Collection, Iterator

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.fields import Meaning
from parenkf.state.masks import Land

_PLACES = {"nCells": "Cell", "nEdges": "Edge", "nVertices": "Vertex"}


class MPAS(Convention):
    """What the files of MPAS leave unsaid."""

    name = "MPAS"
    state = ("theta", "rho", "u", "w", "qv", "temperature", "salinity", "layerThickness", "normalVelocity")
    restarts_from = {"uReconstructZonal": "u", "uReconstructMeridional": "u"}
    not_negative = ("qc", "qr", "qi", "qs", "qg", "rho", "layerThickness", "snowVolumeCategory")
    meanings = {
        "theta": "air_potential_temperature",
        "qv": "humidity_mixing_ratio",
        "uReconstructZonal": "eastward_wind",
        "uReconstructMeridional": "northward_wind",
        "w": "upward_air_velocity",
        "t2m": "air_temperature",
        "q2": "humidity_mixing_ratio",
        "u10": "eastward_wind",
        "v10": "northward_wind",
        "surface_pressure": "surface_air_pressure",
        "ter": "surface_altitude",
        "salinity": "sea_water_salinity",
        "velocityZonal": "eastward_sea_water_velocity",
        "velocityMeridional": "northward_sea_water_velocity",
        "ssh": "sea_surface_height_above_geoid",
        "iceAreaCategory": "sea_ice_area_fraction",
        "iceVolumeCategory": "sea_ice_volume_per_area",
    }

    def is_recognized(self) -> bool:
        return bool(self.dims & set(_PLACES))

    def _is_on_a_sphere(self) -> bool:
        mesh = self.catalog["lonCell"].file.attrs if self.has("lonCell") else self.attrs
        return str(mesh.get("on_a_sphere", "YES")).strip().upper() != "NO"

    def declarations(self) -> Iterator[Variable]:
        yield from self.in_units({"layerThickness": "m"})
        for place in _PLACES.values():
            if self.has(f"lat{place}") and not (abs(self.catalog[f"lat{place}"].values) > 1.571).any():
                yield from self.in_units({f"lon{place}": "radians", f"lat{place}": "radians"})

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        place = next((place for dim, place in _PLACES.items() if dim in variable.dims), None)
        return self.pair(variable, f"lon{place}", f"lat{place}") if place and self._is_on_a_sphere() else None

    def land(self, variable: Variable) -> Land | None:
        if not {"nCells", "nVertLevels"} <= set(variable.dims):
            return None
        return self.land_from(variable, "maxLevelCell", counts_levels=True)

    def thickness(self, variable: Variable, dim: str) -> Variable | None:
        return self.catalog.get("layerThickness") if dim == "nVertLevels" and "nCells" in variable.dims else None

    def vertical(self) -> list[str]:
        return next((names for names in (["pressure"], ["pressure_p", "pressure_base"]) if self.has(*names)), [])

    @property
    def own_settings(self) -> str:  # type: ignore[override]
        return "config_do_DAcycling = true" if self.has("theta_m") else ""

    def warnings(self, analysed: Collection[str]) -> Iterator[str]:
        is_told = str(self.attrs.get("config_do_DAcycling")).strip().upper() == "YES"
        is_diagnosed = {"theta", "rho", "u", "qv"} & set(analysed) and "theta_m" not in analysed
        if self.has("theta_m") and is_diagnosed and not is_told:
            yield (
                "these restarts were written without config_do_DAcycling; set it to true for the forecast, or MPAS "
                "will start from its old theta_m and rho_zz, and not from the analysis"
            )

    def date(self) -> str:
        return self.texts.get("xtime", "")

    def all_meanings(self) -> Iterator[Meaning]:
        yield from super().all_meanings()
        if self.has("salinity"):
            yield Meaning("sea_water_potential_temperature", ("temperature",), "degC")
        yield Meaning("air_pressure", ("pressure",), "Pa")
        yield Meaning("air_pressure", ("pressure_p", "pressure_base"), "Pa")
        yield Meaning("altitude", ("zgrid",), "m")
