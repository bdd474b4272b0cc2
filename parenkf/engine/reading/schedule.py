"""Schedules, which say which rank handles which slab, and when."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.numerics.arrays import Buffer, Floats
from parenkf.parallel.world import World
from parenkf.state.fields import Field
from parenkf.state.slabs import Assignment, MemberSlab, Slab, member_slabs_of
from parenkf.storage.sources import ReadsAlone, Source

SLAB_BYTES = (4 << 20, 32 << 20)  # small slabs stay in cache; many ranks need large ones, or messages get tiny
_MESSAGE_BYTES = 64 << 10
_FEWEST_VALUES = 256


def slab_bytes(ranks: int) -> int:
    """The usual size of a slab in a job of so many ranks."""
    return min(max(_MESSAGE_BYTES * ranks, SLAB_BYTES[0]), SLAB_BYTES[1])


def slab_values(world: World, dtype: np.dtype) -> int:
    """Return the size of a slab, as a number of values."""
    return max(slab_bytes(world.size) // dtype.itemsize, 1)


def schedule_of(queues: Mapping[int, Sequence[MemberSlab]]) -> list[Assignment]:
    """Return the schedule in which each rank goes through its own queue, a slab at a time."""
    longest = max(map(len, queues.values()), default=0)
    return [{rank: queue[k] for rank, queue in queues.items() if k < len(queue)} for k in range(longest)]


def assign_runs(sizes: Sequence[int], ranks: int) -> list[int]:
    """A rank for each item, so that ranks have consecutive runs of about equal size, or few items lie far apart."""
    total = max(sum(sizes), 1)
    before = itertools.accumulate(sizes, initial=0)
    if len(sizes) <= ranks:
        return [k * ranks // len(sizes) for k in range(len(sizes))]
    return [
        min((2 * start + size) * ranks // (2 * total), ranks - 1) for start, size in zip(before, sizes, strict=False)
    ]


def reading_schedule(
    world: World,
    source: Source,
    states: range,
    dtype: np.dtype,
    fields: Iterable[Field] | None = None,
    columns: Callable[[Field], slice] | None = None,
) -> list[Assignment]:
    """Share the reading among all ranks. Each gets consecutive slabs, so that it opens few files."""
    fields = list(source.schema.by_name.values() if fields is None else fields)
    even_share = len(states) * sum(field.size for field in fields) // world.size
    values = min(slab_values(world, dtype), max(even_share, _FEWEST_VALUES))
    slabs = [slab for field in fields for slab in source.slabs(field, values, columns(field) if columns else None)]
    return schedule_evenly(member_slabs_of(states, slabs, values, source.most_states), world.size)


def schedule_by_member(world: World, states: range, slabs: Sequence[Slab], dtype: np.dtype) -> list[Assignment]:
    """Give each member to one rank, which goes through its slabs in order."""
    shares = {
        rank: states[rank * len(states) // world.size : (rank + 1) * len(states) // world.size]
        for rank in range(world.size)
    }
    return schedule_of(
        {rank: member_slabs_of(share, slabs, slab_values(world, dtype)) for rank, share in shares.items() if share}
    )


def schedule_evenly(member_slabs: Sequence[MemberSlab], ranks: int) -> list[Assignment]:
    """A schedule in which ranks take consecutive runs of the slabs, of about equal size."""
    queues: dict[int, list[MemberSlab]] = {}
    for member_slab, rank in zip(
        member_slabs, assign_runs([len(p.states) * p.slab.size for p in member_slabs], ranks), strict=True
    ):
        queues.setdefault(rank, []).append(member_slab)
    return schedule_of(queues)


def read_scheduled(
    world: World, source: Source, schedule: Sequence[Assignment], dtype: np.dtype, clock: Stopwatch | None = None
) -> Iterator[tuple[Assignment, Floats]]:
    """Collective: yield each assignment with the values of this rank's slab, which last until the next."""
    buffer = Buffer()
    try:
        source.begin(schedule)
        for assignment in clock.track("read", schedule, len(schedule)) if clock else schedule:
            member_slab = assignment.get(world.rank)
            values = buffer.room(member_slab.shape if member_slab else (0, 0, 0), dtype)
            source.read(assignment, values)
            yield assignment, values
    finally:
        source.close()


def take_scheduled(
    world: World,
    source: Source,
    schedule: Sequence[Assignment],
    dtype: np.dtype,
    take: Callable[[MemberSlab, Floats], object],
    clock: Stopwatch | None = None,
) -> None:
    """Collective: give `take` each of this rank's slabs with its values. Ranks go at their own pace, if they can."""
    if not isinstance(source, ReadsAlone):
        for assignment, values in read_scheduled(world, source, schedule, dtype, clock):
            with world.together():
                if world.rank in assignment:
                    take(assignment[world.rank], values)
        return
    buffer = Buffer()
    own = [assignment[world.rank] for assignment in schedule if world.rank in assignment]
    with contextlib.closing(source):
        source.begin(schedule)
        with world.together():
            for member_slab in clock.track("read", own, len(own)) if clock else own:
                values = buffer.room(member_slab.shape, dtype)
                source.read_alone(member_slab, values)
                take(member_slab, values)
