"""The files of the Models-3 I/O API, as CMAQ writes them. No axis has a coordinate. Tried on its output alone.

Dates are in TFLAG, as YYYYDDD and HHMMSS. Positions are in GRIDCRO2D, or follow from the attributes of a Lambert grid.
"""

from collections.abc import Iterator

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.state.bounds import NOT_NEGATIVE, Bounds
from parenkf.state.catalog import Variable
from parenkf.state.clock import EPOCH, STANDARD, date_text
from parenkf.state.conventions.convention import Convention

_LAMBERT = 2  # as GDTYP
_EARTH_RADIUS = 6_370_000.0  # m


class IOAPI(Convention):
    """What the files of CMAQ leave unsaid."""

    name = "I/O API"

    def is_recognized(self) -> bool:
        return self.has("TFLAG") and "TSTEP" in self.dims

    def _seconds(self) -> Floats:
        """Return each step's seconds since 1970. A file that does not depend on time has none."""
        flags = self.catalog["TFLAG"]
        day, clock = flags.values[:, 0].astype(np.int64).T if len(flags.dims) == 3 else np.zeros((2, 1), np.int64)
        if flags.file.is_grid or (day < 1000).any():
            return np.empty(0)
        days = (day // 1000 - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float) + day % 1000 - 1
        return np.asarray(86400 * days + 3600 * (clock // 10000) + 60 * (clock // 100 % 100) + clock % 100)

    def _lambert_grid(self) -> Iterator[Variable]:
        attrs = self.attrs
        yield Variable.of(
            "lambert",
            (),
            0,
            grid_mapping_name="lambert_conformal_conic",
            standard_parallel=[float(attrs["P_ALP"]), float(attrs["P_BET"])],
            longitude_of_central_meridian=float(attrs["P_GAM"]),
            latitude_of_projection_origin=float(attrs["YCENT"]),
            earth_radius=_EARTH_RADIUS,
        )
        gridded = [v for v in self.catalog.values() if {"ROW", "COL"} <= set(v.dims)]
        for axis, dim in (("X", "COL"), ("Y", "ROW")):
            centres = attrs[f"{axis}ORIG"] + attrs[f"{axis}CELL"] * (np.arange(gridded[0].size_of(dim)) + 0.5)
            yield Variable.of(dim, (dim,), centres, axis=axis, units="m")
        yield from (variable.declaring(grid_mapping="lambert") for variable in gridded)

    def declarations(self) -> Iterator[Variable]:
        if len(self._seconds()):
            yield Variable.of("TSTEP", ("TSTEP",), self._seconds(), units=EPOCH, calendar=STANDARD)
        is_centred = self.attrs.get("GDTYP") == _LAMBERT and self.attrs.get("P_GAM") == self.attrs.get("XCENT")
        if is_centred and {"ROW", "COL"} <= self.dims and not self.has("LON", "LAT"):
            yield from self._lambert_grid()

    def bounds(self) -> Bounds:
        amounts = (
            name for name, variable in self.catalog.items() if variable.text("units").lower().startswith(("pp", "ug"))
        )
        return Bounds(dict.fromkeys(amounts, NOT_NEGATIVE))

    def date(self) -> str:
        seconds = self._seconds()
        return date_text(float(seconds[0]), STANDARD) if len(seconds) == 1 else ""
