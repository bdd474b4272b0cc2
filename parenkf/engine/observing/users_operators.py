"""A user's operator on a distributed ensemble.

It is promised one member, and all the observations of its type. So a few ranks call it, each for a member, and every
rank answers what it asks, for its own observations or columns.
"""

import functools

import numpy as np

from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.ensemble import Derived
from parenkf.engine.decomposition.remote_values import SomeStates, Values, columns_of
from parenkf.engine.decomposition.transpose import Transpose
from parenkf.engine.observing.prior_inflation import Inflated
from parenkf.engine.observing.row_owners import RowOwners, common_chunks
from parenkf.engine.reading.schedule import schedule_of, slab_values
from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Array, Floats, Indices, Mask
from parenkf.observations.extra_columns import for_a_user
from parenkf.observations.interpolation import Where
from parenkf.observations.operators import OUTSIDE, Question, Sample, call_operator
from parenkf.observations.sampling import Sampler, sampler_for
from parenkf.observations.screening import Screened
from parenkf.observations.table import Level, plain
from parenkf.parallel.sharing import join
from parenkf.parallel.world import runs_by_rank
from parenkf.state.fields import Field
from parenkf.state.slabs import MemberSlab, cut_in_flat_order

SMALL_JOB = 1 << 21  # values, of a member or of all observations' profiles; beyond it one rank a node calls
_VALUES_AT_ONCE = 1 << 19

Callers = dict[int, int]  # the state that each calling rank has


