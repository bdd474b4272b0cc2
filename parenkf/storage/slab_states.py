"""States that no rank holds. Any rank can read a slab of them, alone."""

from collections.abc import Callable, Sequence

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.state.slabs import MemberSlab, parts_of
from parenkf.storage.flat import Transfer

_AT_ONCE = 1 << 23  # values, with all states counted, that `computed_from` reads

Compute = Callable[..., Sequence[Floats] | Floats]  # from some arrays (states, elements) to the rows of new states


def _read_only(member_slab: MemberSlab, values: Floats) -> None:
    raise AssertionError("these states are computed from others")


class SlabStates:
    """A `Store` that can be sliced by state, as an array (states, elements) can."""

    def __init__(self, count: int, dtype: np.dtype, read: Transfer, write: Transfer = _read_only) -> None:
        self.dtype = dtype
        self._count = count
        self._read = read
        self._write = write

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, part: slice) -> "SlabStates":
        states = range(self._count)[part]
        return SlabStates(
            len(states),
            self.dtype,
            lambda member_slab, out: self.read(member_slab.counted_from(-states.start), out),
            lambda member_slab, values: self.write(member_slab.counted_from(-states.start), values),
        )

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (states, planes, columns). Land is NaN."""
        self._read(member_slab, out)

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Keep `values` (states, planes, columns)."""
        self._write(member_slab, values)


def computed_from(inputs: Sequence[SlabStates], compute: Compute, count: int, dtype: np.dtype) -> SlabStates:
    """Return `count` states that `compute` makes of the `inputs`, as they are read."""

    def read(member_slab: MemberSlab, out: Floats) -> None:
        states = member_slab.states
        for place, part in parts_of(member_slab.slab, _AT_ONCE // sum(map(len, inputs))):
            arrays = [np.empty((len(one), *part.shape), one.dtype) for one in inputs]
            for one, array in zip(inputs, arrays, strict=True):
                one.read(MemberSlab(range(len(one)), part), array)
            found = compute(*(array.reshape(len(array), part.size) for array in arrays))
            out[:, *place] = np.reshape(found[states.start : states.stop], (len(states), *part.shape))

    return SlabStates(count, dtype, read)


StateArray = Floats | SlabStates  # each rank's part of some states, or else whole states in files
