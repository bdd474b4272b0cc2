"""CLM and CTSM. Restarts are vectors of the parts of grid cells, each part at its cell's position."""

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention, date_of_parts

_PARTS = {"gridcell": "grid1d", "landunit": "land1d", "column": "cols1d", "pft": "pfts1d"}
_SPECIAL_VALUE = 1e36


class CLM(Convention):
    """What the files of CLM leave unsaid."""

    name = "CLM"
    state = ("H2OSOI_LIQ", "H2OSOI_ICE", "T_SOISNO", "SNOW_DEPTH", "leafc", "H2OSOI", "TSOI", "H2OSNO", "TLAI")

    not_negative = ("H2OSOI_LIQ", "H2OSOI_ICE", "SNOW_DEPTH", "leafc", "H2OSOI", "H2OSNO", "TLAI")
    zero_if_unused = ("T_SOISNO", "DZSNO", "ZSNO", "ZISNO")  # members differ in how many layers of snow they have

    def is_recognized(self) -> bool:
        return self.has("cols1d_lon") or "levgrnd" in self.dims

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        part = next((part for dim, part in _PARTS.items() if dim in variable.dims), None)
        return self.pair(variable, f"{part}_lon", f"{part}_lat") if part else None

    def date(self) -> str:
        """A restart counts it as YYYYMMDD and seconds."""
        names = "timemgr_rst_curr_ymd", "timemgr_rst_curr_tod"
        if not self.has(*names):
            return ""
        day, seconds = (self.catalog[name].values.item() for name in names)
        return date_of_parts(day // 10000, day // 100 % 100, day % 100, seconds)

    def missing_values(self) -> tuple[float, ...]:
        return (_SPECIAL_VALUE,)

    def why_unobservable(self, variable: Variable) -> str:
        parts = [dim for dim in variable.dims if dim in _PARTS and dim != "gridcell"]
        return f"a grid cell has several values along {parts[0]}" if parts else ""
