"""An ensemble that is updated where it lies: a rank reads a slab of all members, updates it, and writes it.

A *stack* is what a rank holds at once: one slab; or, where the values of a column are tied to each other, the same rows
of all the tied variables, with all their levels. Stacks are listed band after band of rows, and each rank takes a run
of them. So the ranks of a band share out its levels and variables, and need only that band's maps.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from parenkf.engine.decomposition.domain import Band, Domain
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.reading.schedule import assign_runs
from parenkf.state.fields import Field
from parenkf.state.slabs import Slab
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import FileSource

Stack = tuple[Slab, ...]

STACK_BYTES = 64 << 20
STATISTICS = 3  # the mean, the spread and the increment, which follow the members in a stack
_PLANES = 4  # that share the mixing of a column's map, and fill the registers. Long reads and writes count for more
_STACKS_A_RANK = 3
_FEWEST_VALUES = 1 << 12  # of a member in a stack, that are worth giving to another rank


def _rows_of(field: Field) -> int:
    return field.grid.size // field.row_length


def _row_step(source: FileSource, field: Field) -> int:
    """Return the rows of a variable that can only be read and written together."""
    layout, chunk, *_ = source.layouts[field.name]
    has_rows = field.plane_axes < len(field.axes)
    return chunk[field.axes[field.plane_axes]] if chunk and layout.compressed and has_rows else 1


def _in_bands(source: FileSource, fields: Sequence[Field], rows: int) -> list[slice]:
    """Return the columns of bands of about so many rows."""
    step = math.lcm(*(_row_step(source, field) for field in fields))
    total = _rows_of(fields[0])
    bands = -(-total // (max(rows // step, 1) * step))
    rows = -(-total // (bands * step)) * step
    length = fields[0].row_length
    return [slice(first * length, min(first + rows, total) * length) for first in range(0, total, rows)]


def _whole_columns(source: FileSource, field: Field, columns: slice) -> Slab:
    box = [slice(0, size) for size in field.flat_shape]
    if field.plane_axes < len(box):
        box[field.plane_axes] = slice(columns.start // field.row_length, columns.stop // field.row_length)
    return Slab(field, tuple(box), source.layouts[field.name].members)


def cut_stacks(
    source: FileSource, tied: Sequence[Sequence[Field]], values: int, columns: int, planes: int | None
) -> list[Stack]:
    """Return stacks of about so many `values` of a member, in bands of at most so many `columns`, if chunks allow.

    Each group of `tied` variables is cut into whole columns. Other stacks have `planes` planes, if that is given.
    """
    schema = source.schema
    deepest = max(field.planes for field in schema.fields)
    columns = min(columns, max(values // min(planes or _PLANES, deepest), 1))
    stacks: list[Stack] = []
    for field in schema.fields:
        is_tied = any(field in group for group in tied)
        # With a map for each level, the maps of all levels would not fit.
        in_pieces = [] if planes else source.bands_of_pieces(field, min(columns, values // field.planes))
        is_narrow = in_pieces and max(band.stop - band.start for band in in_pieces) <= columns
        for band in (
            () if is_tied else in_pieces if is_narrow else _in_bands(source, [field], columns // field.row_length)
        ):
            plane = band.stop - band.start
            size = min(values, plane * (planes or max(values // (plane * _PLANES), 1) * _PLANES))
            stacks += [(slab,) for slab in source.slabs(field, size, band)]
    for group in tied:
        most = min(columns, values // sum(field.planes for field in group))
        bands = _in_bands(source, group, most // group[0].row_length)
        stacks += [tuple(_whole_columns(source, field, band) for field in group) for band in bands]

    def place(stack: Stack) -> tuple[int, int]:
        """Return its band, by a count that is the same on staggered grids; and its level, if levels have own maps."""
        slab = stack[0]
        middle = (slab.columns.start + slab.columns.stop) / 2 / slab.field.grid.size
        bands = -(-schema.fields[0].grid.size // columns)
        return int(middle * bands), int(slab.planes[0]) % slab.field.levels if planes else 0

    return sorted(stacks, key=place)


def size_of(stack: Stack) -> int:
    """Return the number of one member's values in a stack."""
    return sum(slab.size for slab in stack)


def values_a_stack(domain: Domain, state_bytes: float) -> int:
    """Return the size to aim at, given the bytes that a rank may hold for each state."""
    even_share = domain.schema.size // (_STACKS_A_RANK * domain.world.size) if domain.world.size > 1 else math.inf
    return int(max(min(state_bytes, max(even_share, _FEWEST_VALUES)), 1))


class EnsembleInFiles(Ensemble):
    """An ensemble of which nothing is held. Its `stacks` say how it is gone through, and `holder` by which rank."""

    def __init__(
        self, domain: Domain, members: int, dtype: np.dtype, scratch: Scratch, stacks: list[Stack], *, cycling: bool
    ) -> None:
        """Set up the stacks. One analysis writes its results from them, and a `cycling` run from its checkpoint."""
        nothing = Band(range(0), slice(0, 0), domain.whole.words, domain.whole.columns)
        super().__init__(domain, members, dtype, scratch, bands=[nothing])
        self.stacks = stacks
        self.holder = assign_runs(list(map(size_of, stacks)), domain.world.size)
        self.writes_stacks = not cycling

    def slabs_to_write(self, cutter: Callable[[Field, slice], list[Slab]], fields: Sequence[Field] = ()) -> list[Slab]:
        """Return the slabs of the stacks if it `writes_stacks`, however a writer would have cut them."""
        if not self.writes_stacks:
            return super().slabs_to_write(cutter, fields)
        return [slab for stack in self.stacks for slab in stack]
