"""Finding the levels of a variable, and the pressure or height that they stand for (CF, sections 4.3 and 5.7)."""

import re

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, suggestion
from parenkf.geometry.axis import is_monotonic
from parenkf.numerics.arrays import Array, Floats
from parenkf.state import units
from parenkf.state.catalog import Catalog, Variable
from parenkf.state.conventions.convention import Convention
from parenkf.state.fields import Formula, Vertical
from parenkf.state.parametric import Terms, UnusableFormula, is_parametric, parametric_formula
from parenkf.state.units import metres_in

_PLAIN = re.compile(
    r"(n|n_|i|p|o|model_|pressure_|nvert|nav_)?(lev(el)?s?|z|k|depth|height|alt(itude)?|sigma|eta|lay|layers?|pres(sure)?"
    r"|pfull|phalf|isobaric\w*|bottom_top|soil_layers|s_rho|s_w|hybrid)(_\w+|p1|[tuvwli])?",
    re.I,
)
_DOWNWARD = re.compile(r"depth|soil|^z_?[tlw]$|olevel", re.I)
_STANDARD_NAMES = ("air_pressure", "sea_water_pressure", "depth", "height", "altitude", "model_level_number")
_SEA_PRESSURES = ("dbar", "dbars", "db", "decibar", "decibars")
_NEAR_THE_SURFACE = 10.0  # m


def declares_levels(axis: Variable) -> bool:
    """Return whether a coordinate's own attributes say that it is vertical."""
    if axis.axis == "Z" or "positive" in axis.attrs or is_parametric(axis):
        return True
    return axis.text("standard_name") in _STANDARD_NAMES or units.quantity_of(axis.text("units")) == "pressure"


def is_vertical(dim: str, catalog: Catalog, grid: tables.GridSettings) -> bool:
    if grid.vertical_dimension:
        return dim in grid.vertical_dimension
    return bool(_PLAIN.fullmatch(dim)) or (dim in catalog and declares_levels(catalog[dim]))


def _sum_of(terms: Terms) -> Floats:
    return np.asarray(sum(terms.values()))


def _formula_from(sources: list[Variable], quantity: str, factor: float = 1.0, layered: bool = False) -> Formula:
    """The sum of whole variables."""
    scales = {}
    for source in sources:
        stated = source.text("units")
        scales[source.name] = factor * ((layered and metres_in(stated)) or float(units.to_si(1.0, stated)))
    return Formula(
        quantity=quantity,
        constants={},
        fields={name: name for name in scales},
        evaluate=_sum_of,
        scales=scales,
        layered=layered,
    )


def _quantity_of(variable: Variable) -> str:
    return units.quantity_of(variable.text("units"))


def _is_downward(axis: Variable) -> bool:
    if "positive" in axis.attrs:
        return axis.text("positive").lower() == "down"
    return bool(_DOWNWARD.search(axis.name) or _DOWNWARD.search(axis.text("standard_name")))


def _is_below_the_surface(axis: Variable) -> bool:
    if is_parametric(axis):
        return axis.text("standard_name").startswith("ocean_")
    if _quantity_of(axis) == "pressure":
        return axis.text("units").lower() in _SEA_PRESSURES or axis.text("standard_name").startswith("sea_water")
    if _quantity_of(axis) != "length":
        return False
    return _is_downward(axis) or (len(axis.long_dims) == 1 and axis.values.max() <= 0)


