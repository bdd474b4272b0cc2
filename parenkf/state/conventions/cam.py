"""CAM, and other models whose hybrid levels are given by hyam and hybm with no formula_terms."""

from collections.abc import Iterator

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention, date_of_parts

_COEFFICIENTS = {"lev": ("hyam", "hybm"), "ilev": ("hyai", "hybi")}
_SURFACE_PRESSURES = ("PS", "ps", "aps", "sp")
_USUAL_P0 = 1e5  # Pa; some files leave it out


class CAM(Convention):
    """What the files of CAM leave unsaid."""

    name = "CAM"
    # The restart of the finite-volume core has no T, but the potential temperature PT and the layers' masses DELP.
    state = ("T", "PT", "DELP", "U", "V", "US", "VS", "Q", "PS", "CLDLIQ", "CLDICE")
    not_negative = ("CLDLIQ", "CLDICE", "NUMLIQ", "NUMICE")
    meanings = {
        "U": "eastward_wind",
        "V": "northward_wind",
        "US": "eastward_wind",
        "VS": "northward_wind",
        "Q": "specific_humidity",
        "T": "air_temperature",
        "PS": "surface_air_pressure",
        "PHIS": "surface_geopotential",
        "Z3": "geopotential_height",
        "TREFHT": "air_temperature",
        "QREFHT": "specific_humidity",
    }

    def is_recognized(self) -> bool:
        return self.has("hyam", "hybm") or any("A_var" in variable.attrs for variable in self.catalog.values())

    def declarations(self) -> Iterator[Variable]:
        for dim, (a, b) in _COEFFICIENTS.items():
            axis = self.catalog.get(dim)
            if axis is None:
                continue
            p0 = axis.text("P0_var") or "P0"
            if not self.has(p0):
                yield Variable.of(p0, (), _USUAL_P0, units="Pa")
            a, b = axis.text("A_var") or a, axis.text("B_var") or b
            ps = axis.text("PS_var") or next(filter(self.has, _SURFACE_PRESSURES), "PS")
            if "formula_terms" not in axis.attrs and self.has(a, b) and self.catalog[a].shape == axis.shape:
                yield axis.declaring(
                    standard_name="atmosphere_hybrid_sigma_pressure_coordinate",
                    formula_terms=f"a: {a} b: {b} p0: {p0} ps: {ps}",
                )

    def date(self) -> str:
        """CAM counts it as YYYYMMDD and seconds. It matters where `time` starts anew in each run."""
        if not self.has("date", "datesec") or self.catalog["date"].long_dims:
            return ""
        day, seconds = (int(self.catalog[name].values.item()) for name in ("date", "datesec"))
        return date_of_parts(day // 10000, day // 100 % 100, day % 100, seconds)
