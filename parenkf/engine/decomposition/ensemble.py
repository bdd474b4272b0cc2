"""A rank's part of every member, and what is derived from it."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.domain import Band, Domain, Span
from parenkf.engine.decomposition.transpose import LocalSlab, Transpose
from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.reading.schedule import read_scheduled, reading_schedule
from parenkf.kernels.arrays.inflation import mean_of_slice, member_mean, moments_of_slice
from parenkf.kernels.arrays.packing import list_slab, move_slab, positions_of, take_positions
from parenkf.kernels.arrays.sums import digest_of
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.numerics.randomness import DIGESTS
from parenkf.state.fields import Field
from parenkf.state.slabs import Assignment, Slab
from parenkf.storage.scratch import Scratch
from parenkf.storage.slab_states import Compute, SlabStates, StateArray, computed_from
from parenkf.storage.sources import Source

_AT_ONCE = 1 << 20  # values, with all members counted, of a pass that makes copies
# Beside so few, statistics of so many bytes a state wait on the disk
FEW_MEMBERS = 16
LARGE_STATE = 8 << 20


class Ensemble:
    """A rank's part of all the members.

    `values` is (states, the elements of `band`). The members come first; a background or a truth may follow.

    `on_disk`, they stay in a scratch file, of which only the part in use is in memory (Evensen, section 5.2).
    With `bands`, there is room for one of them, and `enter` moves on to the next.
    """

    def __init__(
        self,
        domain: Domain,
        members: int,
        dtype: np.dtype,
        scratch: Scratch,
        *,
        extra_states: int = 0,
        on_disk: bool = False,
        bands: Sequence[Band] = (),
    ) -> None:
        self.domain = domain
        self.world = domain.world
        self.members = members
        self.dtype = dtype
        self.scratch = scratch
        self.on_disk = on_disk
        self.in_bands = len(bands) > 1
        self.bands = bands or [domain.whole]
        self.band = self.bands[0]
        self._length = max(band.elements.stop - band.elements.start for band in self.bands)
        self.values = self.new_states(members + extra_states)

    def new_states(self, count: int, dtype: type | None = None, seldom_used: bool = False) -> Floats:
        """Collective: zeros (count, elements), kept where the members are."""
        kind = np.dtype(dtype or self.dtype)
        burdensome = seldom_used and self.members < FEW_MEMBERS and self._length * kind.itemsize > LARGE_STATE
        with self.world.together():
            return self.scratch.array((count, self._length), kind, self.on_disk or burdensome)

    def copy_of_states(self, seldom_used: bool = False) -> Floats:
        """Collective: a copy of `values`."""
        copy = self.new_states(len(self.values), seldom_used=seldom_used)
        for part in self.slices():
            copy[:, part] = self.values[:, part]
        return copy

    def release(self) -> None:
        """Let go of the pages of a scratch file that were just used."""
        self.scratch.release()

    def enter(self, band: Band) -> None:
        """Let `values` stand for this band from now on."""
        self.band = band

    @property
    def origin(self) -> int:
        """The position in the domain of `values[:, 0]`."""
        return self.band.elements.start

    def slices(self) -> Iterator[slice]:
        """The elements that are held, few enough at a time for copies of them to be small."""
        count = self.band.elements.stop - self.origin
        step = max(_AT_ONCE // max(self.members, 8), 1)
        for first in range(0, count, step):
            yield slice(first, min(first + step, count))
            self.release()

    def moments(self, part: slice, values: Floats | None = None) -> tuple[Floats, Floats]:
        """The mean and spread of the members, or of the same states of other `values`."""
        members = (self.values if values is None else values)[: self.members]
        return moments_of_slice(members, part.start, part.stop - part.start)

    def mean_and_spread(self) -> Floats:
        """Collective: return them as two new states."""
        states = self.new_states(2, seldom_used=True)
        for part in self.slices():
            states[:, part] = self.moments(part)
        return states

    def mean_into(self, state: Floats) -> None:
        """Set one state to the members' mean."""
        for part in self.slices():
            state[part] = mean_of_slice(self.values[: self.members], part.start, part.stop - part.start)

    def digest_of(self, state: Floats) -> int:
        """Collective: a number that stands for the analysed values of a state, and is the same on any ranks."""
        analysed = state[: self.domain.size]
        return int(self.world.sum(sum(digest_of(analysed[part]) for part in self.slices()) % DIGESTS))

    def recentre(self, centre: Floats) -> None:
        """Move the members together, so that their mean is `centre`."""
        for part in self.slices():
            self.values[: self.members, part] += np.nan_to_num(centre[part] - self.moments(part)[0])

    def store(self, local_slabs: Iterable[LocalSlab], into: Floats) -> None:
        """Put what has arrived of some slabs into states that are laid out as the members are."""
        for member_slab, slab_index, values in local_slabs:
            move_slab(
                self.domain.packing,
                slab_index,
                into[member_slab.states.start : member_slab.states.stop],
                self.origin,
                values,
                True,
            )
        self.release()

    def load(
        self,
        source: Source,
        into: Floats,
        clock: Stopwatch,
        *,
        inspection: Inspection | None = None,
        schedule: list[Assignment] | None = None,
        states: range | None = None,
    ) -> None:
        """Collective: read this band of all a source's states, or of some `states`, to the start of `into`."""
        states = states or range(len(source))
        schema = self.domain.schema
        transpose = Transpose(self.domain, self.band)
        if schedule is None:
            fields = schema.fields if self.in_bands else None
            schedule = reading_schedule(self.world, source, states, into.dtype, fields, self.columns_of)
        clock.enter("read")
        for assignment, values in read_scheduled(self.world, source, schedule, into.dtype, clock):
            if inspection:
                inspection.note(assignment.get(self.world.rank), values)
            clock.enter("transpose")
            local_slabs = transpose.to_owners(assignment, values)
            self.store((p._replace(member_slab=p.member_slab.counted_from(states.start)) for p in local_slabs), into)
            clock.enter("read")

    def of_span(self, values: Floats, span: Span) -> Floats:
        """A copy of some states that are stored as the members are, in the order of a span's tiles."""
        first = span.elements.start - self.origin
        return np.take(values[:, first : first + len(span.order)], span.order, axis=1)

    def columns_of(self, field: Field) -> slice:
        """Return the columns of a variable's grid in which the band lies."""
        return self.band.columns[self.domain.schema.grid_number(field)]

    def _columns_before(self, field: Field) -> int:
        """Count the columns of a variable's grid that lie in rows which earlier bands have reached."""
        grid = self.domain.schema.grid_number(field)
        earlier = itertools.takewhile(lambda band: band is not self.band, self.bands)
        end = max((band.columns[grid].stop for band in earlier), default=0)
        return -(-end // field.row_length) * field.row_length

    def is_overlap(self, slab: Slab) -> bool:
        """Return whether earlier bands have written one of the `slabs_to_write` too."""
        return slab.columns.start < self._columns_before(slab.field)

    def slabs_to_write(self, cutter: Callable[[Field, slice], list[Slab]], fields: Sequence[Field] = ()) -> list[Slab]:
        """Return the present band's slabs, of the analysed variables or of some `fields`.

        The rows that it shares with earlier bands are slabs of their own.
        """
        slabs = []
        for field in fields or self.domain.schema.fields:
            columns = self.columns_of(field)
            shared = min(self._columns_before(field), columns.stop)
            parts = slice(columns.start, shared), slice(max(shared, columns.start), columns.stop)
            slabs += [slab for part in parts if part.start < part.stop for slab in cutter(field, part)]
        return slabs

    def take(self, values: Floats, positions: Indices) -> Floats:
        """Return some stored states at these positions in the domain, as (states, positions).

        A position of -1 gives NaN.
        """
        if not self.on_disk:
            return take_positions(values, positions, self.origin)
        taken = np.empty((len(values), len(positions)), values.dtype)
        for state in range(len(values)):  # scattered positions would else bring the whole file into memory
            taken[state] = take_positions(values[state : state + 1], positions, self.origin)
            self.release()
        return taken


class Derived:
    """States that are computed where they are asked for: `compute(states, positions)` gives (states, positions)."""

    def __init__(self, ensemble: Ensemble, compute: Callable[[range, Array], Array], dtype: np.dtype) -> None:
        self.ensemble = ensemble
        self.compute = compute
        self.dtype = dtype

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """Return the values of some `states`, in the shape that `Members.at` gives."""
        positions = positions_of(self.ensemble.domain.packing, plane, local_column, repeats)
        return np.asarray(self.compute(states, positions), self.dtype)

    def fill(self, local: LocalSlab) -> None:
        """Set this rank's columns of a slab that is on its way out."""
        positions, places = list_slab(self.ensemble.domain.packing, local.slab_index, local.values.shape[2])
        lines = local.values.reshape(len(local.values), -1)
        step = max(_AT_ONCE // max(self.ensemble.members, 8), 1)
        for first in range(0, len(positions), step):
            lines[:, places[first : first + step]] = self.compute(
                local.member_slab.states, positions[first : first + step]
            )
        self.ensemble.release()


class Stored(Derived):
    """States that are stored as the members are. `values` begins with the `first_state`."""

    def __init__(self, ensemble: Ensemble, values: Floats, first_state: int = 0) -> None:
        super().__init__(ensemble, lambda states, at: ensemble.take(self._states(states), at), values.dtype)
        self.values = values
        self.first_state = first_state

    def _states(self, states: range) -> Floats:
        return self.values[states.start - self.first_state : states.stop - self.first_state]

    def fill(self, local: LocalSlab) -> None:
        ensemble = self.ensemble
        stored = self._states(local.member_slab.states)
        move_slab(ensemble.domain.packing, local.slab_index, stored, ensemble.origin, local.values, False)
        ensemble.release()


def provider_of(ensemble: Ensemble, states: StateArray) -> Stored | SlabStates:
    """Return some states in the form that `write_out` takes."""
    return states if isinstance(states, SlabStates) else Stored(ensemble, states)


def computed(
    ensemble: Ensemble, inputs: Sequence[StateArray], compute: Compute, count: int, dtype: np.dtype
) -> Derived | SlabStates:
    """Return `count` states that `compute` makes of the `inputs`, as they are written."""
    held = [states for states in inputs if not isinstance(states, SlabStates)]
    if held:
        return _computed_from_held(ensemble, held, compute, dtype)
    return computed_from([states for states in inputs if isinstance(states, SlabStates)], compute, count, dtype)


def _computed_from_held(ensemble: Ensemble, inputs: Sequence[Floats], compute: Compute, dtype: np.dtype) -> Derived:
    def at(states: range, positions: Indices) -> Floats:
        found = compute(*(ensemble.take(values, positions) for values in inputs))
        return np.array(found[states.start : states.stop], dtype)

    return Derived(ensemble, at, dtype)


def mean_of(ensemble: Ensemble, dtype: np.dtype | type = float) -> Derived:
    """The members' mean, as one state that is computed where it is asked for."""
    members = ensemble.values[: ensemble.members]
    return _computed_from_held(ensemble, [members], lambda x: [member_mean(x)], np.dtype(dtype))
