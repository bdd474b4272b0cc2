"""Retrievals of a column through an averaging kernel a and a prior profile xᵃ (Rodgers 2000).

    H(x) = Σ w_k (xᵃ_k + a_k (x_k - xᵃ_k)) = offset + Σ c_k x_k

Readers leave the offset and the layers in two further columns, whose names no file's column can have.
"""

from typing import NamedTuple

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, suggestion
from parenkf.kernels.arrays.columns import column_sums, level_weights
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.observations.conversion import Conversion, Measured, conversion_for
from parenkf.observations.extra_columns import unpacked
from parenkf.observations.interpolation import Members
from parenkf.observations.sampling import Sampler
from parenkf.observations.table import Table
from parenkf.state.fields import Schema

LAYERS = "retrieval_layers"  # for each layer: its least and greatest pressure in Pa, which are one for a level, and c
OFFSET = "retrieval_offset"  # in the variable's units; NaN where a retrieval is incomplete
DRY_AIR = 28.9647  # g/mol


def retrieved_variable(kind: str, retrieval: tables.Retrieval, schema: Schema) -> Measured:
    """What a type of retrieval is compared with, if that has a column of pressures."""
    setting = f"observations.retrievals.{kind}.variable"
    name = retrieval.variable
    if name not in schema.by_name:
        raise InputError(f"{setting}: {name!r} is not in ensemble.variables; {suggestion(name, schema.by_name)}")
    field = schema.by_name[name]
    if not field.vertical or field.vertical.submerged or "pressure" not in field.vertical.quantities:
        raise InputError(f"{setting}: the levels of {name} give no air pressure; name what does in grid.vertical")
    if field.why_not_interpolated:
        raise InputError(f"{setting}: {name} cannot be observed, since {field.why_not_interpolated}")
    return Measured(name, field.units, field.attrs)


def conversion_of(kind: str, stated: str, variable: Measured, settings: tables.Observations) -> Conversion:
    """Return the conversion as `conversion_for` does.

    A retrieval's molar mass also takes a mole fraction to a ratio of masses.
    """
    retrieval = settings.retrievals.get(kind)
    if not (retrieval and retrieval.molar_mass):
        return conversion_for(kind, stated, variable)
    to_moles = conversion_for(kind, stated, Measured(f"{kind} before molar_mass", "mol mol-1", {}))
    return Conversion(to_moles.scale * retrieval.molar_mass / DRY_AIR * conversion_for(kind, "kg kg-1", variable).scale)


def require_layers(table: Table, kinds: frozenset[int]) -> None:
    """Refuse retrievals from a file that cannot give their kernels."""
    for kind in sorted(kinds):
        is_of_kind = table.kind.code == kind
        if is_of_kind.any() and (LAYERS not in table.extra_columns or np.isnan(_first(table)[is_of_kind]).any()):
            raise InputError(
                f"{table.kind.names[kind]} is in observations.retrievals, but some come without a kernel; "
                "give them in netCDF, as a variable of that name beside the kernel"
            )


def _first(table: Table) -> Floats:
    """The first layer's c, which a reader always sets."""
    return unpacked(table.extra_columns[LAYERS])[:, 2]


def is_incomplete(table: Table, kinds: frozenset[int]) -> Mask:
    """Return whether each observation is a retrieval that lacks some of its numbers."""
    if OFFSET not in table.extra_columns:
        return np.zeros(len(table), bool)
    return np.isin(table.kind.code, list(kinds)) & np.isnan(table.extra_columns[OFFSET])


class Retrieved(NamedTuple):
    """H for some retrievals of one variable. Their layers stay in the table until they are needed."""

    sampler: Sampler
    table: Table
    rows: Indices

    @property
    def is_affine(self) -> bool:
        """Whether H is affine, which it is unless the model's pressures depend on the state."""
        vertical = self.sampler.field.vertical
        return not (vertical and vertical.formula_for("pressure"))

    def apply(self, members: Members) -> Floats:
        """Collective: (states, observations)."""
        columns = self.table.extra_columns
        start, weight, request = self.sampler.by_column
        values = request.fetch(members)
        pressure = self.sampler.levels_as("pressure", members)
        if not len(self.rows):
            return np.empty((values.shape[2], 0))
        layers = unpacked(columns[LAYERS][self.rows])
        pressure = np.array(pressure[:, :1] if self.is_affine else pressure, float)
        sums = column_sums(values, start, request.index, weight, level_weights(pressure, layers))
        return sums + columns[OFFSET][self.rows]