class LevelFinder:
    """For the variables of one catalog, by the settings, by CF, and by the model's convention."""

    def __init__(self, catalog: Catalog, grid: tables.GridSettings, convention: Convention) -> None:
        self.catalog = catalog
        self.grid = grid
        self.convention = convention
        self.setting = "thickness" if grid.thickness else "vertical"
        names = [grid.thickness] if grid.thickness else grid.vertical
        for name in names:
            if name not in catalog:
                raise InputError(f"grid.{self.setting}: no variable {name!r}; {suggestion(name, catalog)}")
        self.named = [catalog[name] for name in names]

    def level_dimension(self, variable: Variable, dims: list[str]) -> str | None:
        """The one of `dims` that counts levels. A singleton does only if it says which level it is."""
        long = [dim for dim in dims if dim in variable.long_dims]
        found = [dim for dim in long if is_vertical(dim, self.catalog, self.grid)]
        if not found and not self.grid.vertical_dimension:
            found = long if len(long) == 1 else [d for d in long if d in self.catalog and self._is_in_metres(d)]
        found += [dim for dim in dims if dim in self.catalog and is_vertical(dim, self.catalog, self.grid)]
        return found[0] if found else None

    def _is_in_metres(self, dim: str) -> bool:
        return _quantity_of(self.catalog[dim]) == "length"

    def _listed(self, variable: Variable) -> list[Variable]:
        return [self.catalog[name] for name in variable.text("coordinates").split() if name in self.catalog]

    def single_level(self, variable: Variable) -> Vertical | None:
        """From a scalar coordinate. One within a few metres of the surface marks a surface field, with no level."""
        for axis in self._listed(variable):
            quantity = _quantity_of(axis)
            if axis.dims or not quantity or not declares_levels(axis) or is_parametric(axis):
                continue
            level = axis.values.reshape(1)
            if quantity == "pressure" or abs(units.to_si(level[0], axis.text("units"))) > _NEAR_THE_SURFACE:
                return self._along(axis.name, axis, level, None)
        return None

    def _along(self, dim: str, axis: Variable, values: Array, formula: Formula | None, problem: str = "") -> Vertical:
        return Vertical(
            dimension=dim,
            values=values,
            units=axis.text("units"),
            quantity="" if is_parametric(axis) else _quantity_of(axis),
            numbered=False,
            downward=_is_downward(axis),
            formula=formula,
            submerged=_is_below_the_surface(axis),
            problem=problem,
        )

    def find(self, variable: Variable, dim: str, horizontal_dims: tuple[str, ...]) -> Vertical:
        """A variable's levels along `dim`."""
        count = variable.size_of(dim)
        axes = [axis for axis in (self.catalog.get(dim), *self._listed(variable)) if axis and axis.dims == (dim,)]
        axis = next((axis for axis in axes if is_monotonic(axis.values)), None)
        formula = self._named_formula(variable, dim, axis)
        source = None
        problem = ""
        if not formula:
            try:
                formula, source = self._declared_formula(variable, dim, axes, horizontal_dims)
            except UnusableFormula as unusable:
                problem = str(unusable)
        if axis is None and axes and not formula:
            raise InputError(f"the levels in {axes[0].name} neither rise nor fall throughout, or lack a value")
        vertical = Vertical(dim, np.arange(1.0, count + 1), "", "", numbered=True, formula=formula, problem=problem)
        if axis is not None:
            vertical = self._along(dim, axis, axis.values, formula, problem)
        if not formula:
            return vertical
        is_named = source is None
        source = source or self.named[0]
        in_the_sea = formula.layered or _is_below_the_surface(source)
        # A plain level is a depth in a layered model, and where the axis only labels the levels with nominal ones.
        is_nominal = vertical.quantity == formula.quantity and bool(formula.fields)
        by_formula = is_nominal or (formula.layered and is_named and not vertical.quantity)
        return vertical._replace(submerged=vertical.submerged or in_the_sea, plain_by_formula=by_formula)

    def _declared_formula(
        self, variable: Variable, dim: str, axes: list[Variable], horizontal_dims: tuple[str, ...]
    ) -> tuple[Formula | None, Variable | None]:
        """By CF or by the model's convention; and the variable that it is from."""
        by_column = [other for other in (self.catalog.get(dim),) if other and len(other.dims) > 1]  # as in FVCOM
        parametric = [axis for axis in (*axes, *by_column) if is_parametric(axis)]
        if parametric:
            axis = parametric[0]
            return parametric_formula(axis, self.catalog, horizontal_dims), axis
        thickness = self.convention.thickness(variable, dim)
        if thickness:
            return _formula_from([thickness], "length", layered=True), thickness
        if axes and _quantity_of(axes[0]):
            return None, None
        for other in self._listed(variable):
            if dim not in other.long_dims or not _quantity_of(other) or not declares_levels(other):
                continue
            if other.long_dims != (dim,):
                return _formula_from([other], _quantity_of(other)), other
            if other is not axes[0]:
                levels = units.to_si(other.values.ravel(), other.text("units"))
                return Formula(_quantity_of(other), {other.name: levels}, {}, _sum_of), other
        return None, None

    def _named_formula(self, variable: Variable, dim: str, axis: Variable | None) -> Formula | None:
        """From `grid.vertical` or `grid.thickness`, if they are for this variable's levels."""
        if not self.named:
            return None
        first = self.named[0]
        grid = self.grid
        dims = [other for other in first.dims if other == dim or is_vertical(other, self.catalog, grid)]
        if not dims:
            raise InputError(
                f"grid.{self.setting}: {first.name} has no vertical dimension; set grid.vertical_dimension"
            )
        staggered = abs(first.size_of(dims[0]) - variable.size_of(dim)) <= (0 if grid.thickness else 1)
        if not staggered or (dim not in dims and axis is not None and _quantity_of(axis) and not is_parametric(axis)):
            return None  # other levels altogether, such as soil beneath an atmosphere
        declared = grid.vertical_units or first.text("units")
        quantity = units.quantity_of(declared)
        if grid.thickness and not quantity and not grid.vertical_units and metres_in(declared):
            return _formula_from(self.named, "length", grid.vertical_scale, layered=True)
        if not quantity:
            raise InputError(
                f"grid.{self.setting}: {first.name} is in {declared or 'no units'}, not a pressure or a length; "
                "set grid.vertical_units, and grid.vertical_scale to convert (1/9.81 for geopotential)"
            )
        formula = _formula_from(self.named, quantity, grid.vertical_scale, layered=bool(grid.thickness))
        if grid.vertical_units or not all(map(_quantity_of, self.named)):
            scale = grid.vertical_scale * float(units.to_si(1.0, declared))
            return formula._replace(scales=dict.fromkeys(formula.fields, scale))
        return formula
