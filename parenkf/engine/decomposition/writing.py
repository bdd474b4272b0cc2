"""The seam for results: writers say what can be written side by side, and ranks share that out."""

import concurrent.futures
import contextlib
import enum
import itertools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.decomposition.transpose import Provider, Transpose
from parenkf.engine.reading.schedule import assign_runs, schedule_of, slab_values
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.state.slabs import Assignment, MemberSlab, Slab, member_slabs_of
from parenkf.storage.disk import flush_all
from parenkf.storage.slab_states import SlabStates

_STAGGER = 16

Task = Callable[[], Any]
ToSend = Provider | SlabStates  # values in the ranks' domains, or in files


class Sink(Protocol):
    """A file, or one member's files, as one rank writes it."""

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Take `values` (states, planes, columns)."""

    def close(self) -> None:
        """Finish what is open. Writing may go on afterwards, for another band."""


class Access(enum.Enum):
    """The ways in which a sink can be written."""

    AT_ONE_GO = enum.auto()  # it is costly to close, so all its slabs should follow each other
    ANY_TIME = enum.auto()
    ANY_THREAD = enum.auto()  # at any time, and while other threads write other sinks


class Stream(NamedTuple):
    """The slabs of one file, or of one member's files."""

    states: range
    slabs: Sequence[Slab]
    sink: Sink
    written: Callable[[], Sequence[Path]]  # the files that this rank has written, and must send on to the disk
    shared: bool  # whether different ranks may write its slabs side by side
    access: Access = Access.ANY_TIME


class Writer:
    """A result that is to be written, such as the members or their mean. Every rank makes it.

    To open and to close, it names tasks. Those of all writers are shared out, each to one rank.
    """

    def opening(self, ensemble: Ensemble, slab_size: int) -> Sequence[Task]:
        """Return the tasks that must be done before the first slab."""
        return ()

    def opened(self, results: Sequence[Any]) -> None:
        """Take what the opening tasks returned. Every rank is given all of it."""

    def streams(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        """Return the streams of the present band."""
        raise NotImplementedError

    def closing(self) -> Sequence[Task]:
        """Return the tasks that must be done after the last slab."""
        return ()

    def closed(self, world: World, results: Sequence[Any]) -> None:
        """Collective: take what the closing tasks returned. Every rank is given all of it."""


def _shared_out(world: World, tasks: Sequence[Sequence[Task]]) -> list[list[Any]]:
    """Collective: do each task on one rank, and return all their results, grouped as the tasks are."""
    every = list(itertools.chain.from_iterable(tasks))
    with world.together():
        own = [
            task()
            for task, rank in zip(every, assign_runs([1] * len(every), world.size), strict=True)
            if rank == world.rank
        ]
    results = itertools.chain.from_iterable(world.gather(own))
    return [list(itertools.islice(results, len(some))) for some in tasks]


def open_writers(ensemble: Ensemble, writers: Sequence[tuple[Writer, int]]) -> None:
    """Collective: do what must be done before the first slab. Each writer comes with the size of its slabs."""
    opened = _shared_out(ensemble.world, [writer.opening(ensemble, size) for writer, size in writers])
    for (writer, _), found in zip(writers, opened, strict=True):
        writer.opened(found)


def close_writers(world: World, writers: Sequence[Writer]) -> None:
    """Collective: do what must be done after the last slab."""
    for writer, found in zip(writers, _shared_out(world, [writer.closing() for writer in writers]), strict=True):
        writer.closed(world, found)


def write_out(ensemble: Ensemble, results: Sequence[tuple[ToSend, Writer]], clock: Stopwatch | None = None) -> None:
    """Collective: hand each writer its provider's values, for the band that the ensemble holds."""
    world = ensemble.world
    clock = clock or Stopwatch()
    clock.enter("write")
    sized = [(provider, writer, slab_values(world, provider.dtype)) for provider, writer in results]
    if ensemble.band is ensemble.bands[0]:
        open_writers(ensemble, [(writer, size) for _, writer, size in sized])
    streams = [(provider, stream) for provider, writer, size in sized for stream in writer.streams(ensemble, size)]
    is_last = ensemble.band is ensemble.bands[-1]
    with concurrent.futures.ThreadPoolExecutor(1) as thread:  # so that the disk works while the next file is filled
        flushes = [thread.submit(flush_all, *paths) for paths in _write(ensemble, streams, clock) if is_last and paths]
        with world.together():
            for flush in flushes:
                flush.result()
    if is_last:
        close_writers(world, [writer for _, writer in results])


def _queues(world: World, streams: Sequence[tuple[ToSend, Stream]]) -> dict[int, list[MemberSlab]]:
    """Return each rank's slabs, which are consecutive and of about the same size in all."""
    ranks = world.size
    runs = []
    for number, (provider, stream) in enumerate(streams):
        member_slabs = member_slabs_of(stream.states, stream.slabs, slab_values(world, provider.dtype))
        member_slabs = [member_slab._replace(stream=number) for member_slab in member_slabs]
        runs += [[member_slab] for member_slab in member_slabs] if stream.shared else [member_slabs]
    sizes = [sum(len(one.states) * one.slab.size for one in run) for run in runs]
    queues: dict[int, list[MemberSlab]] = {}
    for run, rank in zip(runs, assign_runs(sizes, ranks), strict=True):
        # Ranks that all wanted the same rows of the grid at once would swamp the few that own them.
        first = rank % _STAGGER % max(len(run), 1)
        queues.setdefault(rank, []).extend([*run[first:], *run[:first]])
    return queues


def _values_of(transpose: Transpose, assignment: Assignment, providers: Sequence[ToSend]) -> Floats:
    """Collective: return the values of this rank's slab. Either all providers are in files, or none is."""
    held = [provider for provider in providers if not isinstance(provider, SlabStates)]
    if held:
        return transpose.from_owners(assignment, held)
    member_slab = assignment.get(transpose.world.rank)
    states = providers[member_slab.stream if member_slab else 0]
    assert isinstance(states, SlabStates)
    values = transpose.room(member_slab, states.dtype)
    with transpose.world.together():
        if member_slab:
            states.read(member_slab, values)
    return values


def _write(ensemble: Ensemble, streams: Sequence[tuple[ToSend, Stream]], clock: Stopwatch) -> Iterator[Sequence[Path]]:
    """Yield, after each slab, the files that this rank has then finished with."""
    world = ensemble.world
    transpose = Transpose(ensemble.domain, ensemble.band)
    queues = _queues(world, streams)
    last = {member_slab.stream: member_slab for member_slab in queues.get(world.rank, ())}
    schedule = schedule_of(queues)
    providers = [provider for provider, _ in streams]
    try:
        for assignment in clock.track("write", schedule, len(schedule)):
            clock.enter("gather")
            values = _values_of(transpose, assignment, providers)
            clock.enter("write")
            finished: Sequence[Path] = ()
            with world.together():
                member_slab = assignment.get(world.rank)
                if member_slab:
                    stream = streams[member_slab.stream][1]
                    stream.sink.write(member_slab, values)
                    if member_slab is last[member_slab.stream]:
                        stream.sink.close()
                        finished = stream.written()
            yield finished
    except (InputError, RunError):
        for number in last:
            with contextlib.suppress(InputError, RunError, OSError):
                streams[number][1].sink.close()
        raise
