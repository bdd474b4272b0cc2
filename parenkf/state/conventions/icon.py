"""ICON. Positions are in radians in its grid file, whose dimensions have other names than the output's."""

import re
from collections.abc import Iterator

from parenkf.state.bounds import NOT_NEGATIVE, Bounds
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.masks import Land


class ICON(Convention):
    """What the files of ICON leave unsaid."""

    name = "ICON"
    state = ("temp", "pres", "u", "v", "vn", "w", "qv", "theta_v", "rho", "to", "so", "zos")

    not_negative = ("qv", "qc", "qi", "qr", "qs", "rho", "so")

    def bounds(self) -> Bounds:
        """In a restart a name ends in its time level, as `qv.TL1` does."""
        names = [name for name in self.catalog if re.sub(r"\.TL\d+$", "", name) in self.not_negative]
        return Bounds(dict.fromkeys(names, NOT_NEGATIVE))

    def date(self) -> str:
        return str(self.attrs.get("tc_startdate", ""))

    def is_recognized(self) -> bool:
        return "uuidOfHGrid" in self.attrs or self.has("clon", "clat")

    def declarations(self) -> Iterator[Variable]:
        yield from self.in_units({f"{place}{axis}": "radian" for place in "cev" for axis in ("lon", "lat")})

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        """On cells, edges or vertices, whose numbers always differ."""
        return next(filter(None, (self.pair(variable, f"{place}lon", f"{place}lat") for place in "cev")), None)

    def land(self, variable: Variable) -> Land | None:
        """The ocean's masks, which are 1 in water."""
        return self.land_from(variable, "wet_c") or self.land_from(variable, "wet_e")

    def vertical(self) -> list[str]:
        return ["pres"] if self.has("pres") else []
