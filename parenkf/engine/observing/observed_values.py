"""The values that H reads, for an ensemble that goes from file to file and is never held whole."""

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.decomposition.remote_values import ValueRequest
from parenkf.engine.decomposition.transpose import LocalSlab, Transpose
from parenkf.engine.observing.network import Network
from parenkf.engine.reading.schedule import read_scheduled, schedule_evenly, slab_values
from parenkf.kernels.arrays.packing import positions_of
from parenkf.numerics.arrays import Floats, Indices, Integers
from parenkf.state.slabs import member_slabs_of
from parenkf.storage.sources import Source


class ObservedValues:
    """Every member, at those of this rank's values that any rank's observations see."""

    def __init__(self, domain: Domain, network: Network, members: int, dtype: np.dtype) -> None:
        self.domain = domain
        self._local_columns = max(len(domain.packing.column), 1)
        requests = [part.request for part in network.operator.interpolations()]
        keys = [self._keys_of(r.plane, r.local_column, r.repeats) for r in requests if isinstance(r, ValueRequest)]
        self._keys = np.unique(np.concatenate([np.empty(0, np.int64), *keys]))
        self._plane, self._local_column = (part.astype(np.int32) for part in np.divmod(self._keys, self._local_columns))
        self._positions = positions_of(domain.packing, self._plane, self._local_column, 1)
        self.values = np.full((members, len(self._keys)), np.nan, dtype)

    def _keys_of(self, plane: Indices, local_column: Indices, repeats: int) -> Integers:
        planes = plane.astype(np.int64)[:, None] + np.arange(repeats)
        return (planes * self._local_columns + local_column[:, None]).ravel()

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """As `Members.at`, for some `states`."""
        found = np.searchsorted(self._keys, self._keys_of(plane, local_column, repeats))
        return self.values[states.start : states.stop, found]

    def _pick(self, local: LocalSlab) -> None:
        member_slab, slab_index, values = local
        starts, ends = (np.searchsorted(self._plane, slab_index.planes, side) for side in ("left", "right"))  # type: ignore[call-overload]
        for k in np.flatnonzero(ends > starts):
            wanted = np.arange(starts[k], ends[k])
            place = slab_index.place[self._local_column[wanted]] - slab_index.first_place
            inside = (place >= 0) & (place < values.shape[2]) & (self._positions[wanted] >= 0)
            self.values[member_slab.states.start : member_slab.states.stop, wanted[inside]] = values[
                :, k, place[inside]
            ]

    def read(self, source: Source, clock: Stopwatch) -> None:
        """Collective: from just the slabs that are observed."""
        world = self.domain.world
        schema = self.domain.schema
        dtype = self.values.dtype
        observed = world.sum(np.bincount(self._plane, minlength=schema.first_plane[-1])) > 0
        size = slab_values(world, dtype)
        slabs = [
            slab
            for item, first in zip(schema.by_name.values(), schema.first_plane, strict=False)
            for slab in source.slabs(item, size)
            if observed[first + slab.planes].any()
        ]
        schedule = schedule_evenly(member_slabs_of(range(len(source)), slabs, size, source.most_states), world.size)
        transpose = Transpose(self.domain, self.domain.whole)
        clock.enter("read")
        for assignment, values in read_scheduled(world, source, schedule, dtype, clock):
            for local in transpose.to_owners(assignment, values):
                self._pick(local)

    def refresh(self, ensemble: Ensemble) -> None:
        """Take over the values of the band that the ensemble holds."""
        band = ensemble.band.elements
        inside = np.flatnonzero((self._positions >= band.start) & (self._positions < band.stop))
        self.values[:, inside] = ensemble.take(ensemble.values, self._positions[inside])
