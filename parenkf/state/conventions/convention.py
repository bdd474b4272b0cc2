"""What a model's convention can say. Each answer that it leaves out is found by CF, or comes from the settings."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any

from parenkf.state.catalog import Catalog, Variable
from parenkf.state.coordinates import fitted
from parenkf.state.fields import Meaning
from parenkf.state.masks import Land

EAST, NORTH = "degrees_east", "degrees_north"


class Convention:
    """As it stands, that of a file which declares everything. `catalog` has the member's and the grid's variables."""

    name = ""
    state: tuple[str, ...] = ()  # what the model's forecast starts from; `init` proposes those that a member has
    stale_attributes: tuple[str, ...] = ()  # of a variable, which no longer hold once it is analysed
    restarts_from: Mapping[str, str] = {}  # for a variable that a restart ignores, the one that it reads instead
    meanings: Mapping[str, str] = {}  # by variable: its standard name, which the file does not state

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        own = [variable.file for variable in catalog.values() if not variable.file.is_grid]
        self.attrs: Mapping[str, Any] = own[0].attrs if own else {}  # the member's global ones
        self.texts: Mapping[str, str] = own[0].texts if own else {}
        self.dims = {dim for variable in catalog.values() if not variable.file.is_grid for dim in variable.dims}

    def is_recognized(self) -> bool:
        """Whether the member is from this family of models."""
        return False

    def declarations(self) -> Iterator[Variable]:
        """Variables to add or replace, which say in CF's terms what the file leaves unsaid."""
        yield from ()

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        """Its true longitude and latitude."""
        return None

    def land(self, variable: Variable) -> Land | None:
        """The mask that says where a variable has values."""
        return None

    def missing_values(self) -> tuple[float, ...]:
        """Those that stand for no value in any variable."""
        return ()

    def thickness(self, variable: Variable, dim: str) -> Variable | None:
        """Of the layers along `dim`."""
        return None

    def why_unobservable(self, variable: Variable) -> str:
        """Why interpolating it would not give what an instrument sees, if that is so."""
        return ""

    def vertical(self) -> list[str]:
        """What `grid.vertical` would be. It is only proposed, since those variables take memory."""
        return []

    def all_meanings(self) -> Iterator[Meaning]:
        """Those of `meanings`, and any that take more than a name to say."""
        for variable, name in self.meanings.items():
            yield Meaning(name, (variable,), "degC" if name.startswith("sea_") and "temperature" in name else "")

    def date(self) -> str:
        """When the member is valid, if no CF coordinate says."""
        return ""

    def warnings(self, analysed: Collection[str]) -> Iterator[str]:
        """What a user should know who analyses just these variables."""
        for name, needed in self.restarts_from.items():
            if name in analysed and needed in self.catalog and needed not in analysed:
                yield (
                    f"{self.name} starts its forecast from {needed}, so the analysis of {name} alone will not reach "
                    f"it; add {needed} to ensemble.variables"
                )

    def has(self, *names: str) -> bool:
        """Whether the member or its grid has all of these variables."""
        return all(name in self.catalog for name in names)

    def pair(self, variable: Variable, lon: str, lat: str) -> tuple[Variable, Variable] | None:
        """For `position`: these two, if they are there and fit the variable."""
        found = self.has(lon, lat) and fitted([self.catalog[lon], self.catalog[lat]], variable)
        return (found[0], found[1]) if found else None

    def land_from(self, variable: Variable, name: str, counts_levels: bool = False, spare: int = 0) -> Land | None:
        """For `land`: this mask, if it is there and fits the variable."""
        if not self.has(name) or name == variable.name:
            return None
        return self.fitting(variable, self.catalog[name], counts_levels, spare)

    @staticmethod
    def fitting(variable: Variable, mask: Variable, counts_levels: bool = False, spare: int = 0) -> Land | None:
        """For `land`: a mask that is not in the catalog, if it fits the variable."""
        found = fitted([mask], variable)
        return Land(found[0], counts_levels, spare) if found else None

    def in_units(self, units: Mapping[str, str]) -> Iterator[Variable]:
        """For `declarations`: those of these variables that are there and state no units, with them."""
        for name, given in units.items():
            if self.has(name) and not self.catalog[name].text("units"):
                yield self.catalog[name].declaring(units=given)
