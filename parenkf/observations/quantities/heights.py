"""How far stations lie above the model's ground, for `observations.height_slope`."""

import math

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.interpolation import Where
from parenkf.observations.quantities.derived import DerivedOperator
from parenkf.observations.quantities.needs import GROUND, can_derive
from parenkf.observations.quantities.view import Height
from parenkf.observations.sampling import Columns, Members, Samplers
from parenkf.observations.table import Level, Table
from parenkf.state.fields import Schema


def has_heights(table: Table, schema: Schema) -> bool:
    """Return whether the observations have elevations, and the members a ground."""
    return "elevation" in table.extra_columns and can_derive(schema, GROUND, True)


def require_heights(table: Table, schema: Schema) -> None:
    """Refuse observations and members that a slope cannot be used with."""
    if not has_heights(table, schema):
        raise InputError(
            "observations.height_slope needs a column `elevation`, and the model's surface_altitude; "
            "name them in observations.columns.elevation and ensemble.standard_names"
        )


class AboveTheGround:
    """The elevations of some observations, less the model's ground at their places."""

    def __init__(self, columns: Columns, table: Table, rows: Indices) -> None:
        """Collective. The table must have the column `elevation`, and the members the `GROUND`."""
        samplers = Samplers(columns, Where.of(table, rows, Level.SURFACE))
        self._ground = DerivedOperator(samplers, GROUND, Height.SURFACE, {}, math.inf)
        self._elevation = table.extra_columns["elevation"][rows]

    def of(self, members: Members) -> Floats:
        """Collective: return them in m, as (states, observations). They are 0 where either height is unknown."""
        return np.nan_to_num(self._elevation - self._ground.apply(members), posinf=0.0, neginf=0.0)
