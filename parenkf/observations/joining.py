"""One table from the parts that ranks have read."""

import numpy as np

from parenkf.numerics.arrays import Array
from parenkf.observations.extra_columns import conformed
from parenkf.observations.table import NUMBERS, Labels, Outline, Table
from parenkf.parallel.sharing import join
from parenkf.parallel.world import World


def _join_bytes(world: World, column: Array) -> Array:
    """For any type, since MPI knows no strings."""
    as_bytes = np.ascontiguousarray(column).view(np.uint8).reshape(len(column), column.itemsize)
    return join(world, as_bytes).view(column.dtype)[:, 0]


def join_tables(world: World, mine: Table) -> Table:
    """Collective: all ranks' rows in rank order, held once a node."""
    if world.size == 1:
        return mine
    outlines = world.gather(mine.outline())
    whole = Outline.joined(outlines)
    first_state = sum(outline.rows for outline in outlines[: world.rank])
    columns = {
        name: whole.constants[name] if name in whole.constants else join(world, np.asarray(getattr(mine, name), kind))
        for name, kind in NUMBERS.items()
    }
    external = {}
    for members in whole.external:
        rows, values = mine.external.get(members, (np.empty(0, int), np.empty((0, members))))
        external[members] = join(world, first_state + rows.astype(np.int64)), join(world, np.asarray(values, float))
    kind = Labels(whole.kinds, join(world, mine.kind.codes_among(whole.kinds)))
    units = Labels(whole.units, join(world, mine.units.codes_among(whole.units)))
    extra_columns = {
        name: _join_bytes(world, own)
        for name, own in conformed(mine.extra_columns, len(mine), whole.extra_columns).items()
    }
    return whole.table(kind, units, columns, external, extra_columns)
