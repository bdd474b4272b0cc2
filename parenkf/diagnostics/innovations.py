"""How the observations compare with the ensemble."""

from collections.abc import Mapping

import numpy as np

from parenkf.errors import log
from parenkf.numerics.arrays import Array
from parenkf.observations.operators import groups_of
from parenkf.observations.table import Status, Table

_HUGE = 10.0  # standard deviations
_COMPARED = (Status.ASSIMILATED, Status.EVALUATED)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))


def innovations_by_type(table: Table, status: Array, statistics: Mapping[str, Array]) -> dict[str, dict[str, float]]:
    """In a well-tuned filter `prior_rms` is near `expected_rms`, the root of HPHᵀ + R (Evensen, appendix A)."""
    rows, found = np.flatnonzero(np.isin(status, _COMPARED)), {}
    for group in (rows[part] for part in groups_of(table.kind.code[rows])):
        before, after = (table.value[group] - statistics[f"{when}_mean"][group] for when in ("prior", "posterior"))
        found[table.kind.names[table.kind.code[group[0]]]] = {
            "count": len(group),
            "prior_bias": float(before.mean()),
            "prior_rms": _rms(before),
            "expected_rms": _rms(np.hypot(statistics["prior_spread"][group], table.error_sd[group])),
            "posterior_bias": float(after.mean()),
            "posterior_rms": _rms(after),
        }
    return found


def warn_of_huge_innovations(table: Table, rows: Array, innovation: Array, expected_sd: Array) -> None:
    """Wrong units look like this."""
    known = np.flatnonzero(np.isfinite(innovation))
    for group in (known[part] for part in groups_of(table.kind.code[rows[known]])):
        if (typical := np.median(np.abs(innovation[group]) / expected_sd[group])) > _HUGE:
            log.warning(
                f"CHECK THE UNITS of {table.kind.names[table.kind.code[rows[group[0]]]]}: "
                "its observations typically lie "
                f"{typical:.0f} standard deviations from the ensemble (by {np.median(innovation[group]):.4g})"
            )
