"""The exchange between slabs, which ranks read and write, and the domains of the columns' owners."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from parenkf.engine.decomposition.domain import Band, Domain
from parenkf.engine.reading.land_mask import Survey, mask_source
from parenkf.kernels.arrays.packing import SlabIndex, set_mask, sort_by_owner
from parenkf.numerics.arrays import Array, Buffer, Floats, offsets
from parenkf.parallel.world import runs_by_rank
from parenkf.state.slabs import Assignment, MemberSlab


class LocalSlab(NamedTuple):
    """The part of a slab that concerns this rank."""

    member_slab: MemberSlab
    slab_index: SlabIndex
    values: Array  # (states, planes, columns)


class Provider(Protocol):
    """Values on a rank's domain that can be sent out."""

    @property
    def dtype(self) -> np.dtype:
        """The type of the values that it gives."""

    def fill(self, local: LocalSlab) -> None:
        """Set the values that are not land."""


class Transpose:
    """The exchange of slabs with the columns' owners.

    Every method is collective, and its result lasts until the next call.
    """

    def __init__(self, domain: Domain, band: Band) -> None:
        self.domain = domain
        self.world = domain.world
        self.band = band
        self._slab = Buffer()
        self._runs = Buffer()
        self._local_slabs = Buffer()

    def room(self, member_slab: MemberSlab | None, dtype: np.dtype) -> Floats:
        """Not collective: return room for the values of this rank's slab, if it has one."""
        return self._slab.room(member_slab.shape if member_slab else (0, 0, 0), dtype)

    def _own_local_slab(self, member_slab: MemberSlab, values: Array) -> LocalSlab:
        return LocalSlab(member_slab, self.domain.slab_index(member_slab.slab, self.band, entire=True)[0], values)

    def _others_local_slabs(
        self, assignment: Assignment, dtype_of: Callable[[MemberSlab], np.dtype]
    ) -> dict[int, LocalSlab]:
        """Room for this rank's columns of each slab that another rank has."""
        wanted = []
        for holder, member_slab in assignment.items():
            if holder != self.world.rank:
                slab_index, width = self.domain.slab_index(member_slab.slab, self.band, entire=False)
                wanted += [(holder, member_slab, slab_index, (*member_slab.shape[:2], width))] if width else []
        starts = offsets([-(-s[0] * s[1] * s[2] * dtype_of(p).itemsize // 8) * 8 for _, p, _, s in wanted]).tolist()
        room = self._local_slabs.room((starts[-1],), np.dtype(np.uint8))
        return {
            holder: LocalSlab(member_slab, slab_index, np.ndarray(shape, dtype_of(member_slab), room, start))
            for (holder, member_slab, slab_index, shape), start in zip(wanted, starts, strict=False)
        }

    def _runs_for_owners(
        self, member_slab: MemberSlab, values: Array
    ) -> tuple[dict[int, Array], Callable[[bool], None]]:
        """Room for each other rank's columns of this rank's slab, and a way to copy to it (True) or from it."""
        owner, counts = self.domain.owners_in(member_slab.slab)
        counts = np.where(np.arange(len(counts)) == self.world.rank, 0, counts)
        lines = values.reshape(-1, values.shape[2])
        start = offsets(counts * len(lines))
        runs = self._runs.room((int(start[-1]),), values.dtype)
        return runs_by_rank(runs, np.diff(start)), lambda out: sort_by_owner(lines, owner, counts, start, runs, out)

    def to_owners(self, assignment: Assignment, values: Array) -> list[LocalSlab]:
        """Send out the `values` of this rank's slab, and return its columns of all slabs."""
        mine = assignment.get(self.world.rank)
        own = [self._own_local_slab(mine, values)] if mine else []
        if self.world.size == 1:
            return own
        outgoing: dict[int, Array] = {}
        if mine:
            outgoing, copy = self._runs_for_owners(mine, values)
            copy(True)
        local_slabs = self._others_local_slabs(assignment, lambda _: values.dtype)
        self.world.exchange(outgoing, {holder: local.values for holder, local in local_slabs.items()})
        return [*own, *local_slabs.values()]

    def from_owners(self, assignment: Assignment, providers: Sequence[Provider]) -> Floats:
        """The values of this rank's slab, NaN on land. A slab's `stream` says which provider it is from."""
        mine = assignment.get(self.world.rank)
        values: Floats = np.empty((0, 0, 0))
        local_slabs = (
            self._others_local_slabs(assignment, lambda p: providers[p.stream].dtype) if self.world.size > 1 else {}
        )
        if mine:
            values = self.room(mine, providers[mine.stream].dtype)
        for local in [*local_slabs.values(), *([self._own_local_slab(mine, values)] if mine else [])]:
            local.values.fill(np.nan)
            providers[local.member_slab.stream].fill(local)
        if self.world.size > 1:
            incoming, copy = self._runs_for_owners(mine, values) if mine else ({}, None)
            self.world.exchange({holder: local.values for holder, local in local_slabs.items()}, incoming)
            if copy:
                copy(False)
        return values


def tell_owners_their_mask(domain: Domain, survey: Survey) -> None:
    """Collective: tell each column's owner where it has values. The ranks that read the first member know that."""
    schema = domain.schema
    rank = domain.world.rank
    every_word = [range(*own.span_word[[0, -1]]) for own in domain.own]
    transpose = Transpose(domain, Band(range(0), slice(0, 0), every_word, []))
    for assignment, bits in survey.slabs:
        shape = assignment[rank].shape if rank in assignment else (0, 0, 0)
        for local in transpose.to_owners(assignment, np.unpackbits(bits, count=np.prod(shape)).reshape(shape)):
            set_mask(domain.packing, local.slab_index, local.values[0])
    for field, count in zip(schema.by_name.values(), survey.counts, strict=True):
        if not schema.leaves_out_land(field, count):
            domain.fill_mask(field)
        elif not field.stored:
            mask = domain.packing.mask
            domain.words_of(field, mask)[:] = domain.words_of(mask_source(schema, field), mask)
    domain.settle()
