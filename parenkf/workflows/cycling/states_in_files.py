"""The states of a strided run with a program. They lie in flat files, and are never transposed.

A forecast group reads its members from the last checkpoint, and leaves their forecasts in new files. The analysis
updates those in place, stack by stack. They then become the next checkpoint.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from parenkf.diagnostics.timing import Progress, Stopwatch
from parenkf.engine.assimilation import Assimilation
from parenkf.engine.decomposition.remote_values import Values
from parenkf.engine.decomposition.stacks import Stack
from parenkf.engine.engine import Engine
from parenkf.engine.in_slabs import SlabRead, SlabUpdate
from parenkf.engine.observing.observed_values import ObservedValues
from parenkf.engine.observing.plan import Plan
from parenkf.engine.reading.land_mask import present_in
from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.reading.schedule import reading_schedule, slab_values, take_scheduled
from parenkf.errors import InputError
from parenkf.kernels.arrays.inflation import moments
from parenkf.numerics.arrays import Floats
from parenkf.state.fields import Field
from parenkf.state.slabs import MemberSlab, Slab, cut, cut_in_flat_order, member_slabs_of
from parenkf.storage.flat import Store, copy_slabs
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.slab_states import SlabStates, computed_from
from parenkf.storage.sources import PlainSource, Source
from parenkf.storage.state_files import StateFiles
from parenkf.workflows.cycling.states import States, UpdateScores, Wanted
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.forecasting.forecaster import states_in


def _slab_of(states: SlabStates, slab: Slab) -> Floats:
    values = np.empty((len(states), *slab.shape), states.dtype)
    states.read(MemberSlab(range(len(states)), slab), values)
    return values


class _OnlyRead:
    """The `StackFiles` of members that are not changed."""

    passes_on = False

    def __init__(self, members: SlabStates) -> None:
        self.members = members

    def read(self, slab: Slab, out: Floats) -> SlabRead:
        self.members.read(MemberSlab(range(len(out)), slab), out)
        return SlabRead(np.full(len(out), np.nan, out.dtype), ~np.isnan(out[0]))

    def write(self, slab: Slab, values: Floats) -> None:
        """Write nothing."""

    def pass_on(self, stacks: Mapping[int, Stack], values: Sequence[Floats]) -> None:
        """Send nothing."""


class _UpdatedInPlace(_OnlyRead):
    """The `StackFiles` of an analysis. Each slab is scored as it comes in, and as it goes out."""

    def __init__(self, states: "StatesInFiles", wanted: Wanted) -> None:
        """Collective."""
        super().__init__(states.values[: states.ensemble.members])
        assert isinstance(wanted.time_sums, StateFiles)
        self._truth = states.values[states.truth]
        self._wanted = wanted
        self._time_sums = wanted.time_sums
        self._earlier_sums = wanted.time_sums.renew()
        self.prior, self.posterior = wanted.scores.new_sums(), wanted.scores.new_sums()

    def read(self, slab: Slab, out: Floats) -> SlabRead:
        found = super().read(slab, out)
        self._wanted.scores.add_slab(self.prior, slab, out, _slab_of(self._truth, slab), None)
        return found

    def write(self, slab: Slab, values: Floats) -> None:
        members = values[: len(self.members)]
        self.members.write(MemberSlab(range(len(members)), slab), members)
        sums = _slab_of(self._earlier_sums, slab)
        np.copyto(sums, np.nan, where=np.isnan(members[0]))
        added_to = sums if self._wanted.adds_to_time_sums else None
        self._wanted.scores.add_slab(self.posterior, slab, members, _slab_of(self._truth, slab), added_to)
        self._time_sums.write(MemberSlab(range(len(sums)), slab), sums)


class StatesInFiles(States):
    """The `States` of an engine whose ensemble is an `EnsembleInFiles`."""

    values: StateFiles

    def __init__(self, experiment: Experiment, engine: Engine, folder: OutputFolder) -> None:
        super().__init__(experiment, engine)
        self.world = experiment.world
        self._folder = folder
        self.values = self._new_files(experiment.moving.stop, self.ensemble.dtype)
        self._analysis: SlabStates = self.values  # from which the forecast in hand starts
        self._copy: StateFiles | None = None
        self._plan: Plan | None = None
        self._read_observed: Callable[[range, Stopwatch | None], None] | None = None
        self._unseen: set[int] = set()  # the states that have changed since H read them

    def _new_files(self, count: int, dtype: np.dtype) -> StateFiles:
        return StateFiles(self.world, self._folder, count, self.experiment.schema.full_size, dtype)

    def _copy_states(self, source: SlabStates, target: SlabStates) -> None:
        """Not collective."""
        size = slab_values(self.world, target.dtype)
        slabs = [slab for field in self.experiment.schema.by_name.values() for slab in cut_in_flat_order(field, size)]
        copy_slabs(member_slabs_of(range(len(target)), slabs, size), source.read, target.write, target.dtype)

    def _take_in(
        self,
        source: Source,
        states: range,
        target: SlabStates,
        prepare: Callable[[MemberSlab, Floats], None] = lambda member_slab, values: None,
        clock: Stopwatch | None = None,
    ) -> None:
        def take(member_slab: MemberSlab, values: Floats) -> None:
            prepare(member_slab, values)
            target.write(member_slab, values)

        schedule = reading_schedule(self.world, source, states, target.dtype)
        take_scheduled(self.world, source, schedule, target.dtype, take, clock)

    def start(self, progress: Progress) -> int:
        experiment = self.experiment
        schema = experiment.schema
        source, truth = experiment.first_members(), experiment.first_truth()
        counts = zip(schema.by_name.values(), self.engine.domain.counts, strict=True)
        with_land = {field.name for field, count in counts if schema.leaves_out_land(field, count)}
        inspection = Inspection(self.world, source, range(len(source)))

        def leave_out_land(member_slab: MemberSlab, values: Floats) -> None:
            if member_slab.slab.field.name in with_land:
                np.copyto(values, np.nan, where=np.isnan(_slab_of(self.values[:1], member_slab.slab)))

        def of_first_member(member_slab: MemberSlab, values: Floats) -> None:
            inspection.note(member_slab, values)
            if member_slab.slab.field.name in with_land:
                values[~present_in(member_slab, values)] = np.nan

        def of_other_members(member_slab: MemberSlab, values: Floats) -> None:
            inspection.note(member_slab, values)
            leave_out_land(member_slab, values)

        def of_truth(member_slab: MemberSlab, values: Floats) -> None:
            is_lacking = np.isnan(values) & ~np.isnan(_slab_of(self.values[:1], member_slab.slab))
            if truth and member_slab.slab.field in schema.fields and is_lacking.any():
                raise InputError(f"{truth.label(0)} lacks values that the members have")
            leave_out_land(member_slab, values)

        self._take_in(source, range(1), self.values, of_first_member)
        self._take_in(source, range(1, len(source)), self.values, of_other_members, Stopwatch(progress))
        if experiment.config.ensemble.logarithms:  # a pass with no update refuses values that have none
            SlabUpdate(self.engine, None).run(_OnlyRead(self.values[: len(source)]))
        partly_missing = inspection.conclude()
        if truth:
            self._take_in(truth, range(1), self.values[self.truth], of_truth)
        return partly_missing

    def new_time_sums(self, count: int) -> StateFiles:
        return self._new_files(count, np.dtype(float))

    def begin_forecast(self) -> None:
        if self._copy is not None:
            self._copy.discard()
        self._analysis = self.values.renew()
        self._unseen.update(self.experiment.moving)

    def to_groups(self, turn: int) -> Store:
        members = self.forecaster.members_in(self.rounds[turn])
        part = slice(members.start, members.stop)
        with self.world.together():
            if self.experiment.group.is_root:
                self._copy_states(self._analysis[part], self.values[part])
        return self.values[part]

    def from_groups(self, turn: int, store: Store) -> None:
        self._unseen.update(states_in(self.rounds[turn]))

    def load(self, source: Source, state: int) -> None:
        self._take_in(source, range(1), self.values[state:])

    def seen_by(self, plan: Plan, states: range) -> Values:
        engine = self.engine
        if plan is not self._plan:
            schema = self.experiment.schema
            source = PlainSource(self.world, schema, self.values, len(self.values), schema.by_name.values(), "")
            self._read_observed = None
            engine.observed_values = ObservedValues(engine.domain, plan.network)
            self._read_observed = engine.observed_values.reader_of(source, self.values.dtype)
            self._plan = plan
            self._unseen.update(range(len(self.values)))
        assert self._read_observed and engine.observed_values is not None
        if self._unseen.intersection(states):
            self._read_observed(states, None)
            self._unseen.difference_update(states)
        return engine.observed_values

    def update(self, assimilation: Assimilation, past: Iterable[Floats], wanted: Wanted) -> UpdateScores:
        """Update the members. The values that H reads follow them."""
        files = _UpdatedInPlace(self, wanted)
        update = SlabUpdate(self.engine, assimilation.stride())
        update.run(files)
        self.engine.clock.enter("diagnose")
        largest = update.largest.by_variable(self.world) if wanted.largest_increments else {}
        return UpdateScores(wanted.scores.means(files.prior), wanted.scores.means(files.posterior), largest)

    def copy(self) -> StateFiles:
        self._copy = self._new_files(len(self.values), self.values.dtype)
        part = self.world.part_of(len(self.values))
        with self.world.together():
            self._copy_states(self.values[part], self._copy[part])
        return self._copy

    def moments(self) -> SlabStates:
        return computed_from([self.values[: self.ensemble.members]], moments, 2, self.ensemble.dtype)

    def scalars(self, fields: Sequence[Field]) -> Floats:
        members = self.values[: self.ensemble.members]
        found = self.world.from_root(lambda: [_slab_of(members, cut(field, 1)[0]) for field in fields])
        return np.reshape(found, (len(fields), len(members)))
