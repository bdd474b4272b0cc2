"""The forecast groups' work: each advances a few whole members at a time."""

from collections.abc import Collection, Iterator

import numpy as np

from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.transpose import Transpose
from parenkf.engine.reading.schedule import schedule_of, slab_values
from parenkf.errors import RunError, warn
from parenkf.kernels.arrays.packing import move_slab
from parenkf.kernels.arrays.sums import digest_of, is_finite
from parenkf.numerics.arrays import Buffer, Floats
from parenkf.state.slabs import MemberSlab, cut_in_flat_order, member_slabs_of
from parenkf.storage.flat import FlatFile, Store, WholeMembers
from parenkf.storage.scratch import Scratch
from parenkf.workflows.forecasting.experiment import Experiment

ROUND_BYTES = 8 << 20  # of whole members that a group has at once, unless one member is larger

_DIGESTED_AT_ONCE = 1 << 18  # values of each member

Round = dict[int, range]  # the consecutive states that each group's first rank has


def states_in(round_: Round) -> range:
    """Return the states that all groups forecast in a round."""
    return range(min(states.start for states in round_.values()), max(states.stop for states in round_.values()))


class Forecaster:
    """The driver that takes a model of any kind through a cycle, and adds its noise."""

    def __init__(self, experiment: Experiment, dtype: np.dtype) -> None:
        self.experiment = experiment
        self.dtype = dtype
        self._member_bytes = experiment.schema.full_size * dtype.itemsize
        self._room = Buffer()
        self._has_warned_of_times = False

    def rounds(self, states: range) -> list[Round]:
        """The states assigned to the groups, as many at a time as fit."""
        leaders = self.experiment.leaders
        at_once = max(ROUND_BYTES // self._member_bytes, self.experiment.config.model.batch or 1)
        count = -(-len(states) // (len(leaders) * at_once))
        step = -(-len(states) // (count * len(leaders))) * len(leaders)
        rounds = []
        for some in (states[first : first + step] for first in range(0, len(states), step)):
            groups = min(len(leaders), len(some))
            shares = (some[k * len(some) // groups : (k + 1) * len(some) // groups] for k in range(groups))
            rounds.append({leaders[k * len(leaders) // groups]: share for k, share in enumerate(shares)})
        return rounds

    def members_in(self, round_: Round) -> range:
        """Return the members that this rank's group forecasts in a round."""
        return round_.get(self.experiment.world.rank - self.experiment.group.rank, range(0))

    def room(self, members: range) -> Store:
        """Collective: make room for some members. Large ones wait on the disk, unless the model runs in memory."""
        experiment = self.experiment
        size = self.experiment.schema.full_size
        count = 0 if experiment.program and not experiment.group.is_root else len(members)
        with experiment.world.together():
            if experiment.program and count and self._member_bytes > ROUND_BYTES:
                return FlatFile.create(
                    Scratch(experiment.config).file(count * self._member_bytes), count, size, self.dtype
                )
            return WholeMembers(self._room.room((count, size), self.dtype))

    def generators(self, store: Store, members: range, cycle: int) -> list[np.random.Generator]:
        """Return the generator of each member's noise in a cycle.

        A member that starts from another state gets other noise.
        """
        experiment = self.experiment
        fields = [field for field in experiment.schema.fields if field.stored]
        digests = [0] * len(members)
        for slab in (slab for field in fields for slab in cut_in_flat_order(field, _DIGESTED_AT_ONCE)):
            values = np.empty((len(members), *slab.shape), self.dtype)
            store.read(MemberSlab(range(len(members)), slab), values)
            digests = [digest + digest_of(of_member) for digest, of_member in zip(digests, values, strict=True)]
        return [experiment.noise_generator(cycle, *member) for member in zip(members, digests, strict=True)]

    def _step_in_memory(self, vectors: Floats, members: range, start: float, end: float) -> None:
        experiment = self.experiment
        assert experiment.stepper
        experiment.group.broadcast_into(vectors)
        analysed = vectors[:, : experiment.schema.size]
        land = False if is_finite(vectors) else np.isnan(analysed)
        experiment.stepper.advance(vectors, members, start, end)
        if land is not False:  # a model may write what it likes there
            analysed[land] = np.nan
        if not experiment.group.is_root or (land is False and is_finite(vectors)):
            return
        sound = np.isfinite(analysed) | land
        if not sound.all():
            member, element = np.argwhere(~sound)[0]
            name = next(field.name for field in experiment.schema.fields if element < field.in_vector.stop)
            state = members[member]
            raise RunError(
                f"the forecast of {experiment.name_of(state)} has NaN or infinity in {name}"
                f"{experiment.stepper.log_of(state)}"
            )

    def _warn_of_wrong_times(self) -> None:
        """Collective. A run is told once, of its first member that is wrong."""
        program = self.experiment.program
        if self._has_warned_of_times:
            return
        gathered = self.experiment.world.gather(program.wrong_times if program else {})
        wrong = {state: message for theirs in gathered for state, message in theirs.items()}
        if wrong:
            warn(wrong[min(wrong)])
            self._has_warned_of_times = True

    def run(self, store: Store, members: range, cycle: int, pauses: Collection[int] = ()) -> Iterator[int]:
        """Collective: take the `members` that a group's rank 0 has in `store` through a cycle.

        It yields at the end of each of the slots `pauses`, but not at the end of the cycle.
        """
        experiment = self.experiment
        timeline = self.experiment.timeline
        reached = 0
        leading = experiment.group.is_root and len(members) > 0
        noise = experiment.noise if leading else None
        generators = self.generators(store, members, cycle) if noise else []
        if experiment.program:
            experiment.program.begin(cycle, timeline.at(cycle - 1), timeline.cycle_length)
        pauses = pauses if timeline.may_pause else ()
        for slot in sorted({*pauses, *timeline.stops, *(timeline.noisy if experiment.noise else ())}):
            period = timeline.at(cycle - 1, reached), timeline.at(cycle - 1, slot)
            with experiment.world.together():
                if slot and leading and experiment.program:
                    experiment.program.advance(store, members, *period)
                elif slot and len(members) and experiment.stepper:
                    assert isinstance(store, WholeMembers)
                    self._step_in_memory(store.vectors, members, *period)
                if slot and noise:
                    noise.add(store, generators, timeline.length / len(timeline.noisy))
            if experiment.config.model.command:
                self._warn_of_wrong_times()
            if slot in pauses and slot < timeline.slots:
                yield slot
            reached = slot


class MemberTransfer:
    """Between the ensemble and the stores of one round's groups, in slabs. Every method is collective."""

    def __init__(self, ensemble: Ensemble, round_: Round, transpose: Transpose) -> None:
        self.ensemble = ensemble
        self.round = round_
        self.world = ensemble.world
        self._transpose = transpose
        size = slab_values(self.world, ensemble.dtype)
        slabs = [slab for field in ensemble.domain.schema.by_name.values() for slab in cut_in_flat_order(field, size)]
        self._schedule = schedule_of(
            {leader: member_slabs_of(states, slabs, size) for leader, states in round_.items()}
        )
        self._first = round_.get(self.world.rank, range(0)).start
        # One rank whose members are one slab each has nothing to send, and can move them where they lie.
        self._direct = None
        if self.world.size == 1 and len(self._schedule) == 1 and len(slabs) == 1 and not ensemble.on_disk:
            self._direct = ensemble.domain.slab_index(slabs[0], ensemble.band, entire=True)[0], slabs[0].shape

    def _moved_directly(self, store: Store, to_owners: bool) -> bool:
        if not (self._direct and isinstance(store, WholeMembers)):
            return False
        slab_index, shape = self._direct
        if not to_owners:
            store.vectors.fill(np.nan)
        stored = self.ensemble.values[self._first :]
        move_slab(self.ensemble.domain.packing, slab_index, stored, 0, store.vectors.reshape(-1, *shape), to_owners)
        return True

    def to_groups(self, store: Store) -> None:
        """Bring whole members to the first rank of each group."""
        if self._moved_directly(store, False):
            return
        members = [Stored(self.ensemble, self.ensemble.values)]
        for assignment in self._schedule:
            values = self._transpose.from_owners(assignment, members)
            with self.world.together():
                member_slab = assignment.get(self.world.rank)
                if member_slab:
                    store.write(member_slab.counted_from(self._first), values)

    def to_owners(self, store: Store) -> None:
        """Take them back to the owners of their columns."""
        if self._moved_directly(store, True):
            return
        for assignment in self._schedule:
            member_slab = assignment.get(self.world.rank)
            values = self._transpose.room(member_slab, self.ensemble.dtype)
            with self.world.together():
                if member_slab:
                    store.read(member_slab.counted_from(self._first), values)
            self.ensemble.store(self._transpose.to_owners(assignment, values), self.ensemble.values)
