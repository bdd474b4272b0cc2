"""The variables of a member, and where each lies in its flat vector."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from parenkf.geometry.grid import Grid
from parenkf.geometry.space import Space
from parenkf.numerics.arrays import Array, Floats, Indices, offsets
from parenkf.state.bounds import Bounds
from parenkf.state.clock import STANDARD, Moment, Times
from parenkf.state.masks import LandMask
from parenkf.state.projections import Projection

NOISE_SUFFIX = "_noise"


class Formula(NamedTuple):
    """A pressure (Pa) or length (m) that differs from column to column, and maybe from member to member."""

    quantity: str
    constants: Mapping[str, Floats]  # scalars, or one value a level
    fields: Mapping[str, str]  # the variable behind each of the other terms
    evaluate: Callable[[Mapping[str, Array]], Array]  # terms have levels on the last axis
    scales: Mapping[str, float] = {}  # from the units of `fields` to SI
    layered: bool = False  # it gives layer thicknesses, and values are layer means
    geopotential: bool = False  # its lengths are geopotential heights, and not geometric ones


class Vertical(NamedTuple):
    """The levels of a variable."""

    dimension: str
    values: Array  # the coordinate; level numbers from 1 where the file has none
    units: str
    quantity: str  # 'pressure', 'length' or ''
    numbered: bool
    downward: bool = False
    formula: Formula | None = None
    submerged: bool = False  # in the sea or the soil, where lengths are depths
    plain_by_formula: bool = False  # a level without units is the formula's, and not the coordinate's
    problem: str = ""  # why a formula that the file declares cannot be used
    second_formula: Formula | None = None  # for the other of pressure and length

    @property
    def formulas(self) -> list[Formula]:
        """The formulas for the levels: none, one, or one each for pressure and length."""
        return [formula for formula in (self.formula, self.second_formula) if formula]

    def formula_for(self, quantity: str | None) -> Formula | None:
        """Return the formula that gives 'pressure' or 'length', if any does."""
        return next((formula for formula in self.formulas if formula.quantity == quantity), None)

    @property
    def quantities(self) -> set[str]:
        """The quantities by which an observation can be placed. In the sea, depth and pressure stand for each other."""
        known = {self.quantity, *(formula.quantity for formula in self.formulas)} - {""}
        return {"pressure", "length"} if known and self.submerged else known

    def describe(self) -> str:
        """Return the levels' number, range and source, for a user."""
        unit = "" if self.units in ("", "1") else f" {self.units}"
        extent = "" if self.numbered else f" from {self.values[0]:g} to {self.values[-1]:g}{unit}"
        derived = f", but {self.problem}" if self.problem else ""
        if self.formula:
            derived = "".join(
                f", {formula.quantity} from {', '.join(formula.fields.values() or formula.constants)}"
                for formula in self.formulas
            )
        return f"{len(self.values)} levels{extent}{derived}"


class Thickness(NamedTuple):
    """In proportion to the thickness of each layer: `fixed` + `per_depth` × the `depth` of its column."""

    fixed: Floats  # by level
    per_depth: Floats | None = None  # by level
    depth: Floats | None = None  # by column

    def in_columns(self, columns: Indices) -> Floats:
        """Return (levels, columns), or (levels, 1) if all columns are alike. Some may be a larger grid's."""
        if self.per_depth is None or self.depth is None:
            return self.fixed[:, None]
        return self.fixed[:, None] + self.per_depth[:, None] * self.depth.take(columns, mode="clip")


class Horizontal(NamedTuple):
    """Where a variable's columns lie."""

    dims: tuple[str, ...] = ()  # slowest first
    sources: tuple[str, ...] = ()  # the variables that say so
    derived: bool = False  # a file with just those and the variable would not show it


