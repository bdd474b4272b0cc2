"""What a model's convention can say. Each answer that it leaves out is found by CF, or comes from the settings."""

import json
import math
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from parenkf.config.tables import Dependent
from parenkf.errors import listing
from parenkf.state.bounds import NOT_NEGATIVE, Bounds
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.coordinates import fitted
from parenkf.state.fields import Meaning, Thickness
from parenkf.state.masks import Land

EAST, NORTH = "degrees_east", "degrees_north"


def as_toml(dependent: Dependent) -> str:
    """Return a dependent variable's entry as a config spells it."""
    of = json.dumps(dependent.of if len(dependent.of) > 1 else dependent.of[0])
    offset = f", offset = {dependent.offset}" if dependent.offset else ""
    return f'{{ rule = "{dependent.rule}", of = {of}{offset} }}'


def date_of_parts(year: Any, month: Any, day: Any, seconds: Any) -> str:
    """For `Convention.date`, from whole numbers; or nothing, if one is absent."""
    try:
        year, month, day, seconds = map(int, (year, month, day, seconds))
    except (TypeError, ValueError):
        return ""
    return f"{year:04}-{month:02}-{day:02} {seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


class Convention:
    """What a family of models leaves unsaid. This base class is for a file that declares everything.

    `catalog` has the member's and the grid's variables.
    """

    name = ""
    state: tuple[str, ...] = ()  # what the model's forecast starts from; `init` proposes those that a member has
    stale_attributes: tuple[str, ...] = ()  # of a variable, which no longer hold once it is analysed
    restarts_from: Mapping[str, str] = {}  # for a variable that a restart ignores, the one that it reads instead
    meanings: Mapping[str, str] = {}  # by variable: its standard name, which the file does not state
    not_negative: tuple[str, ...] = ()  # variables, beyond those whose standard names say so
    zero_if_unused: tuple[str, ...] = ()  # variables in which 0 is no value, but marks a layer that a member lacks
    time_level_dims: tuple[str, ...] = ()  # along which a variable holds the levels of the model's time stepping
    has_skewed_cells = False  # so that winds along the grid's axes are not at right angles
    own_settings = ""  # what must be set in the model itself, for it to start from the analysis
    increment_names: Mapping[
        str, str
    ] = {}  # by variable: what the model calls its increment, if it reads a file of those
    instead_of_dependents = ""  # a setting of the model's that makes the `dependents` needless

    def __init__(self, catalog: Catalog) -> None:
        self.catalog = catalog
        of_members = [variable.file for variable in catalog.values() if not variable.file.is_grid]
        self.attrs: Mapping[str, Any] = of_members[0].attrs if of_members else {}  # the member's global ones
        self.texts: Mapping[str, str] = of_members[0].texts if of_members else {}
        self.dims = {dim for variable in catalog.values() if not variable.file.is_grid for dim in variable.dims}

    def is_recognized(self) -> bool:
        """Return whether the member is from this family of models."""
        return False

    def declarations(self) -> Iterator[Variable]:
        """Variables to add or replace, which say in CF's terms what the file leaves unsaid."""
        yield from ()

    def position(self, variable: Variable) -> tuple[Variable, Variable] | None:
        """Return a variable's true longitude and latitude."""
        return None

    def land(self, variable: Variable) -> Land | None:
        """The mask that says where a variable has values."""
        return None

    def missing_values(self) -> tuple[float, ...]:
        """Return the numbers that stand for no value in any variable."""
        return ()

    def thickness(self, variable: Variable, dim: str) -> Variable | None:
        """Return the thickness of a variable's layers along `dim`."""
        return None

    def fixed_thickness(self, variable: Variable) -> Thickness | None:
        """Return the proportions of a variable's layers, if they do not depend on the state."""
        return None

    def why_unobservable(self, variable: Variable) -> str:
        """Why interpolating it would not give what an instrument sees, if that is so."""
        return ""

    def vertical(self) -> list[str]:
        """What `grid.vertical` would be. It is only proposed, since those variables take memory."""
        return []

    def all_meanings(self) -> Iterator[Meaning]:
        """Return the `meanings`, and any that take more than a name to say."""
        for variable, name in self.meanings.items():
            yield Meaning(name, (variable,), "degC" if name.startswith("sea_") and "temperature" in name else "")

    def date(self) -> str:
        """When the member is valid, if no CF coordinate says."""
        return ""

    def elapsed_seconds(self) -> float:
        """The time on the model's own clock, if the member has no date and no time axis says."""
        return math.nan

    def starts_from_latest_record(self) -> bool:
        """Return whether the member is a restart whose records are overwritten in turn."""
        return False

    def dependents(self) -> Mapping[str, Dependent]:
        """What the model also starts from, and must be in step with the state. Each comes after those it follows."""
        return {}

    def beside_increments(self, date: Any) -> Iterator[Variable]:
        """Yield what else the model reads from a file of increments. `date` is that of the run's start, or None."""
        yield from ()

    def bounds(self) -> Bounds:
        """Return the bounds that the model needs."""
        return Bounds(dict.fromkeys(self.not_negative, NOT_NEGATIVE))

    def warnings(self, analysed: Collection[str]) -> Iterator[str]:
        """What else a user should know who analyses just these variables."""
        yield from ()

    def dependents_of(self, analysed: Collection[str]) -> dict[str, Dependent]:
        """Return the `dependents` that the member has, and that an analysis of these variables would leave behind."""
        found: dict[str, Dependent] = {}
        for name, dependent in self.dependents().items():
            if self.has(name, *dependent.of) and any(other in analysed or other in found for other in dependent.of):
                found[name] = dependent
        return found

    def all_warnings(self, analysed: Collection[str], settled: Collection[str]) -> Iterator[str]:
        """Return the `warnings`, and those of what will not reach the forecast.

        `settled` are the variables in [dependent].
        """
        # FMS and NEMO write these. They are still here only if the other pieces could not be found by their names.
        pieces = self.attrs.get("NumFilesInSet", self.attrs.get("DOMAIN_number_total", 1))
        if not isinstance(pieces, str) and pieces > 1:
            yield (
                f"each member's file is one of {pieces} pieces, and is analysed alone; to have them analysed together, "
                "keep all in one folder, under the names that the model gave them"
            )
        for name, needed in self.restarts_from.items():
            if name in analysed and self.has(needed) and needed not in analysed and needed not in settled:
                yield (
                    f"{self.name} starts its forecast from {needed}, so the analysis of {name} alone will not reach "
                    f"it; add {needed} to ensemble.variables"
                )
        behind = {
            name: dependent
            for name, dependent in self.dependents_of(analysed).items()
            if name not in {*analysed, *settled}
        }
        if behind:
            lacking = {
                other: None
                for dependent in behind.values()
                for other in dependent.of
                if other not in {*analysed, *behind}
            }
            yield (
                f"{self.name} starts its forecast from {listing(behind)} too, which would be left behind; "
                + (f"add {listing(lacking)} to ensemble.variables, and " if lacking else "")
                + f"under [dependent] set {listing(f'{name} = {as_toml(entry)}' for name, entry in behind.items())}"
                + (f". With {self.instead_of_dependents}, rule = 'none' will do" if self.instead_of_dependents else "")
            )
        yield from self.warnings([name for name in analysed if name not in settled])

    def has(self, *names: str) -> bool:
        """Return whether the member or its grid has all of these variables."""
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
