"""A group of ranks, or a single process without MPI, behind one small interface."""

import contextlib
import functools
import os
import pickle
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NoReturn, TypeVar

import numpy as np

from parenkf.errors import InputError, RunError, Warnings, as_run_error, warn
from parenkf.numerics.arrays import Array, Floats, Indices, Integers, offsets

Value = TypeVar("Value")

LARGEST_MESSAGE = 1 << 30  # bytes; MPI counts are 32-bit
_EAGER_SECONDS = 0.002


class _Alone(contextlib.nullcontext[None]):
    def __exit__(self, *failure: Any) -> None:
        if isinstance(failure[1], OSError | MemoryError):
            raise as_run_error(failure[1]) from None


_ALONE = _Alone()


class World:
    """Every method is collective unless it says otherwise."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.Get_rank() if comm else 0
        self.size: int = comm.Get_size() if comm else 1
        self.collectives = 0
        self.messages = 0  # received outside the collectives
        self.bytes_received = 0

    @property
    def is_root(self) -> bool:
        """Not collective: whether this is rank 0."""
        return self.rank == 0

    @functools.cached_property
    def _by_node(self) -> tuple["World", "World"]:
        if self.size == 1:
            return World(), World()
        from mpi4py import MPI

        node = World(self.comm.Split_type(MPI.COMM_TYPE_SHARED, self.rank))
        return node, self.split(node.is_root)

    @property
    def node(self) -> "World":
        """The ranks that share memory with this one."""
        return self._by_node[0]

    @property
    def node_leaders(self) -> "World":
        """For the first rank of a node: the first ranks of all nodes."""
        return self._by_node[1]

    def part_of(self, count: int) -> slice:
        """Not collective: return this rank's even share of some items."""
        return slice(self.rank * count // self.size, (self.rank + 1) * count // self.size)

    def _wait(self, requests: list[Any]) -> None:
        self.collectives += 1
        wait_for(requests)

    def exchange(self, outgoing: Mapping[int, Array], incoming: Mapping[int, Array]) -> None:
        """Send contiguous arrays to ranks, and fill others from ranks, in messages of bounded size."""
        if self.rank in outgoing:
            incoming[self.rank][...] = outgoing[self.rank]
        if self.size == 1:
            return
        self.bytes_received += sum(array.nbytes for rank, array in incoming.items() if rank != self.rank)
        self._wait(
            [
                start(message, rank)
                for start, arrays in ((self.comm.Irecv, incoming), (self.comm.Isend, outgoing))
                for rank, array in arrays.items()
                if rank != self.rank
                for message in _messages(array)
            ]
        )

    def trade_counts(self, counts: Integers) -> Integers:
        """How many items each rank has for this one, given how many this one has for each."""
        if self.size == 1:
            return counts
        theirs = np.empty(self.size, np.int64)
        mine = np.array(counts, np.int64)
        self._wait([self.comm.Ialltoall(mine, theirs)])
        self.bytes_received += mine.nbytes
        return theirs

    def trade_rows(self, rows: Array, counts: Integers, incoming: Indices) -> Array:
        """Send each rank its run of `rows`, and return the runs for this one. Both come in rank order."""
        if self.size == 1:
            return rows
        received = np.empty((int(incoming.sum()), *rows.shape[1:]), rows.dtype)
        self.exchange(runs_by_rank(np.ascontiguousarray(rows), counts), runs_by_rank(received, incoming))
        return received

    def share_rows(self, mine: Integers, counts: Integers) -> Integers:
        """Every rank's rows, in rank order: each owner broadcasts its own, all in one collective."""
        if self.size == 1:
            return mine
        whole = np.empty((int(counts.sum()), *mine.shape[1:]), mine.dtype)
        bounds = offsets(counts)
        mine = np.ascontiguousarray(mine)
        if whole.nbytes > LARGEST_MESSAGE:
            parts = {rank: whole[bounds[rank] : bounds[rank + 1]] for rank in range(self.size)}
            self.exchange(dict.fromkeys(parts, mine), parts)
        elif whole.size:
            row = whole.nbytes // len(whole)
            self.bytes_received += whole.nbytes - mine.nbytes
            self._wait([self.comm.Iallgatherv(_raw(mine), [_raw(whole), (counts * row, bounds[:-1] * row)])])
        return whole

    def broadcast_into(self, array: Floats) -> None:
        """Fill each rank's array with rank 0's."""
        if self.size > 1:
            self.bytes_received += 0 if self.is_root else array.nbytes
            self._wait([self.comm.Ibcast(message) for message in _messages(array)])

    def broadcast(self, value: Value) -> Value:
        """Rank 0's value. Arrays in it travel as they are, with no copy into the message."""
        if self.size == 1:
            return value
        buffers: list[pickle.PickleBuffer] = []
        head = pickle.dumps(value, protocol=5, buffer_callback=buffers.append) if self.is_root else b""
        parts = [np.frombuffer(part, np.uint8) for part in [memoryview(head), *(buffer.raw() for buffer in buffers)]]
        count = int(self.sum(len(parts) * self.is_root))
        sizes = self.sum([len(part) for part in parts] if self.is_root else [0] * count).tolist()
        if not self.is_root:
            parts = [np.empty(size, np.uint8) for size in sizes]
            self.bytes_received += sum(sizes)
        self._wait([self.comm.Ibcast(message) for part in parts for message in _messages(np.require(part, None, "W"))])
        return value if self.is_root else pickle.loads(parts[0].data, buffers=parts[1:])  # noqa: S301 (our own ranks)

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        mine = np.frombuffer(pickle.dumps(value, protocol=5), np.uint8)
        sizes = self.share_rows(np.array([len(mine)]), np.ones(self.size, int))
        parts = np.split(self.share_rows(mine, sizes), offsets(sizes)[1:-1])
        return [pickle.loads(part.data) for part in parts]  # noqa: S301 (our own ranks)

    def gather_at_root(self, value: Value) -> list[Value]:
        """Every rank's value on rank 0, and none on the others."""
        if self.size == 1:
            return [value]
        mine = np.frombuffer(pickle.dumps(value, protocol=5), np.uint8)
        counts = np.where(np.arange(self.size) == 0, len(mine), 0)
        incoming = self.trade_counts(counts)
        parts = runs_by_rank(self.trade_rows(mine, counts, incoming), incoming)
        return [pickle.loads(part.data) for part in parts.values()]  # noqa: S301 (our own ranks)

    def sum(self, integers: Any) -> Integers:
        """Sums over ranks. Only integers, whose sum cannot depend on the number of ranks."""
        return self.add_up(np.array(integers, np.int64, order="C"))

    def _reduce(self, integers: Integers, operation: str) -> Integers:
        if self.size > 1:
            from mpi4py import MPI

            self.bytes_received += integers.nbytes
            self._wait([self.comm.Iallreduce(MPI.IN_PLACE, integers, getattr(MPI, operation))])
        return integers

    def add_up(self, integers: Indices) -> Indices:
        """`sum` in place, for a large array of a narrow type."""
        return self._reduce(integers, "SUM")

    def sum_before(self, integers: Integers) -> Integers:
        """Sums of int64 over the ranks before this one."""
        sums = np.zeros_like(integers)
        if self.size > 1:
            self.bytes_received += integers.nbytes
            self._wait([self.comm.Iexscan(integers, sums)])
        return sums * (not self.is_root)

    def either(self, bits: Array) -> Array:
        """Set in place each bit that is set on any rank. `bits` are unsigned integers of any width."""
        return self._reduce(bits, "BOR")

    def largest(self, integer: int) -> int:
        """Return the largest of all ranks' integers."""
        return int(self._reduce(np.array([integer], np.int64), "MAX")[0])

    def largest_sizes(self, sizes: Floats) -> Floats:
        """Return the largest of all ranks' floats.

        They must not be negative, so that they are ordered as their bits are.
        """
        return self._reduce(np.array(sizes, np.float64).view(np.int64), "MAX").view(np.float64)

    def barrier(self) -> None:
        """Wait for all ranks, without keeping a core busy."""
        if self.size > 1:
            self._wait([self.comm.Ibarrier()])

    def together(self) -> contextlib.AbstractContextManager[None]:
        """Work of one rank alone. If it fails on any, all raise the lowest rank's error; and all give its warnings."""
        return _ALONE if self.size == 1 else self._together()

    @contextlib.contextmanager
    def _together(self) -> Iterator[None]:
        failure: Exception | None = None
        with Warnings(held=True) as warnings:
            try:
                yield
            except (InputError, RunError) as error:
                failure = error
            except (OSError, MemoryError) as error:
                failure = as_run_error(error)
        if not self.sum(bool(failure or warnings)):
            return
        failures, said = zip(*self.gather((failure, warnings)), strict=True)
        for message in dict.fromkeys(message for messages in said for message in messages):
            warn(message)
        first = next(filter(None, failures), None)
        if first:
            raise failure if failure and str(failure) == str(first) else first

    def from_root(self, work: Callable[[], Value]) -> Value:
        """Rank 0 does the work, and all get its result or its error."""
        with self.together():
            result = work() if self.is_root else None
        return self.broadcast(result)  # type: ignore[return-value]

    def split(self, colour: int) -> "World":
        """The ranks that give the same `colour` as this one."""
        return World(self.comm.Split(colour, self.rank) if self.comm else None)

    def free(self) -> None:
        """Give the communicator back."""
        for part in self.__dict__.pop("_by_node", ()):
            part.free()
        if self.comm:
            self.comm.Free()

    def abort(self, message: str, status: int = 1) -> NoReturn:
        """End every rank from this one alone, when the others may be anywhere."""
        print(message, file=sys.stderr, flush=True)
        if self.size > 1:
            time.sleep(0.2)  # a launcher drops the output that it has not yet forwarded
            self.comm.Abort(status)
        os._exit(status)


def wait_for(requests: list[Any], meanwhile: Callable[[], bool] | None = None) -> None:
    """MPI's own wait spins, which starves the very rank it waits for when ranks share a core.

    `meanwhile` does a little other work, and says whether there may be more.
    """
    started = time.perf_counter()
    while requests and not requests[0].Testall(requests):
        if meanwhile and meanwhile():
            started = time.perf_counter()
            continue
        meanwhile = None
        waited = time.perf_counter() - started
        if waited < _EAGER_SECONDS:
            os.sched_yield()
        else:
            time.sleep(min(waited / 50, 0.005))


def runs_by_rank(rows: Array, counts: Integers) -> dict[int, Array]:
    """Consecutive runs of `rows`, as views, for the ranks whose count is not 0."""
    bounds = offsets(counts).tolist()
    return {rank: rows[bounds[rank] : bounds[rank + 1]] for rank in np.flatnonzero(counts).tolist()}


def _raw(array: Array) -> Integers:
    assert array.flags.c_contiguous
    return array.reshape(-1).view(np.uint8)


def _messages(array: Array) -> list[Integers]:
    raw = _raw(array)
    return [raw[first : first + LARGEST_MESSAGE] for first in range(0, len(raw), LARGEST_MESSAGE)]