@dataclass(frozen=True, eq=False)
class Field:
    """One variable. In the flat vector it has the shape (time levels, times, layers, levels, columns)."""

    name: str
    dims: tuple[str, ...]  # as stored
    shape: tuple[int, ...]
    axes: tuple[int, ...]  # the stored axes in the flat vector's order
    grid: Grid
    vertical: Vertical | None = None
    times: Times | None = None
    attrs: Mapping[str, str] = field(default_factory=dict)
    valid_range: tuple[float, float] = (-math.inf, math.inf)
    offset: int = 0
    stored: bool = True  # False for what exists only in memory, such as model noise
    horizontal: Horizontal = Horizontal()
    missing: tuple[float, ...] = ()  # values that stand for land, beyond those that the files declare
    mask: LandMask | None = None
    why_unobservable: str = ""
    time_levels: int = 1  # of the model's time stepping. The first is observed, and the others take its increment
    is_history: bool = False  # but here they are the model's last times: the last is observed, and all are analysed
    is_parameter: bool = False  # it is one of [parameters]

    @property
    def is_noise(self) -> bool:
        """Whether it is the model noise of another variable."""
        return not (self.stored or self.is_parameter)

    @property
    def base_name(self) -> str:
        """The variable's name. For model noise it is the name of the variable that gets the noise."""
        return self.name.removesuffix(NOISE_SUFFIX) if self.is_noise else self.name

    @property
    def units(self) -> str:
        """The units as the file states them, or an empty text."""
        return self.attrs.get("units", "")

    @property
    def size(self) -> int:
        """The number of its values in one member, land included."""
        return math.prod(self.shape)

    @property
    def in_vector(self) -> slice:
        """The variable's place in a member's flat vector."""
        return slice(self.offset, self.offset + self.size)

    @property
    def levels(self) -> int:
        """The number of levels, which is 1 for a variable that has none."""
        return len(self.vertical.values) if self.vertical else 1

    @property
    def snapshot(self) -> int:
        """The number of values at one time."""
        return self.size // self.time_levels // (len(self.times.values) if self.times else 1)

    @property
    def layers(self) -> int:
        """The size of the dimensions that are neither space nor time, such as ice categories."""
        return self.snapshot // (self.levels * self.grid.size)

    @property
    def planes(self) -> int:
        """The number of values in a column: a plane is one level of one layer at one time."""
        return self.size // self.grid.size

    @functools.cached_property
    def flat_shape(self) -> tuple[int, ...]:
        """The sizes of the stored dimensions, in the flat vector's order."""
        return tuple(self.shape[axis] for axis in self.axes)

    @functools.cached_property
    def plane_axes(self) -> int:
        """How many of the flat vector's axes count planes. The others count columns."""
        return max(k for k in range(len(self.axes) + 1) if math.prod(self.flat_shape[k:]) == self.grid.size)

    @property
    def row_length(self) -> int:
        """The columns in one row of the grid."""
        return math.prod(self.flat_shape[self.plane_axes + 1 :])

    @property
    def why_not_interpolated(self) -> str:
        """Empty if it can be observed directly."""
        return "it has more than one value at a place and level" if self.layers > 1 else self.why_unobservable

    def view(self, vector: Array) -> Array:
        """Return this variable's part of a flat vector, or of several, in its stored shape.

        Writing to it changes them.
        """
        leading = vector.ndim - 1
        ordered = vector[..., self.in_vector].reshape((*vector.shape[:-1], *self.flat_shape))
        return ordered.transpose([*range(leading), *(leading + np.argsort(self.axes))])


class Meaning(NamedTuple):
    """What CF calls `name` is `scale` times the sum of some variables, plus `offset`."""

    name: str
    variables: tuple[str, ...]
    units: str = ""  # of the variables, where they state none
    scale: float = 1.0
    offset: float = 0.0
    doubt: str = ""  # why it might be something else, as the end of a warning


class Ingredient(NamedTuple):
    """Something that the members hold, from which observed quantities can be derived."""

    meaning: Meaning
    field: Field  # of its first variable
    is_analysed: bool
    rivals: tuple[str, ...] = ()  # variables with as good a claim to its name
    obstacle: str = ""  # why it cannot be used


Ingredients = Mapping[tuple[str, bool], Ingredient]  # by standard name, and whether it has levels


class LastTimes(NamedTuple):
    """The last few times of a member, which together are its state."""

    dimension: str
    hours: float  # between two, or NaN if the files do not say


