"""Which variables a quantity needs. Its function is run on placeholders, and what it asks for is noted."""

import contextlib
import math

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats
from parenkf.observations.quantities.atmosphere import ground
from parenkf.observations.quantities.registry import quantities_in
from parenkf.observations.quantities.view import Height, MissingIngredient, Quantity, Realm, View
from parenkf.state.fields import Ingredients, Schema

GROUND = Quantity(ground, "m", Realm.GROUND)


def height_for(quantity: Quantity, at_the_surface: bool) -> Height:
    if not at_the_surface and quantity.realm in (Realm.AIR, Realm.SEA):
        return Height.OBSERVED
    return Height.SURFACE if quantity.realm in (Realm.AIR, Realm.GROUND, Realm.COLUMN) else Height.SEA_TOP


class Needs(View):
    """`variables` are in the order of use, so the first is the one whose levels the observations lie among."""

    def __init__(self, schema: Schema | None, ingredients: Ingredients, height: Height) -> None:
        super().__init__(schema, ingredients, height)
        self.variables: list[str] = []
        self.profiles: list[str] = []  # those of them that are read at every level
        self.remarks: list[str] = []

    def of(self, quantity: Quantity) -> "Needs":
        """Note what a quantity asks for."""
        with np.errstate(all="ignore"):
            quantity.derive(self)
        return self

    def remark(self, message: str) -> None:
        self.remarks.append(message)

    def _interpolate(self, variable: str) -> Floats:
        self.variables.append(variable)
        if self.height in (Height.LOWEST_AIR, Height.WHOLE_COLUMN):
            self.profiles.append(variable)
        return self._placeholder()

    def _placeholder(self) -> Floats:
        return np.ones((1, 1, 1) if self.height == Height.WHOLE_COLUMN else (1, 1))

    def _profile(self, variable: str) -> Floats:
        self.profiles.append(variable)
        return self._interpolate(variable)[..., None]

    def _level(self, on: str, coordinate: str, described: str) -> Floats:
        vertical = self.field_of(on).vertical
        if self.schema and self.height != Height.SEA_TOP and not (vertical and coordinate in vertical.quantities):
            raise MissingIngredient(f"{described} on the levels of {self.field_of(on).name} (see grid.vertical)")
        return self._placeholder()

    def air_pressure(self, on: str) -> Floats:
        return self._level(on, "pressure", "air_pressure")

    def sea_pressure(self, on: str) -> Floats:
        return self._level(on, "length", "depth")

    def grid_angle(self, on: str) -> Floats:
        return np.ones((1, 1))

    def column(self, name: str) -> Floats:
        return np.ones(1)


def can_derive(schema: Schema, quantity: Quantity, at_the_surface: bool) -> bool:
    """Return whether the members have all that a quantity needs, at the surface or on levels."""
    if at_the_surface and quantity.is_aloft:
        return False
    try:
        Needs(schema, schema.ingredients, height_for(quantity, at_the_surface)).of(quantity)
    except MissingIngredient:
        return False
    return True


def needs_of(schema: Schema, kind: str, quantity: Quantity, at_the_surface: bool, with_ground: bool = False) -> Needs:
    """For the observations of the type `kind`. It refuses them, if the members lack something."""
    needs = Needs(schema, schema.ingredients, height_for(quantity, at_the_surface))
    advice = ""
    try:
        needs.of(quantity)
        advice = ", or set observations.max_terrain_difference = inf to do without the check on terrain"
        if with_ground:
            ground(needs)
    except MissingIngredient as missing:
        raise InputError(
            f"observations of {kind} need {missing}, which the members and grid.file do not have; "
            f"if a variable holds it, say so in ensemble.standard_names{advice}"
        ) from None
    return needs


def variables_for_quantities(ingredients: Ingredients, config: Config) -> list[str]:
    """All that the config's quantities may come to need. It is not yet known which observations are of stations."""
    variables: list[str] = []
    for_slopes = [GROUND] if config.observations.height_slope else []
    for quantity in dict.fromkeys([*quantities_in(config.observations).values(), *for_slopes]):
        for height in dict.fromkeys(height_for(quantity, at_the_surface) for at_the_surface in (False, True)):
            needs = Needs(None, ingredients, height)
            with contextlib.suppress(InputError):  # it is raised again if some observation does need it
                variables += needs.of(quantity).variables
                is_of_stations = height == Height.SURFACE and quantity.realm != Realm.COLUMN
                if is_of_stations and math.isfinite(config.observations.max_terrain_difference):
                    ground(needs)
                    variables += needs.variables
    return variables
