"""How the observations compare with the ensemble. The arrays are by row of the table, and ranks share the rows."""

from collections.abc import Mapping

import numpy as np

from parenkf.errors import warn
from parenkf.numerics.arrays import Array
from parenkf.observations.screening import is_candidate
from parenkf.observations.table import Status, Table
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.world import World

_HUGE = 10.0  # standard deviations
_AT_ONCE = 1 << 15
_SHOWN_SAMPLE = 10_000


def innovations_by_type(
    world: World, table: Table, status: Array, statistics: Mapping[str, Array]
) -> dict[str, dict[str, float]]:
    """Collective. In a well-tuned filter `prior_rms` is near `expected_rms`, √(HPHᵀ + R) (Evensen, appendix A)."""
    part = world.part_of(len(table))
    rows = part.start + np.flatnonzero(is_candidate(status[part]))
    counts = world.sum(np.bincount(table.kind.code[rows], minlength=len(table.kind.names)))
    kinds = np.flatnonzero(counts)
    sums = ExactSums(world, 5, len(kinds))
    for some in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
        before, after = (table.value[some] - statistics[f"{when}_mean"][some] for when in ("prior", "posterior"))
        expected = statistics["prior_spread"][some] ** 2 + table.error_sd[some] ** 2
        sums.add(
            np.array([before, before**2, expected, after, after**2]), np.searchsorted(kinds, table.kind.code[some])
        )
    return {
        table.kind.names[kind]: {
            "count": int(counts[kind]),
            "prior_bias": means[0],
            "prior_rms": means[1] ** 0.5,
            "expected_rms": means[2] ** 0.5,
            "posterior_bias": means[3],
            "posterior_rms": means[4] ** 0.5,
        }
        for kind, means in zip(kinds, (sums.totals() / counts[kinds]).T.tolist(), strict=True)
    }


def _described(table: Table, row: int) -> str:
    level = "" if np.isnan(table.level[row]) else f", level {table.level[row]:g}"
    return f"observation {row + 1:,} ({table.value[row]:g} at {table.x[row]:g}, {table.y[row]:g}{level})"


def warn_of_huge_innovations(
    world: World,
    table: Table,
    own_rows: Array,
    status: Array,
    value: Array,
    error_sd: Array,
    mean: Array,
    spread: Array,
) -> set[str]:
    """Collective. Wrong units look like many of them, and a gross error like one. Returns the types that have any."""

    def misses(rows: Array) -> tuple[Array, Array]:
        innovation = value[rows] - mean[rows]
        return innovation, np.abs(innovation) / np.hypot(spread[rows], error_sd[rows])

    size, kind = misses(own_rows)[1], table.kind.code[own_rows]
    is_wild = (size > _HUGE) & (status[own_rows] == np.int8(Status.ASSIMILATED))
    counts = [
        np.bincount(kind[chosen], minlength=len(table.kind.names)) for chosen in (size > _HUGE, size >= 0, is_wild)
    ]
    huge, known, wild = world.sum(counts)
    found = np.flatnonzero((2 * huge > known) | (wild > 0))
    for k in found:
        name, rows = table.kind.names[k], np.flatnonzero((table.kind.code == k) & ~np.isnan(mean))
        if 2 * huge[k] > known[k]:
            innovation, size = misses(rows[:: len(rows) // _SHOWN_SAMPLE + 1])
            warn(
                f"CHECK THE UNITS of {name}: its observations typically lie {np.median(size):.0f} standard deviations "
                f"from the ensemble (by {np.median(innovation):.4g})"
                + ("; observations.outlier_sigma would leave them out" if wild[k] else "")
            )
            continue
        rows = rows[status[rows] == np.int8(Status.ASSIMILATED)]
        size = misses(rows)[1]
        warn(
            f"{wild[k]:,} of {name} are assimilated from more than {_HUGE:g} standard deviations away; the worst is "
            f"{_described(table, rows[size.argmax()])}, at {size.max():.0f}. "
            "Set observations.outlier_sigma to leave such out"
        )
    return {table.kind.names[k] for k in found}
