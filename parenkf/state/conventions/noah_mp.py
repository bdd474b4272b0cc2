"""Noah-MP's restarts, from HRLDAS or WRF-Hydro. Their coordinates are in the set-up file, wrfinput.

Checked against module_sf_noahmplsm.F. Where snow has layers, SNEQV is summed anew from their ice and water. The soil's
ice is SMC less SH2O, so water that is added to SMC alone arrives frozen.
"""

from collections.abc import Collection, Iterator, Mapping

from parenkf.config.tables import Dependent
from parenkf.errors import listing
from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.masks import Land


class NoahMP(Convention):
    """What the files of Noah-MP leave unsaid."""

    name = "Noah-MP"
    state = ("SMC", "SH2O", "SOIL_T", "SNEQV", "SNOWH")

    not_negative = ("SMC", "SH2O", "SNEQV", "SNOWH", "SNICE", "SNLIQ", "LAI")

    def is_recognized(self) -> bool:
        return "HRLDAS" in str(self.attrs.get("TITLE", "")) or "sosn_layers" in self.dims

    def missing_values(self) -> tuple[float, ...]:
        return (-1e33,)

    def land(self, variable: Variable) -> Land | None:
        """Over water only the layered variables hold -1e33. The others keep what they were set to at the start."""
        soil = self.catalog.get("SOIL_T")
        if soil is None or len(soil.long_dims) != 3 or len(variable.long_dims) != 2:
            return None
        top = soil.at(soil.long_dims[1], 0)
        is_soil = Variable.of("SOIL_T", top.dims, top.values > 0)
        return Land(is_soil) if is_soil.long_dims == variable.long_dims else None

    def dependents(self) -> Mapping[str, Dependent]:
        return {name: Dependent(["SNEQV"], "ratio") for name in ("SNICE", "SNLIQ")} | {"SH2O": Dependent(["SMC"])}

    def warnings(self, analysed: Collection[str]) -> Iterator[str]:
        layered = [name for name in ("SNICE", "SNLIQ", "SNOW_T", "ZSNSO") if name in analysed]
        if layered and self.has("ISNOW"):
            yield (
                f"members differ in their number of snow layers, so an analysis of {listing(layered)} fills layers "
                "that some lack; analyse SNEQV, and under [dependent] give SNICE and SNLIQ the rule 'ratio'"
            )

    def date(self) -> str:
        return self.texts.get("Times", "")
