"""What the members' variables mean, by CF's standard names, so that observed quantities can be derived from them."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError, suggestion
from parenkf.geometry.tiled import Tiled
from parenkf.numerics.arrays import Floats
from parenkf.state import units
from parenkf.state.catalog import Catalog
from parenkf.state.fields import Field, Formula, Ingredient, Ingredients, Meaning

GRAVITY = 9.80665  # m s-2

# Standard names that are read as another one.
_ALIASES = {
    "grid_eastward_wind": "x_wind",
    "grid_northward_wind": "y_wind",
    "x_sea_water_velocity": "sea_water_x_velocity",
    "y_sea_water_velocity": "sea_water_y_velocity",
    "sea_water_practical_salinity": "sea_water_salinity",
    "sea_surface_height": "sea_surface_height_above_geoid",
    "sea_surface_height_above_geopotential_datum": "sea_surface_height_above_geoid",
    "sea_surface_elevation": "sea_surface_height_above_geoid",
    "sea_surface_height_above_mean_sea_level": "sea_surface_height_above_sea_level",
    "sea_surface_foundation_temperature": "sea_surface_temperature",
    "height_above_mean_sea_level": "altitude",
    "air_pressure_at_sea_level": "air_pressure_at_mean_sea_level",
    "atmosphere_water_vapor_content": "atmosphere_mass_content_of_water_vapor",
}


def _declared(catalog: Catalog, config: Config) -> Iterator[list[Meaning]]:
    """Return the meanings that the settings declare, and then those in the variables' attributes."""
    named = dict(config.ensemble.standard_names)
    topography = config.observations.mean_dynamic_topography
    if topography:
        named[topography] = "mean_dynamic_topography"
    absent = named.keys() - catalog.keys()
    if absent:
        variable = min(absent)
        setting = "observations.mean_dynamic_topography" if variable == topography else "ensemble.standard_names"
        raise InputError(f"{setting}: the members and grid.file have no {variable!r}; {suggestion(variable, catalog)}")
    declared = {name: variable.text("standard_name") for name, variable in catalog.items() if name not in named}
    for names in (named, declared):
        yield [Meaning(_ALIASES.get(said, said), (variable,)) for variable, said in names.items() if said]


def find_ingredients(
    catalog: Catalog, config: Config, of_convention: Iterable[Meaning], describe: Callable[[str], Field | None]
) -> Ingredients:
    """The settings count first, then the files' attributes, then the convention; but analysed variables before others.

    `describe` gives a variable's field, or None if it lies nowhere.
    """
    by_setting, by_attribute = _declared(catalog, config)
    declared = {meaning.variables for meaning in by_setting + by_attribute}
    by_convention = [meaning for meaning in of_convention if meaning.variables not in declared]
    candidates: dict[tuple[str, bool], list[tuple[tuple[bool, bool, int], Ingredient]]] = {}
    for source, meanings in enumerate((by_setting, by_attribute, by_convention)):
        for meaning in meanings:
            field = describe(meaning.variables[0]) if set(meaning.variables) <= catalog.keys() else None
            if field is None:
                continue
            is_analysed = bool(set(meaning.variables) & set(config.ensemble.variables))
            rank = (meanings is not by_setting, not is_analysed, source)
            key = (meaning.name, field.vertical is not None)
            candidates.setdefault(key, []).append((rank, Ingredient(meaning, field, is_analysed)))
    found = {}
    for key, ranked in candidates.items():
        first_rank = min(rank for rank, _ in ranked)
        best, *others = (ingredient for rank, ingredient in ranked if rank == first_rank)
        # A convention lists its own in the order of preference.
        rivals = () if best.meaning in by_convention else tuple(other.field.name for other in others)
        found[key] = best._replace(rivals=rivals)
    return found


def without_skewed_winds(ingredients: Ingredients, has_skewed_cells: bool) -> Ingredients:
    """On a cubed sphere the axes are not at right angles, and turn from face to face. No one angle serves."""
    marked = dict(ingredients)
    for key, ingredient in ingredients.items():
        if key[0] in ("x_wind", "y_wind") and (has_skewed_cells or isinstance(ingredient.field.grid, Tiled)):
            obstacle = f"{ingredient.field.name} lies along the skewed cells of a cubed sphere, and cannot be turned"
            marked[key] = ingredient._replace(obstacle=obstacle)
    return marked


def _sum_of(terms: Mapping[str, Floats]) -> Floats:
    return np.asarray(sum(terms.values()))


def _from_the_top(terms: Mapping[str, Floats]) -> Floats:
    return np.asarray(terms["top"] + np.cumsum(terms["thickness"], -1) - terms["thickness"] / 2)


class _Coordinate(NamedTuple):
    formula: Formula
    field: Field  # on whose levels it lies


def _coordinate(ingredient: Ingredient) -> _Coordinate | None:
    meaning = ingredient.meaning
    stated = ingredient.field.units or ingredient.meaning.units
    scale = meaning.scale * float(units.to_si(1.0, stated))
    terms = {name: name for name in meaning.variables}
    if meaning.name == "air_pressure_thickness":
        top = {"top": np.array(meaning.offset)}
        thickness = {"thickness": meaning.variables[0]}
        return _Coordinate(Formula("pressure", top, thickness, _from_the_top, {"thickness": scale}), ingredient.field)
    if meaning.name == "geopotential":
        quantity = "length"
        scale = scale / GRAVITY
    else:
        quantity = units.quantity_of(stated)
    is_geopotential = meaning.name.startswith("geopotential")
    formula = Formula(quantity, {}, terms, _sum_of, dict.fromkeys(terms, scale), geopotential=is_geopotential)
    return _Coordinate(formula, ingredient.field) if quantity and not ingredient.rivals else None


def with_both_coordinates(field: Field, ingredients: Ingredients) -> Field:
    """In the air: with any formulas that let observations be placed by pressure and by height."""
    for name in ("air_pressure", "air_pressure_thickness", "altitude", "geopotential_height", "geopotential"):
        vertical = field.vertical
        found = _coordinate(ingredients[name, True]) if (name, True) in ingredients else None
        if not found or not vertical or vertical.submerged or found.formula.quantity in vertical.quantities:
            continue
        theirs = found.field.vertical
        assert theirs
        is_staggered = abs(field.levels - found.field.levels) == 1 and vertical.quantity == theirs.quantity
        if theirs.dimension == vertical.dimension or is_staggered:
            place = "second_formula" if vertical.formula else "formula"
            field = dataclasses.replace(field, vertical=vertical._replace(**{place: found.formula}))  # type: ignore[arg-type]
    return field
