"""What a quantity's function is handed: the members, as some observations see them."""

import abc
import copy
import enum
from collections.abc import Callable
from typing import NamedTuple, Self

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.conversion import Conversion, Measured, conversion_for
from parenkf.state import units
from parenkf.state.fields import Field, Ingredient, Ingredients, Schema
from parenkf.state.meanings import with_both_coordinates

# The units in which the functions get their ingredients.
UNITS = {
    "K": "air_temperature air_potential_temperature moist_potential_temperature dew_point_temperature "
    "virtual_temperature",
    "kg kg-1": "humidity_mixing_ratio specific_humidity",
    "Pa": "surface_air_pressure air_pressure_at_mean_sea_level",
    "kg m-2": "atmosphere_mass_content_of_water_vapor",
    "m s-1": "eastward_wind northward_wind x_wind y_wind upward_air_velocity eastward_sea_water_velocity "
    "northward_sea_water_velocity sea_water_x_velocity sea_water_y_velocity",
    "degC": "sea_water_temperature sea_water_potential_temperature sea_water_conservative_temperature "
    "sea_surface_temperature",
    "1e-3": "sea_water_salinity sea_water_absolute_salinity sea_surface_salinity",
    "m": "surface_altitude sea_surface_height_above_geoid sea_surface_height_above_sea_level mean_dynamic_topography "
    "sea_ice_thickness sea_ice_volume_per_area geopotential_height",
    "m2 s-2": "surface_geopotential geopotential",
    "1": "relative_humidity sea_ice_area_fraction cosine_of_grid_angle sine_of_grid_angle",
    "radian": "angle_of_rotation_from_east_to_x",
}
_UNITS_OF = {name: unit for unit, names in UNITS.items() for name in names.split()}


class Height(enum.Enum):
    """Where in the column a view looks."""

    OBSERVED = enum.auto()  # at each observation's own level
    SURFACE = enum.auto()  # at fields without levels: those of 2 m, 10 m and the surface
    SEA_TOP = enum.auto()
    LOWEST_AIR = enum.auto()
    WHOLE_COLUMN = enum.auto()  # at every level, which adds a last axis


class Realm(enum.Enum):
    """Where a quantity is observed."""

    AIR = enum.auto()  # at a level, or at a station
    GROUND = enum.auto()  # always at a station
    COLUMN = enum.auto()  # at a place, whatever its elevation
    SEA = enum.auto()
    SEA_SURFACE = enum.auto()


class MissingIngredient(InputError):
    """An error whose message is what the members lack."""


class View(abc.ABC):
    """Ingredients are asked for by CF's standard names, and come in `UNITS`, as (members, observations)."""

    def __init__(self, schema: Schema | None, ingredients: Ingredients, height: Height) -> None:
        self.schema = schema
        self.ingredients = ingredients
        self.height = height

    def moved(self, height: Height) -> Self:
        """Return a view of the same members and places, at another height."""
        other = copy.copy(self)
        other.height = height
        return other

    @property
    def surface(self) -> Self:
        """The view of the fields without levels."""
        return self.moved(Height.SURFACE)

    def _find(self, name: str) -> Ingredient | None:
        ingredient = self._held(name)
        return None if ingredient is None or ingredient.obstacle else ingredient

    def _held(self, name: str) -> Ingredient | None:
        with_levels = self.ingredients.get((name, True))
        without = self.ingredients.get((name, False))
        if self.height == Height.SEA_TOP:
            return with_levels or without
        return without if self.height == Height.SURFACE else with_levels

    def has(self, *names: str) -> bool:
        """Return whether the members have any of these."""
        return any(map(self._find, names))

    def is_analysed(self, name: str) -> bool:
        ingredient = self._find(name)
        return bool(ingredient and ingredient.is_analysed)

    def best_of(self, *names: str) -> str:
        """The first of these that is analysed, or else the first that the members have."""
        preferred = [*filter(self.is_analysed, names), *filter(self.has, names)]
        if preferred:
            return preferred[0]
        shape = {Height.SURFACE: " without levels", Height.SEA_TOP: ""}.get(self.height, " on levels")
        obstacles = "".join(f" ({held.obstacle})" for held in map(self._held, names) if held)
        raise MissingIngredient(f"{' or '.join(name for name in names if not self._held(name))}{shape}{obstacles}")

    def _require(self, name: str) -> Ingredient:
        ingredient = self._find(self.best_of(name))
        assert ingredient
        if ingredient.rivals:
            raise InputError(
                f"{listing([ingredient.field.name, *ingredient.rivals])} all have the standard name {name}; "
                "name the one to use in ensemble.standard_names"
            )
        if ingredient.meaning.doubt:
            self.remark(f"{ingredient.field.name} is taken for {name}, {ingredient.meaning.doubt}")
        return ingredient

    def _total(self, ingredient: Ingredient, read: Callable[[str], Array]) -> Floats:
        scale, offset = _conversion(ingredient)
        first, *others = map(read, ingredient.meaning.variables)
        return scale * sum(others, first) + offset

    def __call__(self, name: str) -> Floats:
        return self._total(self._require(name), self._interpolate)

    def categories(self, name: str) -> Floats:
        """(members, observations, categories), with one category if the variable has none."""
        return self._total(self.moved(Height.SEA_TOP)._require(name), self._profile)

    def remark(self, message: str) -> None:  # noqa: B027
        """Say what is being assumed. It is warned of once, if some observation rests on it."""

    def field_of(self, name: str) -> Field:
        """The variable on whose grid and levels an ingredient lies."""
        field = self._require(name).field
        held = self.schema.by_name.get(field.name) if self.schema else None
        return held or with_both_coordinates(field, self.ingredients)

    @abc.abstractmethod
    def _interpolate(self, variable: str) -> Floats: ...

    @abc.abstractmethod
    def _profile(self, variable: str) -> Floats: ...

    @abc.abstractmethod
    def air_pressure(self, on: str) -> Floats:
        """In Pa, by the levels of the ingredient `on`."""

    @abc.abstractmethod
    def sea_pressure(self, on: str) -> Floats:
        """In dbar, by the levels of the ingredient `on`."""

    @abc.abstractmethod
    def grid_angle(self, on: str) -> Floats:
        """In radians, anticlockwise from east to the x axis of the ingredient `on`, by the grid's coordinates."""

    @abc.abstractmethod
    def column(self, name: str) -> Floats:
        """(observations,): their lon, lat or level, or an extra column of their files."""


def _conversion(ingredient: Ingredient) -> Conversion:
    meaning = ingredient.meaning
    field = ingredient.field
    wanted = _UNITS_OF[meaning.name]
    stated = field.units if units.is_stated(field.units) else meaning.units or wanted
    if not units.is_stated(field.units) and not meaning.units and wanted in ("K", "degC", "Pa"):
        raise InputError(f"{field.name} has no units, so it cannot serve as {meaning.name}; give it the attribute")
    try:
        found = Conversion() if stated == wanted else conversion_for("", stated, Measured(meaning.name, wanted, {}))
    except InputError:
        raise InputError(f"{field.name} is in {stated!r}, so it cannot serve as {meaning.name}") from None
    return Conversion(meaning.scale * found.scale, found.offset + meaning.offset)


class Quantity(NamedTuple):
    """An entry of the registry."""

    derive: Callable[[View], Array]
    units: str
    realm: Realm
    columns: tuple[str, ...] = ()  # that each observation needs
    is_aloft: bool = False  # no station observes it
    geometric: bool = False  # its heights are geometric ones, where a sounding's are geopotential
