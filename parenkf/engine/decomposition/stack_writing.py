"""Writing results from the ranks that hold their stacks."""

import contextlib
from collections.abc import Mapping, Sequence
from typing import IO

import numpy as np

from parenkf.engine.decomposition.stacks import EnsembleInFiles, Stack
from parenkf.engine.decomposition.writing import Access, Stream, Writer, close_writers, open_writers
from parenkf.engine.reading.schedule import assign_runs, slab_values
from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Buffer, Floats, offsets
from parenkf.parallel.threads import in_threads
from parenkf.state.slabs import MemberSlab, Slab, member_slabs_of
from parenkf.storage.disk import flush_all, read_at, write_at


class StackWriter:
    """The constructor is collective, and so is every method unless it says otherwise.

    A file that takes only one writer is sent its values. If it must be written at one go, they wait in a scratch file.
    """

    def __init__(self, ensemble: EnsembleInFiles, results: Sequence[tuple[int, Writer]]) -> None:
        """Prepare the `results`. Each writer comes with the first state of a stack that it takes."""
        self.ensemble = ensemble
        self.world = world = ensemble.world
        self._size = slab_values(world, ensemble.dtype)
        self._writers = [writer for _, writer in results]
        open_writers(ensemble, [(writer, self._size) for writer in self._writers])
        self._streams: list[Stream] = []
        self._states: list[slice] = []  # by stream: its states in a stack
        for first, writer in results:
            for stream in writer.streams(ensemble, self._size):
                self._streams.append(stream)
                self._states.append(slice(first + stream.states.start, first + stream.states.stop))
        self._shared = [k for k, stream in enumerate(self._streams) if stream.shared]
        lone = [k for k, stream in enumerate(self._streams) if not stream.shared]
        self._lone: dict[int, list[int]] = {}  # by the rank that writes them
        for k, rank in zip(lone, assign_runs([len(self._streams[k].states) for k in lone], world.size), strict=True):
            self._lone.setdefault(rank, []).append(k)
        self._written: set[int] = set()
        self._spool: IO[bytes] | None = None
        self._waiting: dict[tuple[int, Slab], int] = {}  # by stream and slab: its place in the spool
        self._spooled = 0
        self._outgoing, self._incoming = Buffer(), Buffer()

    def _keep(self, number: int, slab: Slab, values: Floats) -> None:
        scratch = self.ensemble.scratch
        self._spool = self._spool or scratch.file()
        self._waiting[number, slab] = self._spooled
        with scratch.keeping(self._spooled + values.nbytes):
            write_at(self._spool.fileno(), values.reshape(-1).view(np.uint8).data, self._spooled)
        self._spooled += values.nbytes

    def _write(self, slab: Slab, by_stream: Mapping[int, Floats]) -> None:
        def write_one(number: int) -> None:
            stream = self._streams[number]
            with contextlib.closing(stream.sink):  # there may be more files than a process can have open
                stream.sink.write(MemberSlab(stream.states, slab), by_stream[number])

        self._written.update(by_stream)
        in_threads(write_one, [k for k in by_stream if self._streams[k].access is Access.ANY_THREAD])
        for number, values in by_stream.items():
            if self._streams[number].access is Access.ANY_TIME:
                write_one(number)
            elif self._streams[number].access is Access.AT_ONE_GO:
                self._keep(number, slab, values)

    def _parts(self, stack: Stack, writer: int, buffer: Buffer) -> tuple[Floats, list[dict[int, Floats]]]:
        """Return room for a message to a writer; and for each slab of the stack, its part for each stream."""
        numbers = self._lone[writer]
        shapes = [(len(self._streams[k].states), *slab.shape) for slab in stack for k in numbers]
        starts = offsets([np.prod(shape) for shape in shapes])
        message = buffer.room((int(starts[-1]),), self.ensemble.dtype)
        parts = iter(part.reshape(shape) for part, shape in zip(np.split(message, starts[1:-1]), shapes, strict=True))
        return message, [{k: next(parts) for k in numbers} for _ in stack]

    @property
    def passes_on(self) -> bool:
        """Not collective: whether any rank must send values to another."""
        return bool(self._lone) and self.world.size > 1

    def write(self, slab: Slab, values: Floats) -> None:
        """Not collective: write `values` (states, planes, columns) to the files that this rank may write."""
        self._write(slab, {k: values[self._states[k]] for k in self._shared + self._lone.get(self.world.rank, [])})

    def pass_on(self, stacks: Mapping[int, Stack], values: Sequence[Floats]) -> None:
        """Have each rank's stack written to the other files. `values` are those of this rank's slabs."""
        world = self.world
        # A writer hears from one rank at a time, so that it needs room for only one stack.
        for step in sorted({(writer - holder) % world.size for writer in self._lone for holder in stacks} - {0}):
            writer, holder = (world.rank + step) % world.size, (world.rank - step) % world.size
            outgoing, incoming = {}, {}
            received: list[dict[int, Floats]] = []
            if world.rank in stacks and writer in self._lone:
                outgoing[writer], parts = self._parts(stacks[world.rank], writer, self._outgoing)
                for by_stream, of_slab in zip(parts, values, strict=True):
                    for number, part in by_stream.items():
                        part[...] = of_slab[self._states[number]]
            if holder in stacks and world.rank in self._lone:
                incoming[holder], received = self._parts(stacks[holder], world.rank, self._incoming)
            world.exchange(outgoing, incoming)
            with world.together():
                for slab, by_stream in zip(stacks.get(holder, ()), received, strict=False):
                    self._write(slab, by_stream)

    def _write_what_waits(self, number: int) -> None:
        assert self._spool
        stream = self._streams[number]
        dtype = self.ensemble.dtype
        try:
            for member_slab in member_slabs_of(stream.states, stream.slabs, self._size):
                values = self._incoming.room(member_slab.shape, dtype)
                before = (member_slab.states.start - stream.states.start) * member_slab.slab.size * dtype.itemsize
                position = self._waiting[number, member_slab.slab] + before
                read_at(self._spool.fileno(), values.reshape(-1).view(np.uint8).data, position)
                stream.sink.write(member_slab, values)
        except (InputError, RunError):
            with contextlib.suppress(InputError, RunError, OSError):
                stream.sink.close()
            raise
        stream.sink.close()

    def finish(self) -> None:
        """Complete the files, and wait until they are on the disk."""
        with self.world.together(), self._spool or contextlib.nullcontext():
            for number in sorted(self._written):
                if self._streams[number].access is Access.AT_ONE_GO:
                    self._write_what_waits(number)
            flush_all(*(path for number in sorted(self._written) for path in self._streams[number].written()))
        close_writers(self.world, self._writers)