@dataclass(frozen=True)
class Schema:
    """Analysed variables come first in a member's vector. Auxiliary ones follow, and are only read."""

    fields: tuple[Field, ...]
    auxiliary: tuple[Field, ...]
    space: Space | None
    time: Times | None = None  # when the members are valid
    coordinates: tuple[str, ...] = ()  # the variables that the grids were read from
    convention: str = ""  # the family of the model, if it was recognized
    valid: Moment = Moment()  # when the members are valid, by CF or by that convention
    implied: Bounds = Bounds()  # by standard names, or by that convention
    plane_units: str = ""
    projection: Projection | None = None
    ingredients: Ingredients = field(default_factory=dict)  # only with `observations.quantities`
    history: LastTimes | None = None  # with `model.time_levels`
    thicknesses: Mapping[str, Thickness] = field(default_factory=dict)  # of the variables whose depth-mean is followed

    @functools.cached_property
    def by_name(self) -> dict[str, Field]:
        """The analysed variables, and then the auxiliary ones."""
        return {field.name: field for field in (*self.fields, *self.auxiliary)}

    @functools.cached_property
    def names(self) -> list[str]:
        """The names of the analysed variables."""
        return [field.name for field in self.fields]

    @functools.cached_property
    def parameters(self) -> list[Field]:
        """The fields of [parameters]. They follow each other, and share one column."""
        return [field for field in self.fields if field.is_parameter]

    @property
    def date(self) -> float:
        """When the members are valid, in seconds since 1970; NaN if they have no date."""
        return self.valid.seconds if self.valid.dated else math.nan

    @property
    def size(self) -> int:
        """The analysed values of one member, land included."""
        return self.fields[-1].in_vector.stop

    @property
    def full_size(self) -> int:
        """The number of values in a member, with the auxiliary variables."""
        return (self.fields + self.auxiliary)[-1].in_vector.stop

    @functools.cached_property
    def numbers(self) -> dict[str, int]:
        """Each variable's place in `by_name`."""
        return {name: k for k, name in enumerate(self.by_name)}

    @functools.cached_property
    def grids(self) -> list[Grid]:
        """The distinct ones. Their columns are numbered one grid after another."""
        return list({id(field.grid): field.grid for field in self.by_name.values()}.values())

    @functools.cached_property
    def first_column(self) -> Indices:
        """By grid; and then the number of all columns."""
        return offsets([grid.size for grid in self.grids])

    @functools.cached_property
    def first_plane(self) -> Indices:
        """By variable, with the planes of all numbered in a row; and then their count."""
        return offsets([field.planes for field in self.by_name.values()])

    def leaves_out_land(self, field: Field, count: int) -> bool:
        """Return whether only the `count` values of the first member are stored.

        An auxiliary variable mostly is whole.
        """
        return count < field.size and (field.offset < self.size or field.mask is not None)

    def grid_number(self, field: Field) -> int:
        """The place of a variable's grid in `grids`."""
        return next(k for k, grid in enumerate(self.grids) if grid is field.grid)

    def columns_of(self, field: Field) -> slice:
        """Return the columns of a variable's grid, among those of all grids."""
        first = int(self.first_column[self.grid_number(field)])
        return slice(first, first + field.grid.size)

    def by_variable(self, setting: float | Mapping[str, float], kind: Indices, default: float) -> Floats | float:
        """A setting that is one number or a table by variable, for some values of the variables `kind`.

        Model noise takes its variable's entry. What is not named, or is no single variable, takes the `default`.
        """
        if not isinstance(setting, Mapping):
            return setting
        table = [
            *(setting.get(field.base_name, default) for field in self.fields),
            *[default] * (len(self.auxiliary) + 1),
        ]
        return np.array(table, float)[kind]

    def bounds(self, settings: Mapping[str, tuple[float, float]]) -> Floats:
        """(lowest or highest, variable): as told, and within what the files call valid."""
        given = np.array([settings.get(field.name, field.valid_range) for field in self.fields], float)
        valid = np.array([field.valid_range for field in self.fields])
        return np.array([np.maximum(given[:, 0], valid[:, 0]), np.minimum(given[:, 1], valid[:, 1])])

    @property
    def is_line(self) -> bool:
        """Whether a position needs no y."""
        return all(getattr(field.grid, "is_line", field.grid.space is None) for field in self.fields)

    @property
    def calendar(self) -> str:
        """The members' own, or else the standard one."""
        return (self.time and self.time.calendar) or STANDARD
