"""How the observations compare with the ensemble. The arrays are by row of the table, and ranks share the rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.config.tables import Output
from parenkf.diagnostics.by_level import innovations_by_level
from parenkf.diagnostics.suspects import suspect_stations
from parenkf.errors import warn
from parenkf.numerics.arrays import Floats, Indices, Integers
from parenkf.observations.table import ASSIMILATED, EVALUATED, Table
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.world import World

_HUGE = 10.0  # standard deviations
_AT_ONCE = 1 << 15
_SHOWN_SAMPLE = 10_000
_TERMS = (
    "before",
    "before²",
    "expected",
    "after",
    "after²",
    "variance",
    "before·after",
    "signal",
    "no posterior",
    "impact",
)
_OF_THE_POSTERIOR = ("after", "after²", "before·after")  # means over the observations that have one


def sums_by_type(world: World, table: Table, status: Integers, statistics: Mapping[str, Floats]) -> dict[str, Floats]:
    """Collective: the count of each type's assimilated or evaluated observations, and the sums of the `_TERMS`."""
    part = world.part_of(len(table))
    rows = part.start + np.flatnonzero((status[part] == ASSIMILATED) | (status[part] == EVALUATED))
    counts = world.sum(np.bincount(table.kind.code[rows], minlength=len(table.kind.names)))
    kinds = np.flatnonzero(counts)
    sums = ExactSums(world, len(_TERMS), len(kinds))
    for some in np.split(rows, range(_AT_ONCE, len(rows), _AT_ONCE)):
        before = table.value[some] - statistics["prior_mean"][some]
        after = table.value[some] - statistics["posterior_mean"][some]
        variance = table.error_sd[some] ** 2
        expected = statistics["prior_spread"][some] ** 2 + variance
        signal, impact = (statistics[n][some] if n in statistics else np.zeros(len(some)) for n in ("dfs", "impact"))
        terms = [
            before,
            before**2,
            expected,
            after,
            after**2,
            variance,
            before * after,
            signal,
            np.isnan(after),
            impact,
        ]
        sums.add(np.array(terms), np.searchsorted(kinds, table.kind.code[some]))
    totals = np.vstack([counts[kinds], sums.totals()])
    return {table.kind.names[kind]: column for kind, column in zip(kinds, totals.T, strict=True)}


def with_all_terms(sums: Floats) -> Floats:
    """One type's sums from a checkpoint, which may be older than the last of the terms."""
    return np.pad(sums, (0, 1 + len(_TERMS) - len(sums)))


def means_by_type(sums: Mapping[str, Floats], output: Output) -> dict[str, dict[str, float]]:
    """For a summary. In a well-tuned filter `prior_rms` is near `expected_rms`, √(HPHᵀ + R) (Evensen, appendix A).

    The error that Desroziers and others (2005) estimate, √mean((y - Hxᵃ)(y - Hxᶠ)), is then near the stated one.
    """
    found = {}
    for name, (count, *totals) in sums.items():
        total = dict(zip(_TERMS, totals, strict=True))
        with_posterior = count - total["no posterior"] or np.nan
        mean = {term: float(total[term] / (with_posterior if term in _OF_THE_POSTERIOR else count)) for term in _TERMS}
        found[name] = {
            "count": int(count),
            "prior_bias": mean["before"],
            "prior_rms": mean["before²"] ** 0.5,
            "expected_rms": mean["expected"] ** 0.5,
            "posterior_bias": mean["after"],
            "posterior_rms": mean["after²"] ** 0.5,
            "error_sd": mean["variance"] ** 0.5,
            "desroziers_error_sd": mean["before·after"] ** 0.5 if mean["before·after"] >= 0 else np.nan,
        }
        if output.influence:
            found[name]["dfs"] = float(total["signal"])
        if output.impact:
            found[name]["impact"] = float(total["impact"])
    return found


def by_level_and_station(
    world: World, table: Table, status: Integers, statistics: Mapping[str, Floats]
) -> dict[str, Any]:
    """Collective: return the summary's `innovations_by_level` and `suspect_stations`."""
    return {
        "innovations_by_level": innovations_by_level(world, table, status, statistics),
        "suspect_stations": world.from_root(lambda: suspect_stations(table, status, statistics)),
    }


def _described(table: Table, row: int) -> str:
    level = "" if np.isnan(table.level[row]) else f", level {table.level[row]:g}"
    return f"observation {row + 1:,} ({table.value[row]:g} at {table.x[row]:g}, {table.y[row]:g}{level})"


def warn_of_huge_innovations(
    world: World,
    table: Table,
    table_rows: Indices,
    status: Integers,
    value: Floats,
    error_sd: Floats,
    mean: Floats,
    spread: Floats,
) -> set[str]:
    """Collective. Wrong units look like many of them, and a gross error like one. Returns the types that have any."""

    def misses(rows: Indices) -> tuple[Floats, Floats]:
        innovation = value[rows] - mean[rows]
        return innovation, np.abs(innovation) / np.hypot(spread[rows], error_sd[rows])

    size = misses(table_rows)[1]
    kind = table.kind.code[table_rows]
    is_wild = (size > _HUGE) & (status[table_rows] == ASSIMILATED)
    counts = [
        np.bincount(kind[chosen], minlength=len(table.kind.names)) for chosen in (size > _HUGE, size >= 0, is_wild)
    ]
    huge, known, wild = world.sum(counts)
    found = np.flatnonzero((2 * huge > known) | (wild > 0))
    for k in found:
        name = table.kind.names[k]
        rows = np.flatnonzero((table.kind.code == k) & ~np.isnan(mean))
        if 2 * huge[k] > known[k]:
            innovation, size = misses(rows[:: len(rows) // _SHOWN_SAMPLE + 1])
            warn(
                f"CHECK THE UNITS of {name}: its observations typically lie {np.median(size):.0f} standard deviations "
                f"from the ensemble (by {np.median(innovation):.4g})"
                + ("; observations.outlier_sigma would leave them out" if wild[k] else "")
            )
            continue
        rows = rows[status[rows] == ASSIMILATED]
        size = misses(rows)[1]
        warn(
            f"{wild[k]:,} of {name} are assimilated from more than {_HUGE:g} standard deviations away; the worst is "
            f"{_described(table, rows[size.argmax()])}, at {size.max():.0f}. "
            "Set observations.outlier_sigma to leave such out"
        )
    return {table.kind.names[k] for k in found}
