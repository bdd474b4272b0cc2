"""Noah-MP's restarts, from HRLDAS or WRF-Hydro. Their coordinates are in the set-up file, wrfinput."""

from parenkf.state.catalog import Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.masks import Land


class NoahMP(Convention):
    """What the files of Noah-MP leave unsaid."""

    name = "Noah-MP"
    state = ("SMC", "SH2O", "SOIL_T", "SNEQV", "SNOWH")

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

    def date(self) -> str:
        return self.texts.get("Times", "")
