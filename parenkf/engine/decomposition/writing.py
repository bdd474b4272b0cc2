"""The seam for results: writers say what can be written side by side, and each such stream goes to one rank."""

import concurrent.futures
import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.decomposition.transpose import Provider, Transpose
from parenkf.engine.reading.schedule import assign_runs, schedule_of, slab_values
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.state.slabs import MemberSlab
from parenkf.storage.disk import flush_all

_STAGGER = 16


class Sink(Protocol):
    """A file, or one member's files, as one rank writes it."""

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Take `values` (states, planes, columns)."""

    def close(self) -> None:
        """Finish what is open. Writing may go on afterwards, for another band."""


class Stream(NamedTuple):
    """Slabs that one rank must write, one after another."""

    member_slabs: Sequence[MemberSlab]
    sink: Sink
    paths: Sequence[Path] = ()  # to be written through to the disk when the stream ends


class Writer:
    """One result, such as the members or their mean. Every rank makes it, and calls its methods."""

    def open(self, world: World) -> None:
        """Collective, before the first slab."""

    def side_by_side(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        """The streams that different ranks may write at once, for the band in hand. Every band has as many."""
        raise NotImplementedError

    def close(self, world: World) -> None:
        """Collective, after the last slab."""


def write_out(ensemble: Ensemble, results: Sequence[tuple[Provider, Writer]], clock: Stopwatch | None = None) -> None:
    """Collective: hand each writer its provider's values, for the band that the ensemble holds."""
    world = ensemble.world
    clock = clock or Stopwatch()
    clock.enter("write")
    for _, writer in results if ensemble.band is ensemble.bands[0] else ():
        writer.open(world)
    streams = [
        (provider, stream)
        for provider, writer in results
        for stream in writer.side_by_side(ensemble, slab_values(world, provider.dtype))
    ]
    is_last = ensemble.band is ensemble.bands[-1]
    with concurrent.futures.ThreadPoolExecutor(1) as thread:  # so that the disk works while the next file is filled
        flushes = [thread.submit(flush_all, path) for path in _write(ensemble, streams, clock) if is_last]
        with world.together():
            for flush in flushes:
                flush.result()
    for _, writer in results if is_last else ():
        writer.close(world)


def _write(ensemble: Ensemble, streams: Sequence[tuple[Provider, Stream]], clock: Stopwatch) -> Iterator[Path]:
    """Yield each path that this rank has finished. The k-th stream of every band goes to the same rank."""
    world = ensemble.world
    transpose = Transpose(ensemble.domain, ensemble.band)
    queues: dict[int, list[MemberSlab]] = {}
    for number, rank in enumerate(assign_runs([1] * len(streams), world.size)):
        member_slabs = streams[number][1].member_slabs
        # Ranks that all wanted the same rows of the grid at once would swamp the few that own them.
        first = rank % _STAGGER % max(len(member_slabs), 1)
        staggered = [*member_slabs[first:], *member_slabs[:first]]
        queues.setdefault(rank, []).extend(member_slab._replace(stream=number) for member_slab in staggered)
    last = {member_slab.stream: member_slab for member_slab in queues.get(world.rank, ())}
    schedule = schedule_of(queues)
    providers = [provider for provider, _ in streams]
    try:
        for assignment in clock.track("write", schedule, len(schedule)):
            clock.enter("gather")
            values = transpose.from_owners(assignment, providers)
            clock.enter("write")
            finished: Sequence[Path] = ()
            with world.together():
                member_slab = assignment.get(world.rank)
                if member_slab:
                    stream = streams[member_slab.stream][1]
                    stream.sink.write(member_slab, values)
                    if member_slab is last[member_slab.stream]:
                        stream.sink.close()
                        finished = stream.paths
            yield from finished
    except (InputError, RunError):
        for number in last:
            with contextlib.suppress(InputError, RunError, OSError):
                streams[number][1].sink.close()
        raise
