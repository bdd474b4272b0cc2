"""Land that no fill value declares, but a variable does."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array
from parenkf.state.catalog import Variable

_NEARLY_ZERO = 1e-3  # a packed mask unpacks only nearly to 0


def _part_of(values: Array, box: tuple[slice, ...]) -> Array:
    return values[box]


class Land(NamedTuple):
    """A variable that is 0 or missing on land; or, if it `counts_levels`, the number of levels that hold values."""

    variable: Variable
    counts_levels: bool = False
    spare_levels: int = 0  # that the count has too many


class LandMask(NamedTuple):
    """The rule that masks one variable. It holds nothing as large as that variable."""

    name: str
    axes: tuple[int | None, ...]  # for each of its own axes, the variable's; None for a singleton
    read: Callable[[tuple[slice, ...]], Array]
    level_axis: int | None  # the variable's, where levels are counted
    counts_levels: bool
    spare_levels: int

    @staticmethod
    def of(land: Land, dims: Sequence[str], level_dim: str | None) -> "LandMask":
        """`land` is on some of the variable's `dims`."""
        variable = land.variable
        return LandMask(
            name=variable.name,
            axes=tuple(dims.index(dim) if dim in variable.long_dims else None for dim in variable.dims),
            read=variable.read_box or functools.partial(_part_of, variable.values),
            level_axis=dims.index(level_dim) if level_dim in dims else None,
            counts_levels=land.counts_levels,
            spare_levels=land.spare_levels,
        )

    def values_in(self, box: tuple[slice, ...]) -> Array:
        """Return the mask's own values, in a shape that broadcasts to this box of the variable."""
        values = np.asarray(self.read(tuple(slice(None) if axis is None else box[axis] for axis in self.axes)))
        present = [axis for axis in self.axes if axis is not None]
        lengths = [box[axis].stop - box[axis].start for axis in present]
        values = values.reshape(lengths).transpose(np.argsort(present))
        return np.expand_dims(values, [axis for axis in range(len(box)) if axis not in present])

    def wet_in(self, box: tuple[slice, ...]) -> Array:
        """Return whether there are values, in a shape that broadcasts to this box of the variable."""
        values = self.values_in(box)
        if not self.counts_levels:
            return np.abs(values) > _NEARLY_ZERO
        level = np.zeros(1)
        if self.level_axis is not None:
            level = np.arange(box[self.level_axis].start, box[self.level_axis].stop)
            level = np.expand_dims(level, [axis for axis in range(len(box)) if axis != self.level_axis])
        return level < np.rint(values) - self.spare_levels
