"""The few values that H reads, for an ensemble that is never held whole."""

from collections.abc import Callable, Sequence

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.observing.network import Network
from parenkf.engine.reading.schedule import assign_runs, schedule_of, slab_values, take_scheduled
from parenkf.errors import Warnings
from parenkf.kernels.arrays.inflation import member_mean
from parenkf.kernels.arrays.packing import positions_of
from parenkf.kernels.arrays.rows import pick_rows
from parenkf.numerics.arrays import Floats, Indices, Integers, groups_of
from parenkf.state.slabs import MemberSlab, Slab, member_slabs_of
from parenkf.storage.sources import Source

_FEWEST_VALUES = 1 << 14  # of a slab


class _Listener:
    """The `Values` of a state that is all land, which note what H asks for."""

    def __init__(self, local_columns: int) -> None:
        self._local_columns = local_columns
        self.asked: list[Integers] = [np.empty(0, np.int64)]

    def keys_of(self, plane: Indices, local_column: Indices, repeats: int) -> Integers:
        planes = plane.astype(np.int64)[:, None] + np.arange(repeats)
        return (planes * self._local_columns + local_column[:, None]).ravel()

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        self.asked.append(self.keys_of(plane, local_column, repeats))
        return np.full((len(states), len(self.asked[-1])), np.nan)


class ObservedValues:
    """The members at those of this rank's values that any rank's observations see. The constructor is collective."""

    values: Floats  # (values, members), once they have been read

    def __init__(self, domain: Domain, network: Network, slot: int | None = None) -> None:
        """H must ask for the same values whatever the state, as all but a user's operator do.

        With a `slot`, only the observations of that time count.
        """
        self.domain = domain
        local_columns = max(len(domain.packing.column), 1)
        self._listener = _Listener(local_columns)
        with Warnings(held=True), np.errstate(all="ignore"):
            for _ in network.operator.apply(self._listener, range(1), slot):
                pass
        keys = np.sort(np.concatenate(self._listener.asked))
        self._listener.asked.clear()
        self._keys = keys[np.diff(keys, prepend=-1) > 0]
        self.count = len(self._keys)
        self.plane, local_column = (part.astype(np.int32) for part in np.divmod(self._keys, local_columns))
        self.column = domain.packing.column[local_column]
        self.positions = positions_of(domain.packing, self.plane, local_column, 1)  # -1 on land

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """Return values as `Members.at` does, for some `states`."""
        keys = self._listener.keys_of(plane, local_column, repeats)
        found = np.minimum(np.searchsorted(self._keys, keys), self.count - 1)
        assert np.array_equal(self._keys[found], keys), "H asks for other values than it did at first"
        return np.take(self.values[:, states.start : states.stop], found, 0).T

    def _reader(self, source: Source, out: Floats) -> Callable[[range, Stopwatch | None], None]:
        """Collective: return a function that reads some states into `out`, from just the slabs that are observed."""
        world = self.domain.world
        schema = self.domain.schema
        most = slab_values(world, out.dtype)
        is_observed = world.sum(np.bincount(self.plane[self.positions >= 0], minlength=schema.first_plane[-1])) > 0
        slabs: list[Slab] = []
        for field, first in zip(schema.by_name.values(), schema.first_plane, strict=False):
            even_share = field.grid.size * int(is_observed.sum()) // world.size
            size = min(most, max(min(field.grid.size, even_share), _FEWEST_VALUES))
            slabs += [slab for slab in source.slabs(field, size) if is_observed[first + slab.planes].any()]
        holder = assign_runs([slab.size for slab in slabs], world.size)
        picker = Picker(self, slabs, holder, out)
        by_rank = dict(zip(sorted(set(holder)), groups_of(np.array(holder, int)), strict=True))

        def read(states: range, clock: Stopwatch | None) -> None:
            queues = {
                rank: member_slabs_of(states, [slabs[k] for k in of_rank], most, source.most_states)
                for rank, of_rank in by_rank.items()
            }
            if clock:
                clock.enter("read")
            take_scheduled(world, source, schedule_of(queues), out.dtype, picker.pick, clock)
            picker.deliver(states)

        return read

    def reader_of(self, source: Source, dtype: np.dtype) -> Callable[[range, Stopwatch | None], None]:
        """Collective: make room for a source's states, and return a collective function that reads some of them."""
        self.values = np.full((self.count, len(source)), np.nan, dtype)
        return self._reader(source, self.values)

    def recentre(self, background: Source, clock: Stopwatch) -> None:
        """Collective: move the members together, so that their mean is the background."""
        centre = np.full((self.count, 1), np.nan, self.values.dtype)
        self._reader(background, centre)(range(1), clock)
        self.values += np.nan_to_num(centre - member_mean(np.ascontiguousarray(self.values.T))[:, None])

    def refresh(self, ensemble: Ensemble) -> None:
        """Take over the values of the band that the ensemble holds."""
        band = ensemble.band.elements
        inside = np.flatnonzero((self.positions >= band.start) & (self.positions < band.stop))
        self.values[inside] = ensemble.take(ensemble.values, self.positions[inside]).T


