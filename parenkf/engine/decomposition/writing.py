"""Writing several files side by side. Each has one writer, since several are unsafe on NFS."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.decomposition.transpose import Provider, Transpose
from parenkf.engine.reading.schedule import assign_runs, schedule_of
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.state.slabs import MemberSlab

_STAGGER = 16


class Writer(Protocol):
    """A file, or one member's files, that one rank writes."""

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Take `values` (states, planes, columns)."""

    def close(self) -> None:
        """Finish what is open."""


class Stream(NamedTuple):
    """What goes to one file, or to the files of one member."""

    provider: Provider
    member_slabs: Sequence[MemberSlab]
    writer: Writer


def write_streams(ensemble: Ensemble, streams: Sequence[Stream], clock: Stopwatch) -> None:
    """Collective, for the band that the ensemble holds. The k-th stream of every call has the same writer."""
    world = ensemble.world
    transpose = Transpose(ensemble.domain, ensemble.band)
    queues: dict[int, list[MemberSlab]] = {}
    for number, (stream, rank) in enumerate(zip(streams, assign_runs([1] * len(streams), world.size), strict=True)):
        # Writers that all wanted the same rows of the grid at once would swamp the few ranks that own them.
        first = rank % _STAGGER % max(len(stream.member_slabs), 1)
        member_slabs = [*stream.member_slabs[first:], *stream.member_slabs[:first]]
        queues.setdefault(rank, []).extend(member_slab._replace(stream=number) for member_slab in member_slabs)
    last = {member_slab.stream: member_slab for member_slab in queues.get(world.rank, ())}
    schedule = schedule_of(queues)
    providers = [stream.provider for stream in streams]
    try:
        for assignment in clock.track("write", schedule, len(schedule)):
            clock.enter("gather")
            values = transpose.from_owners(assignment, providers)
            clock.enter("write")
            with world.together():
                member_slab = assignment.get(world.rank)
                if member_slab:
                    streams[member_slab.stream].writer.write(member_slab, values)
                    if member_slab is last[member_slab.stream]:
                        streams[member_slab.stream].writer.close()
    except (InputError, RunError):
        for number in last:
            with contextlib.suppress(InputError, RunError, OSError):
                streams[number].writer.close()
        raise