class UsersOperator:
    """A user's function, for the observations of one type and kind of level. Every method is collective."""

    is_affine = False
    reads_fixed_values = False
    stencil = None

    def __init__(
        self,
        domain: Domain,
        screened: Screened,
        table_rows: Indices,
        owners: RowOwners,
        own: Indices,
        kind: int,
        level: Level,
    ) -> None:
        """Gather what the callers need.

        `own` are positions among this rank's observations, and `table_rows` the table's row for each number.
        """
        self.domain = domain
        self.world = domain.world
        self.table = screened.table
        self.level = level
        self.kind = screened.table.kind.names[kind]
        self.function = screened.sources.functions[kind]
        self.own = own[np.argsort(owners.mine[own])]
        self._table_rows = table_rows
        self._own_rows = table_rows[owners.mine[self.own]]
        self._counts = np.array(self.world.gather(len(own)))
        self._numbers = join(self.world, owners.mine[self.own])  # by rank, and rising on each
        deepest = max(field.planes for field in domain.schema.by_name.values())
        is_small = max(domain.schema.full_size, len(self._numbers) * deepest) <= SMALL_JOB
        self._callers = np.flatnonzero(self.world.gather(is_small or self.world.node.is_root)).tolist()
        self._chunk = _VALUES_AT_ONCE // (deepest * len(self._callers))
        self._samplers: dict[str, list[Sampler]] = {}

    @functools.cached_property
    def _in_order(self) -> Indices:
        """The order in which an operator sees the observations that are gathered rank after rank."""
        return np.argsort(self._numbers)

    def _samplers_for(self, field: Field) -> list[Sampler]:
        if field.name not in self._samplers:
            self._samplers[field.name] = [
                sampler_for(columns_of(self.domain), field, Where.of(self.table, table_rows, self.level))
                for table_rows in common_chunks(self.world, self._own_rows, self._chunk)
            ]
        return self._samplers[field.name]

    def _whole_variable(self, values: Values, field: Field, asking: Callers) -> Floats | None:
        if isinstance(values, Inflated):
            values = values.of_variable(field.name)
        if not isinstance(values, Derived):
            raise InputError(
                f"the operator for {self.kind} reads at.state, which the states of [covariance] and of "
                "localization.vertical_modes cannot give; use at(...) or at.profile(...)"
            )
        slabs = cut_in_flat_order(field, slab_values(self.world, values.dtype))
        queues = {rank: [MemberSlab(range(state, state + 1), slab) for slab in slabs] for rank, state in asking.items()}
        whole = np.empty(field.flat_shape, values.dtype) if self.world.rank in asking else None
        transpose = Transpose(self.domain, self.domain.whole)
        for assignment in schedule_of(queues):
            found = transpose.from_owners(assignment, [values])
            if whole is not None:
                box = assignment[self.world.rank].slab.box
                whole[box] = found.reshape(whole[box].shape)
        return None if whole is None else whole.transpose(np.argsort(field.axes))

    def _interpolated(self, values: Values, question: Question, asking: Callers, outside: dict[int, Mask]) -> Floats:
        field = self.domain.schema.by_name[question.variable]
        states = range(min(asking.values()), max(asking.values()) + 1)
        shape = (field.layers * field.levels,) if question.what == "profile" else ()
        own = np.empty((len(states), len(self.own), *shape))
        beyond = np.empty((len(states), len(self.own)), bool)
        first = 0
        for sampler in self._samplers_for(field):
            part = slice(first, first + len(sampler.outside))
            members = SomeStates(values, states)
            own[:, part], beyond[:, part] = (sampler.profiles(members), sampler.outside) if shape else sampler(members)
            first = part.stop
        for state in asking.values():
            outside[state] |= beyond[state - states.start]
        here = self.world.rank in asking
        gathered = np.empty((len(self._numbers) * here, *shape))
        outgoing = {rank: own[state - states.start] for rank, state in asking.items() if len(self.own)}
        self.world.exchange(outgoing, runs_by_rank(gathered, self._counts * here))
        return gathered[self._in_order] if here else gathered

    def _answer(
        self, values: Values, callers: Callers, outside: dict[int, Mask], mine: Question | None
    ) -> Floats | None:
        """Run one round of questions.

        Return this rank's answer; an empty one if it has not asked; or None if no rank has.
        """
        questions = self.world.gather(mine)
        answer = None
        for question in dict.fromkeys(filter(None, questions)):
            asking = {rank: callers[rank] for rank, theirs in enumerate(questions) if theirs == question}
            if question.what == "whole":
                found = self._whole_variable(values, self.domain.schema.by_name[question.variable], asking)
            else:
                found = self._interpolated(values, question, asking, outside)
            answer = found if question == mine else np.empty(0) if answer is None else answer
        return answer

    def _column(self, table_rows: Indices, name: str) -> Array:
        if plain(name) not in self.table.extra_columns:
            raise InputError(
                f"the operator for {self.kind} reads the column {name!r}, which no observation file has; "
                f"{suggestion(plain(name), self.table.extra_columns)}"
            )
        return for_a_user(self.table.extra_columns[plain(name)][table_rows])

    def _call(self, values: Values, callers: Callers) -> Floats:
        """Call the function once on each caller, and return (states, this rank's observations)."""
        outside = {state: np.zeros(len(self.own), bool) for state in callers.values()}
        result = np.empty(0)
        common_faults = list[InputError]()

        def ask(question: Question | None) -> Floats | None:
            if common_faults:  # every rank has met it, so none answers any more, even if the operator goes on
                raise common_faults[0]
            try:
                return self._answer(values, callers, outside, question)
            except InputError as fault:
                common_faults.append(fault)
                raise

        with self.world.together():
            try:
                if self.world.rank in callers:
                    table_rows = self._table_rows[self._numbers[self._in_order]]
                    where = Where.of(self.table, table_rows, self.level)
                    extra_columns = functools.partial(self._column, table_rows)
                    sample = Sample(self.domain.schema.by_name, where, ask, extra_columns)  # type: ignore[arg-type]
                    result = np.empty(len(self._numbers))
                    result[self._in_order] = call_operator(self.kind, self.function, sample)
            finally:
                while ask(None) is not None:
                    pass
        own = np.empty((len(callers), len(self.own)))
        outgoing = runs_by_rank(result, self._counts * (self.world.rank in callers))
        self.world.exchange(outgoing, dict(zip(callers, own, strict=True)) if len(self.own) else {})
        return np.where(np.array(list(outside.values())) & np.isnan(own), OUTSIDE, own)

    def apply(self, values: Values, states: range) -> Floats:
        """Return H(x), as (states, this rank's observations)."""
        schedule = (
            dict(zip(self._callers, states[k:], strict=False)) for k in range(0, len(states), len(self._callers))
        )
        return np.concatenate([self._call(values, callers) for callers in schedule])
