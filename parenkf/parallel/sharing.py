"""Arrays of the size of the grid or of the observations: every rank can read them, but a node holds them once."""

import math
import mmap
import os
import pickle
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from parenkf.numerics.arrays import Array, Integers, offsets
from parenkf.parallel import node_memory
from parenkf.parallel.world import World

Value = TypeVar("Value")

SMALLEST_SHARED = 1 << 20  # bytes; a smaller array is simply copied to every rank
_ALIGNMENT = 64
_COMBINED_AT_ONCE = 8 << 20


def _node_bytes(world: World, size: int) -> tuple[Array, Array] | None:
    node = world.node
    handle = node.broadcast(node_memory.create(size) if node.is_root else None)
    views = node_memory.attach(handle, size) if handle else None
    failures = world.sum(views is None)
    if handle and node.is_root:
        os.close(handle.descriptor)
    return None if failures else views


def _combine(world: World, values: Array, blank: Array) -> None:
    """Give every rank the entries that any has changed from `blank`."""
    raw = values.reshape(-1).view(f"u{values.itemsize}")
    pattern = blank.view(raw.dtype)
    step = _COMBINED_AT_ONCE // values.itemsize
    for first in range(0, len(raw) if world.size > 1 else 0, step):
        raw[first : first + step] = world.either(raw[first : first + step] ^ pattern) ^ pattern


def assemble(world: World, shape: tuple[int, ...], dtype: Any, fill: Callable[[Array], None], blank: Any = 0) -> Array:
    """Collective: an array of which each rank has set its own entries in `fill`. The others are `blank`."""
    if world.size == 1:
        whole = np.full(shape, blank, dtype)
        fill(whole)
        return whole
    blank = np.array(blank, dtype)
    size = math.prod(shape) * blank.itemsize
    views = _node_bytes(world, size) if size >= SMALLEST_SHARED else None
    if views is None:
        whole = np.full(shape, blank)
        fill(whole)
        _combine(world, whole, blank)
        return whole
    common, of_rank = (view.view(dtype) for view in views)
    node = world.node
    if blank != 0:
        common[node.part_of(len(common))] = blank
        node.barrier()
    fill(common.reshape(shape))
    node.barrier()
    if node.is_root:
        _combine(world.node_leaders, common, blank)
    node.barrier()
    # A page that no rank has read would be missing from every account of the job's memory.
    views[1][node.part_of(size)][:: mmap.PAGESIZE].max(initial=0)
    return of_rank.reshape(shape)


def collect(world: World, count: int, index: Any, values: Array, blank: Any = 0) -> Array:
    """Collective: `count` entries, of which this rank gives those at `index`."""

    def fill(whole: Array) -> None:
        whole[index] = values

    return assemble(world, (count, *values.shape[1:]), values.dtype, fill, blank)


def join(world: World, mine: Array) -> Array:
    """Collective: every rank's entries, in rank order."""
    if world.size == 1:
        return mine
    bounds = offsets(world.gather(len(mine)))
    return collect(world, int(bounds[-1]), slice(bounds[world.rank], bounds[world.rank + 1]), mine)


def made_once(world: World, work: Callable[[], Value]) -> Value:
    """Collective: rank 0 does the work. All get its error, or its result, whose arrays a node holds once."""
    with world.together():
        result = work() if world.is_root else None
    if world.size == 1:
        return result  # type: ignore[return-value]
    buffers: list[pickle.PickleBuffer] = []
    head = pickle.dumps(result, protocol=5, buffer_callback=buffers.append)
    head, sizes = world.broadcast((head, [buffer.raw().nbytes for buffer in buffers]))
    starts = offsets([-(-size // _ALIGNMENT) * _ALIGNMENT for size in sizes])

    def fill(whole: Integers) -> None:
        for start, buffer in zip(starts, buffers, strict=False):
            whole[start : start + buffer.raw().nbytes] = np.frombuffer(buffer.raw(), np.uint8)

    whole = assemble(world, (int(starts[-1]),), np.uint8, fill)
    parts = [whole[start : start + size] for start, size in zip(starts, sizes, strict=False)]
    return pickle.loads(head, buffers=parts)  # noqa: S301 (our own ranks)
