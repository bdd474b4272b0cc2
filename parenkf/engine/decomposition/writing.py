"""Writing several files side by side. Each has one writer, since several are unsafe on NFS."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.decomposition.transpose import Provider, Transpose
from parenkf.engine.reading.schedule import deal_runs, turns_of
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.state.slabs import Piece

_STAGGER = 16


class Writer(Protocol):
    """A file, or one member's files, that one rank writes."""

    def write(self, piece: Piece, values: Floats) -> None:
        """Take `values` (states, planes, columns)."""

    def close(self) -> None:
        """Finish what is open."""


class Stream(NamedTuple):
    """What goes to one file, or to the files of one member."""

    provider: Provider
    pieces: Sequence[Piece]
    writer: Writer


def write_streams(ensemble: Ensemble, streams: Sequence[Stream], clock: Stopwatch) -> None:
    """Collective, for the band that the ensemble holds. The k-th stream of every call has the same writer."""
    world = ensemble.world
    transpose = Transpose(ensemble.domain, ensemble.band)
    queues: dict[int, list[Piece]] = {}
    for number, (stream, rank) in enumerate(zip(streams, deal_runs([1] * len(streams), world.size), strict=True)):
        # Writers that all wanted the same rows of the grid at once would swamp the few ranks that own them.
        first = rank % _STAGGER % max(len(stream.pieces), 1)
        pieces = [*stream.pieces[first:], *stream.pieces[:first]]
        queues.setdefault(rank, []).extend(piece._replace(stream=number) for piece in pieces)
    last = {piece.stream: piece for piece in queues.get(world.rank, ())}
    turns = turns_of(queues)
    providers = [stream.provider for stream in streams]
    try:
        for turn in clock.track("write", turns, len(turns)):
            clock.enter("gather")
            values = transpose.from_owners(turn, providers)
            clock.enter("write")
            with world.together():
                piece = turn.get(world.rank)
                if piece:
                    streams[piece.stream].writer.write(piece, values)
                    if piece is last[piece.stream]:
                        streams[piece.stream].writer.close()
    except (InputError, RunError):
        for number in last:
            with contextlib.suppress(InputError, RunError, OSError):
                streams[number].writer.close()
        raise
