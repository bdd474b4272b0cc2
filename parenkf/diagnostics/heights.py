"""Where a variable's levels lie, for a picture: in m or hPa where that is known, and else by their own coordinate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats, Indices
from parenkf.parallel.world import World
from parenkf.state import units
from parenkf.state.fields import Field, Formula, Schema

PlaneOf = Callable[[Field, int], Floats]  # one plane of a variable, by column


class Heights(NamedTuple):
    """The positions of levels."""

    values: Floats  # (levels, columns)
    name: str
    units: str
    downward: bool  # whether larger values are drawn lower

    @property
    def label(self) -> str:
        """A label for an axis."""
        return f"{self.name} ({self.units})" if self.units not in ("", "1") else self.name


def _by_formula(field: Field, formula: Formula, columns: Indices, schema: Schema, plane_of: PlaneOf) -> Floats:
    """Return (levels, columns) in SI units. A term on another grid is taken from its nearest column."""
    terms = dict(formula.constants)
    for term, name in formula.fields.items():
        other = schema.by_name[name]
        nearest = columns
        if other.grid is not field.grid:
            other.grid.prepare(World())
            nearest = other.grid.nearest(*field.grid.coordinates(columns))
        planes = [plane_of(other, plane)[nearest] for plane in range(other.levels)]
        terms[term] = np.stack(planes, -1) * formula.scales.get(term, 1.0)
    found = np.broadcast_to(formula.evaluate(terms), (len(columns), field.levels)).T
    return np.nancumsum(found, 0) - found / 2 if formula.layered else found


def heights_of(field: Field, columns: Indices, schema: Schema, plane_of: PlaneOf) -> Heights:
    """Return the positions of a variable's levels in some of its columns."""
    vertical = field.vertical
    assert vertical
    values = np.broadcast_to(vertical.values[:, None].astype(float), (field.levels, len(columns)))
    quantity = vertical.quantity
    if vertical.formula:
        values, quantity = _by_formula(field, vertical.formula, columns, schema, plane_of), vertical.formula.quantity
    elif quantity:
        values = units.to_si(values, vertical.units)
    if quantity == "pressure" and vertical.submerged:
        return Heights(values / 1e4, "pressure", "dbar", True)
    if quantity == "pressure":
        return Heights(values / 100, "pressure", "hPa", True)
    if quantity == "length":
        return (
            Heights(np.abs(values), "depth", "m", True) if vertical.submerged else Heights(values, "height", "m", False)
        )
    return Heights(values, vertical.dimension, vertical.units, vertical.downward)