def _find_in_slabs(observed: ObservedValues, slabs: Sequence[Slab]) -> tuple[Indices, Indices]:
    """Return the slab of each value, or -1; and its place in that slab's (planes, columns)."""
    schema = observed.domain.schema
    number = np.full(observed.count, -1)
    place = np.zeros(observed.count, np.int64)
    by_name: dict[str, list[int]] = {}
    for k, slab in enumerate(slabs):
        by_name.setdefault(slab.field.name, []).append(k)
    for name, of_field in by_name.items():
        first_plane, end_plane = schema.first_plane[schema.numbers[name] :][:2]
        values = slice(*np.searchsorted(observed.plane, [first_plane, end_plane]))
        runs = np.unique([slabs[k].columns.start for k in of_field])
        table = np.full((len(runs), end_plane - first_plane, 2), -1)  # the slab, and where the plane starts in it
        for k in of_field:
            slab = slabs[k]
            starts = np.arange(len(slab.planes)) * slab.shape[1] - slab.columns.start
            table[np.searchsorted(runs, slab.columns.start), slab.planes] = np.column_stack([0 * starts + k, starts])
        column = observed.column[values]
        found = table[np.searchsorted(runs, column, "right") - 1, observed.plane[values] - first_plane]
        number[values], place[values] = found[:, 0], found[:, 1] + column
    return np.where(observed.positions < 0, -1, number), place


class Picker:
    """Picks the observed values out of slabs on the ranks that hold those, and sends them to their owners."""

    def __init__(self, observed: ObservedValues, slabs: Sequence[Slab], holder: Sequence[int], out: Floats) -> None:
        """Collective: plan the picking.

        `holder` has the rank of each slab, and `out` (values, members) receives the values.
        """
        self.world = world = observed.domain.world
        number, place = _find_in_slabs(observed, slabs)
        wanted = np.flatnonzero(number >= 0)
        rank = np.array(holder, int)[number[wanted]]
        self._wanted = wanted[np.argsort(rank, kind="stable")]
        self._asked_of = np.bincount(rank, minlength=world.size)
        self._asked_by = world.trade_counts(self._asked_of)
        asked = world.trade_rows(np.column_stack([number, place])[self._wanted], self._asked_of, self._asked_by)
        order = np.lexsort(asked.T[::-1])
        self._out = out
        # A single rank needs no room for a message.
        self._picked = out if world.size == 1 else np.empty((len(asked), out.shape[1]), out.dtype)
        rows = self._wanted if world.size == 1 else np.arange(len(asked))
        runs = np.split(order, np.flatnonzero(np.diff(asked[order, 0])) + 1) if len(order) else []
        self._by_slab = {slabs[asked[run[0], 0]]: (rows[run], asked[run, 1]) for run in runs}

    def pick(self, member_slab: MemberSlab, values: Floats, fills: Floats | None = None) -> None:
        """Take from `values` (states, planes, columns). Beside NaN, each state's entry of `fills` means missing."""
        if member_slab.slab in self._by_slab:
            fills = np.full(len(values), np.nan, values.dtype) if fills is None else fills
            lines = values.reshape(len(values), -1)
            pick_rows(lines, fills, *self._by_slab[member_slab.slab], member_slab.states.start, self._picked)

    def deliver(self, states: range) -> None:
        """Collective: complete some states, in the rows of `out` that lie in any of the slabs."""
        if self._picked is not self._out:
            part = slice(states.start, states.stop)
            picked = np.ascontiguousarray(self._picked[:, part])
            self._out[self._wanted, part] = self.world.trade_rows(picked, self._asked_by, self._asked_of)
