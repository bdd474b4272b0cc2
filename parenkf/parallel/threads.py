"""The threads of one rank. They take parts of its work that do not depend on each other, so no bit depends on them."""

import collections
import concurrent.futures
import contextlib
import contextvars
import os
from collections.abc import Callable, Iterable, Iterator, Sized
from typing import NamedTuple, TypeVar

from parenkf.errors import Warnings, warn
from parenkf.parallel.world import World

Item = TypeVar("Item")
Result = TypeVar("Result")

MOST_THREADS = 256
_AHEAD = 4  # items that wait for each thread


class Cores(NamedTuple):
    """What a rank may use, and what all the ranks of its node may."""

    threads: int
    threads_of_node: int
    of_node: frozenset[int]


class _Pool(NamedTuple):
    cores: Cores
    executor: concurrent.futures.Executor | None = None


_ALONE = _Pool(Cores(1, 1, frozenset()))
_pool: contextvars.ContextVar[_Pool] = contextvars.ContextVar("threads", default=_ALONE)


def usable_cores() -> set[int]:
    """Return the cores that this process may run on."""
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def share_of_cores(world: World, launched: int) -> Cores:
    """Collective: a rank takes OMP_NUM_THREADS threads, or else its share of the cores that it may run on.

    The job has `launched` processes. Those that are not in `world` are taken to need as many cores as those that are.
    """
    own = usable_cores()
    ranks_on = collections.Counter(core for cores in world.node.gather(own) for core in cores)
    asked = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    share = sum(1 / ranks_on[core] for core in own) * min(world.size / launched, 1)
    count = int(asked) if asked.isdecimal() and int(asked) else int(share + 1e-6)
    count = min(max(count, 1), MOST_THREADS)
    return Cores(count, count * world.node.size, frozenset(ranks_on))


@contextlib.contextmanager
def using_threads(cores: Cores) -> Iterator[None]:
    """Let `in_threads` use a rank's threads within the block."""
    count = cores.threads
    with concurrent.futures.ThreadPoolExecutor(count) if count > 1 else contextlib.nullcontext() as executor:
        token = _pool.set(_Pool(cores, executor))
        try:
            yield
        finally:
            _pool.reset(token)


def cores_in_use() -> Cores:
    """Return what `using_threads` was given."""
    return _pool.get().cores


def thread_count() -> int:
    """Return the number of threads that `in_threads` would use here."""
    return cores_in_use().threads


def _in_a_thread(work: Callable[[Item], Result], item: Item) -> tuple[Result, list[str]]:
    _pool.set(_ALONE)  # a thread that waited for others of its pool could wait for ever
    with Warnings(held=True) as warnings:
        return work(item), warnings


def each_in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """Yield `work(item)` for each item. Results, warnings and errors come in the order of the items.

    `work` must not call MPI.
    """
    cores, executor = _pool.get()
    if executor is None or (isinstance(items, Sized) and len(items) < 2):
        yield from map(work, items)
        return
    waiting: collections.deque[concurrent.futures.Future[tuple[Result, list[str]]]] = collections.deque()

    def oldest() -> Result:
        result, warnings = waiting.popleft().result()
        for message in warnings:
            warn(message)
        return result

    try:
        for item in items:
            waiting.append(executor.submit(contextvars.copy_context().run, _in_a_thread, work, item))
            if len(waiting) > _AHEAD * cores.threads:
                yield oldest()
        while waiting:
            yield oldest()
    finally:  # after an error, nothing may go on writing
        concurrent.futures.wait([future for future in waiting if not future.cancel()])


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Return all that `each_in_threads` yields."""
    return list(each_in_threads(work, list(items)))
