"""Between slabs, which ranks read and write, and the domains of the columns' owners."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from parenkf.engine.decomposition.domain import Band, Domain
from parenkf.engine.reading.land_mask import Survey, mask_source
from parenkf.engine.reading.schedule import Buffer
from parenkf.kernels.arrays.packing import Window, set_mask, sort_by_owner
from parenkf.numerics.arrays import Array, Floats, offsets
from parenkf.parallel.world import runs_by_rank
from parenkf.state.slabs import Piece, Turn


class Portion(NamedTuple):
    """As much of a piece as concerns this rank."""

    piece: Piece
    window: Window
    values: Array  # (states, planes, columns)


class Provider(Protocol):
    """Values on a rank's domain that can be sent out."""

    @property
    def dtype(self) -> np.dtype:
        """That of the values that it gives."""

    def fill(self, portion: Portion) -> None:
        """Set the values that are not land."""


class Transpose:
    """Every method is collective. What they return lasts until the next call."""

    def __init__(self, domain: Domain, band: Band) -> None:
        self.domain = domain
        self.world = domain.world
        self.band = band
        self._slab = Buffer()
        self._runs = Buffer()
        self._portions = Buffer()

    def room(self, piece: Piece | None, dtype: np.dtype) -> Floats:
        """Not collective: for the values of this rank's piece, if it has one."""
        return self._slab.room(piece.shape if piece else (0, 0, 0), dtype)

    def _own_portion(self, piece: Piece, values: Array) -> Portion:
        return Portion(piece, self.domain.window(piece.slab, self.band, entire=True)[0], values)

    def _others_portions(self, turn: Turn, dtype_of: Callable[[Piece], np.dtype]) -> dict[int, Portion]:
        """Room for this rank's columns of each piece that another rank has."""
        wanted = []
        for holder, piece in turn.items():
            if holder != self.world.rank:
                window, width = self.domain.window(piece.slab, self.band, entire=False)
                wanted += [(holder, piece, window, (*piece.shape[:2], width))] if width else []
        starts = offsets([-(-s[0] * s[1] * s[2] * dtype_of(p).itemsize // 8) * 8 for _, p, _, s in wanted]).tolist()
        room = self._portions.room((starts[-1],), np.dtype(np.uint8))
        return {
            holder: Portion(piece, window, np.ndarray(shape, dtype_of(piece), room, start))
            for (holder, piece, window, shape), start in zip(wanted, starts, strict=False)
        }

    def _runs_for_owners(self, piece: Piece, values: Array) -> tuple[dict[int, Array], Callable[[bool], None]]:
        """Room for each other rank's columns of this rank's piece, and a way to copy to it (True) or from it."""
        owner, counts = self.domain.owners_in(piece.slab)
        counts = np.where(np.arange(len(counts)) == self.world.rank, 0, counts)
        lines = values.reshape(-1, values.shape[2])
        start = offsets(counts * len(lines))
        runs = self._runs.room((int(start[-1]),), values.dtype)
        return runs_by_rank(runs, np.diff(start)), lambda out: sort_by_owner(lines, owner, counts, start, runs, out)

    def to_owners(self, turn: Turn, values: Array) -> list[Portion]:
        """Send out the `values` of this rank's piece, and return its portions of all pieces."""
        mine = turn.get(self.world.rank)
        own = [self._own_portion(mine, values)] if mine else []
        if self.world.size == 1:
            return own
        outgoing: dict[int, Array] = {}
        if mine:
            outgoing, copy = self._runs_for_owners(mine, values)
            copy(True)
        portions = self._others_portions(turn, lambda _: values.dtype)
        self.world.exchange(outgoing, {holder: portion.values for holder, portion in portions.items()})
        return [*own, *portions.values()]

    def from_owners(self, turn: Turn, providers: Sequence[Provider]) -> Floats:
        """The values of this rank's piece, NaN on land. A piece's `stream` says which provider it is from."""
        mine = turn.get(self.world.rank)
        values: Floats = np.empty((0, 0, 0))
        portions = self._others_portions(turn, lambda p: providers[p.stream].dtype) if self.world.size > 1 else {}
        if mine:
            values = self.room(mine, providers[mine.stream].dtype)
        for portion in [*portions.values(), *([self._own_portion(mine, values)] if mine else [])]:
            portion.values.fill(np.nan)
            providers[portion.piece.stream].fill(portion)
        if self.world.size > 1:
            incoming, copy = self._runs_for_owners(mine, values) if mine else ({}, None)
            self.world.exchange({holder: portion.values for holder, portion in portions.items()}, incoming)
            if copy:
                copy(False)
        return values


def tell_owners_their_mask(domain: Domain, survey: Survey) -> None:
    """Collective: each column's owner learns where it has values, from the ranks that read the first member."""
    schema = domain.schema
    rank = domain.world.rank
    every_word = [range(*own.span_word[[0, -1]]) for own in domain.own]
    transpose = Transpose(domain, Band(range(0), slice(0, 0), every_word, []))
    for turn, bits in survey.slabs:
        shape = turn[rank].shape if rank in turn else (0, 0, 0)
        for portion in transpose.to_owners(turn, np.unpackbits(bits, count=np.prod(shape)).reshape(shape)):
            set_mask(domain.packing, portion.window, portion.values[0])
    for field, count in zip(schema.by_name.values(), survey.counts, strict=True):
        if not schema.leaves_out_land(field, count):
            domain.fill_mask(field)
        elif not field.stored:
            mask = domain.packing.mask
            domain.words_of(field, mask)[:] = domain.words_of(mask_source(schema, field), mask)
    domain.settle()
