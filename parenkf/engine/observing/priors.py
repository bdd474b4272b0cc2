"""The rows H·x, each with the rank that owns its observation."""

import copy
from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.remote_values import SomeStates, Values
from parenkf.engine.observing.plan import Plan
from parenkf.kernels.arrays.inflation import member_mean
from parenkf.kernels.arrays.rows import centre_rows, put_rows, row_moments
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.screening import Screened
from parenkf.parallel.sharing import collect


class RowStore:
    """Rows of H(x).

    `store[index[i]]` holds the members of this rank's row i, and the rest is room for other ranks' rows.
    """

    def __init__(self, index: Indices, count: int, members: int, dtype: np.dtype) -> None:
        self.index = index
        self.store = np.zeros((count, members), dtype)

    def put(self, own: Indices, states: range, values: Floats) -> None:
        """Store `values` (states, own) in some of this rank's rows. States beyond the members are dropped."""
        members = values[: max(self.store.shape[1] - states.start, 0)]
        put_rows(
            self.store,
            self.index,
            own.astype(np.int32, copy=False),
            states.start,
            np.ascontiguousarray(members.T, float),
        )

    def by_member(self) -> Floats:
        """A copy of this rank's own rows, as (members, rows)."""
        return np.ascontiguousarray(self.store[self.index].T)

    def moments(self) -> Floats:
        """The mean and the spread, as (2, this rank's rows)."""
        return row_moments(self.store, self.index).T

    def centre(self, mean: Floats, factor: Floats | float) -> None:
        """Take each row's `mean` from it, and multiply the rest by its `factor`. A row with no mean becomes 0."""
        centre_rows(self.store, self.index, np.ascontiguousarray(mean), np.full(len(mean), factor, float))


class StaticRows(NamedTuple):
    """H of some static states: their deviations, and the moments of this rank's rows."""

    rows: RowStore
    stencil_points: RowStore
    mean: Floats
    spread: Floats


class Priors:
    """H·x for the observations that this rank owns, laid out for the sweep of a `plan`, which works in place."""

    def __init__(self, plan: Plan, members: int, dtype: np.dtype, extra_states: int = 0) -> None:
        self.plan = plan
        self.network = network = plan.network
        self.members = members
        self.rows = self.stencil_points = RowStore(plan.own_kept_rows, len(plan.kept) * plan.width, members, dtype)
        if network.stencils:
            count = len(network.stencil_points.mine)
            self.stencil_points = RowStore(np.arange(count, dtype=np.int32), count, members, dtype)
        self.beyond = np.empty((extra_states, len(self.rows.index)))  # H(x) of a background and a truth
        self.value: Floats | None = None  # simulated or time-shifted values, or else None
        self.bias: Floats | None = None  # of this rank's observations, which H adds for every state but a twin's truth
        self.drift: Floats | None = None  # (members, own): H(x) at its own time, less H(x) at the analysis's
        self.values_seen: Values | None = None  # the members whose rows these are, before the `factor`
        self.modulated: RowStore | None = None  # H of the modulated deviations, mode after mode
        self.static: list[StaticRows] = []  # for each kind of static states
        # The inflation that the rows, and the stencils' points, still need to be those of the inflated members.
        self.factor: Floats | float = 1.0
        self.stencil_factor: Floats | float = 1.0
        self.stencil_means: Floats | None = None  # (all stencil points, 2): of f(x) and of x, under a transform
        self.members_as_read: Floats | None = None  # (own, members), for the filter that ranks them

    def put(self, own: Indices, states: range, hx: Floats) -> None:
        """Keep H(x), as (states, own), of some of this rank's observations."""
        self.rows.put(own, states, hx if self.bias is None else hx + self.bias[own])
        for state in range(max(states.start, self.members), states.stop):
            self.beyond[state - self.members, own] = hx[state - states.start]

    def observe(self, values: Values, states: range, slot: int | None = None) -> None:
        """Collective: apply H to some states of `values`; with a `slot`, only for the observations of that time."""
        for found in self.network.operator.apply(values, states, slot):
            self.put(*found)

    def read_stencils(self, values: Values) -> None:
        """Collective: read the transformed members at the points of the stencils, for recomputed priors."""
        for own, request in self.network.stencil_requests:
            found = request.fetch(SomeStates(values, range(self.members)))
            kind = np.full(len(own), self.network.domain.schema.numbers[request.field.name])
            z = self.plan.scheme.transforms.forward(found[request.index, 0].T, kind, strict=False)
            self.stencil_points.put(own, range(self.members), z)

    def copy(self, plan: Plan | None = None) -> "Priors":
        """A copy that a sweep may overwrite, laid out for the same plan or for another."""
        plan = plan or self.plan
        room = Priors(plan, self.members, np.result_type(self.rows.store.dtype, plan.scheme.solver.row_dtype))
        for target, source in {room.rows: self.rows, room.stencil_points: self.stencil_points}.items():
            if plan is self.plan:
                target.store[:] = source.store
            else:
                target.store[target.index] = source.store[source.index]
        other = copy.copy(self)
        other.plan, other.rows, other.stencil_points = plan, room.rows, room.stencil_points
        return other

    def beside(self, screened: Screened) -> "Priors":
        """Return these rows for a trial in which the same candidates have other statuses or errors."""
        other = copy.copy(self)
        other.network = copy.copy(self.network)
        other.network.screened = screened
        return other

    def factors_of(self, setting: float | dict[str, float]) -> tuple[Floats | float, Floats | float]:
        """A setting of inflation, for the variable of each of this rank's rows, and of each of its stencil points."""
        if not isinstance(setting, dict):
            return setting, setting
        schema = self.network.domain.schema
        rows, points = (
            owners.places_of(owners.mine).kind for owners in (self.plan.observations, self.plan.stencil_points)
        )
        return schema.by_variable(setting, rows, 1.0), schema.by_variable(setting, points, 1.0)

    def centre(self) -> tuple[Floats, Floats]:
        """Collective: leave only the inflated deviations. Returns each row's mean and inflated spread."""
        mean, spread = self.rows.moments()
        if self.plan.scheme.solver.method.probits:
            as_read = np.nan_to_num(self.rows.store[self.rows.index], posinf=0.0, neginf=0.0)
            deviations = as_read - np.nan_to_num(mean, posinf=0.0, neginf=0.0)[:, None]
            self.members_as_read = as_read + np.reshape(self.factor - 1, (-1, 1)) * deviations
        self.rows.centre(mean, self.factor)
        if self.stencil_points is not self.rows:
            self._centre_stencils()
        return mean, spread * self.factor

    def _centre_stencils(self) -> None:
        mean = self.stencil_points.moments()[0]
        self.stencil_points.centre(mean, self.stencil_factor)
        if self.plan.transforms_stencils:
            owners = self.plan.stencil_points
            mean = np.nan_to_num(mean)
            x = self.plan.scheme.transforms.inverse(
                mean + self.stencil_points.by_member(), owners.places_of(owners.mine).kind
            )
            means = np.column_stack([mean, member_mean(np.ascontiguousarray(x))])
            self.stencil_means = collect(self.network.world, len(owners.owner), owners.mine, means)

    def in_own_units(self, numbers: Indices, points: Floats) -> Floats:
        """Return some stencil points (points, members) in the variables' own units, measured from the prior's mean."""
        if self.stencil_means is None:
            return points
        kind = self.plan.stencil_points.places_of(numbers).kind
        of_z, of_x = self.stencil_means[numbers].T
        return (self.plan.scheme.transforms.inverse(of_z + points.T, kind) - of_x).T
