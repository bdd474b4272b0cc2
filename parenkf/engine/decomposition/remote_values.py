"""Fetching the few values of the state that a rank needs from the ranks that own their columns."""

import functools
from typing import NamedTuple, Protocol

import numpy as np

from parenkf.engine.decomposition.domain import Domain
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.interpolation import Columns, Members
from parenkf.state.fields import Field


class Values(Protocol):
    """States of values on this rank's domain."""

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """Return the values of some `states`, in the shape that `Members.at` gives."""


class SomeStates(NamedTuple):
    """The `Members` that an interpolation is applied to."""

    values: Values
    states: range

    def at(self, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """Return the values of these states, in the shape that `Members.at` gives."""
        return self.values.at(self.states, plane, local_column, repeats)


class ValueRequest:
    """Made once, and fetched for any members. `plane` and `local_column` are what the others want of this rank."""

    def __init__(self, domain: Domain, field: Field, elements: Indices, repeats: int) -> None:
        """Collective: plan the fetch.

        `elements` count within the variable, and each is wanted on `repeats` consecutive planes.
        """
        self.world = domain.world
        self.field = field
        self.repeats = repeats
        schema = domain.schema
        distinct, inverse = np.unique(elements, return_inverse=True)
        owner = domain.owner[schema.columns_of(field)][distinct % field.grid.size]
        by_owner = np.argsort(owner, kind="stable")
        place = np.empty(len(distinct), np.int32)
        place[by_owner] = np.arange(len(distinct))
        self.index: Indices = place[inverse]
        counts = np.bincount(owner + 1, minlength=self.world.size + 1)
        self._on_land = int(counts[0])
        self._asked_of = counts[1:]
        self._asked_by = self.world.trade_counts(self._asked_of)
        wanted = self.world.trade_rows(distinct[by_owner[self._on_land :]], self._asked_of, self._asked_by)
        plane, column = np.divmod(wanted, field.grid.size)
        own = domain.own[schema.grid_number(field)]
        self.plane = (plane + schema.first_plane[schema.numbers[field.name]]).astype(np.int32)
        self.local_column = own.local_column[np.searchsorted(own.rising, column.astype(np.int32))]

    def fetch(self, members: Members) -> Floats:
        """Collective: get the values from their owners, as (values, repeats, states)."""
        found = members.at(self.plane, self.local_column, self.repeats)
        found = np.ascontiguousarray(found.T).reshape(len(self.local_column), self.repeats, len(found))
        received = self.world.trade_rows(found, self._asked_by, self._asked_of)
        if not self._on_land:
            return received
        return np.concatenate([np.full((self._on_land, *found.shape[1:]), np.nan, found.dtype), received])


def columns_of(domain: Domain) -> Columns:
    """Return the part of a domain that interpolation needs."""
    return Columns(domain.world, domain.schema, domain.wet, functools.partial(ValueRequest, domain))
