"""The stacks of one analysis: read from the members' files, and written to its results."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from parenkf.engine.decomposition.stack_writing import StackWriter
from parenkf.engine.decomposition.stacks import Stack
from parenkf.engine.in_slabs import SlabRead
from parenkf.engine.reading.land_mask import present_in
from parenkf.engine.reading.member_checks import Inspection
from parenkf.numerics.arrays import Floats
from parenkf.state.slabs import MemberSlab, Slab
from parenkf.storage.sources import FileSource


class MemberStacks:
    """The `StackFiles` of `analyze`. The members are inspected as they come in."""

    def __init__(self, source: FileSource, background: FileSource | None, writer: StackWriter, keep_fill: bool) -> None:
        """Prepare to read and write.

        With `keep_fill`, land may keep each file's fill value, and otherwise it becomes NaN.
        """
        self.inspection = Inspection(source.world, source, range(len(source)))
        self._source = source
        self._background = background
        self._writer = writer
        self._keep_fill = keep_fill

    @contextlib.contextmanager
    def opened(self) -> Iterator["MemberStacks"]:
        """Collective: the files can be read while the block runs."""
        with contextlib.ExitStack() as stack:
            for source in filter(None, (self._source, self._background)):
                stack.enter_context(contextlib.closing(source)).locate(range(len(source)))
            yield self

    def read(self, slab: Slab, out: Floats) -> SlabRead:
        """Fill `out` (members, planes, columns)."""
        member_slab = MemberSlab(range(len(out)), slab)
        fills = self._source.read_alone(member_slab, out, self._keep_fill)
        self.inspection.note(member_slab, out, fills)
        self.inspection.refuse_so_far()
        wet = present_in(member_slab, out[:1])[0] & (out[0] != fills[0])
        # NaN on land has a file keep what it stores there. So does its own fill, without being read again.
        for member in np.flatnonzero(np.isnan(fills)) if not wet.all() else ():
            np.copyto(out[member], np.nan, where=~wet)
        centre = None
        if self._background:
            centre = np.empty_like(out[:1])
            self._background.read_alone(MemberSlab(range(1), slab), centre)
        return SlabRead(fills, wet, centre)

    @property
    def passes_on(self) -> bool:
        """Whether some file takes only one writer."""
        return self._writer.passes_on

    def write(self, slab: Slab, values: Floats) -> None:
        """Write a slab to the files that this rank may write."""
        self._writer.write(slab, values)

    def pass_on(self, stacks: Mapping[int, Stack], values: Sequence[Floats]) -> None:
        """Collective: send each rank's stack to the writers of the other files."""
        self._writer.pass_on(stacks, values)
