"""One table from the parts that ranks have read."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array, offsets
from parenkf.observations.extra_columns import conformed
from parenkf.observations.table import NUMBERS, Labels, Outline, Table, concatenate
from parenkf.parallel.sharing import assemble, join
from parenkf.parallel.world import World


def join_tables(world: World, mine: dict[Any, Table]) -> Table:
    """Collective: all ranks' tables in the order of their keys, held once a node."""
    if world.size == 1:
        return concatenate([mine[key] for key in sorted(mine)])
    mine = {key: table for key, table in mine.items() if len(table)}
    gathered = world.gather({key: table.outline() for key, table in mine.items()})
    outlines = dict(sorted(item for theirs in gathered for item in theirs.items()))
    whole = Outline.joined(list(outlines.values()))
    first_row = dict(zip(outlines, offsets([outline.rows for outline in outlines.values()]).tolist(), strict=False))

    def column(dtype: Any, of_table: Callable[[Table], Array]) -> Array:
        def fill(as_bytes: Array) -> None:  # since MPI knows no strings
            for key, table in mine.items():
                as_bytes.view(dtype)[first_row[key] :][: len(table)] = of_table(table)

        return assemble(world, (whole.rows * np.dtype(dtype).itemsize,), np.uint8, fill).view(dtype)

    def extra_column(name: str, dtype: str) -> Array:
        return column(dtype, lambda table: conformed(table.extra_columns, len(table), {name: dtype})[name])

    varying = {name: column(dtype, attrgetter(name)) for name, dtype in NUMBERS.items() if name not in whole.constants}
    external = {}
    for members in whole.external:
        own = [(first_row[key], *table.external[members]) for key, table in mine.items() if members in table.external]
        rows = np.concatenate([np.empty(0, np.int64), *(first + some for first, some, _ in own)])
        values = np.vstack([np.empty((0, members)), *(values for _, _, values in own)])
        external[members] = join(world, rows), join(world, values)  # a format that has them is read in rank order
    kind = Labels(whole.kinds, column(np.int16, lambda table: table.kind.codes_among(whole.kinds)))
    units = Labels(whole.units, column(np.int16, lambda table: table.units.codes_among(whole.units)))
    extra_columns = {name: extra_column(name, dtype) for name, dtype in whole.extra_columns.items()}
    return whole.table(kind, units, whole.constants | varying, external, extra_columns)
