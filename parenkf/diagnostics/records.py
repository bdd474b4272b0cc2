"""How well a series of analyses follows the records that it was not given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.diagnostics.verification import GROUPS
from parenkf.numerics.arrays import Floats, Indices, Integers, groups_of
from parenkf.observations.table import STATION, Table

FEWEST_VALUES = 3  # of a record, for it to have a correlation
MOST_RECORDS = 10_000  # that a summary lists


def correlation_and_efficiency(observed: Floats, estimated: Floats) -> tuple[float, float]:
    """Return Pearson's correlation, and the coefficient of efficiency 1 - Σ(o - e)² / Σ(o - mean o)²."""
    o, e = observed - observed.mean(), estimated - estimated.mean()
    if len(o) < FEWEST_VALUES or not o.any():
        return np.nan, np.nan
    return float(o @ e / (np.sqrt((o @ o) * (e @ e)) or np.nan)), float(
        1 - ((observed - estimated) ** 2).sum() / (o @ o)
    )


def _records(table: Table, rows: Indices) -> list[Indices]:
    """Split some rows by type, level and station. Where no station is named, the place stands for it."""
    station = table.extra_columns.get(STATION, np.full(len(table), b""))[rows]
    is_named = station != b"" if station.dtype.kind == "S" else np.isfinite(station)
    place = [np.where(is_named, 0, column[rows]) for column in (table.x, table.y)]
    keys = (np.unique(key, return_inverse=True)[1] for key in (station, *place, table.level[rows]))
    return [rows[group] for group in groups_of(table.kind.code[rows], *keys)]


def _described(table: Table, rows: Indices, estimated: Floats) -> dict[str, Any]:
    first = rows[0]
    record: dict[str, Any] = {"type": table.kind.names[table.kind.code[first]]}
    if STATION in table.extra_columns:
        station = table.extra_columns[STATION][first]
        record["station"] = station.decode(errors="replace") if isinstance(station, bytes) else f"{station:.15g}"
    place = {"lon": float(table.x[first]), "lat": float(table.y[first]), "level": float(table.level[first])}
    correlation, efficiency = correlation_and_efficiency(table.value[rows], estimated[rows])
    return record | place | {"count": len(rows), "correlation": correlation, "efficiency": efficiency}


def _median(values: list[float]) -> float:
    known = [value for value in values if value == value]
    return float(np.median(known)) if known else np.nan


def scores_of_records(table: Table, status: Integers, statistics: Mapping[str, Floats]) -> dict[str, Any]:
    """Return the summary's keys `withheld`, `evaluated` and `records`. A type has the medians of its records."""
    found: dict[str, Any] = {}
    estimated = statistics["posterior_mean"]
    for group, fate in GROUPS.items():
        rows = np.flatnonzero((status == fate) & np.isfinite(estimated))
        records: list[dict[str, Any]] = [
            _described(table, record, estimated) | {"status": group} for record in _records(table, rows) if len(record)
        ]
        for kind in np.unique(table.kind.code[rows]):
            of_kind = rows[table.kind.code[rows] == kind]
            name = table.kind.names[kind]
            scores: dict[str, float] = {"count": len(of_kind)}
            for stage in ("prior", "posterior"):
                miss = table.value[of_kind] - statistics[f"{stage}_mean"][of_kind]
                scores[f"{stage}_bias"] = float(miss.mean())
                scores[f"{stage}_rms"] = float(np.sqrt(np.mean(miss**2)))
                scores[f"{stage}_spread"] = float(np.sqrt(np.mean(statistics[f"{stage}_spread"][of_kind] ** 2)))
            for key in ("correlation", "efficiency"):
                scores[key] = _median([record[key] for record in records if record["type"] == name])
            found.setdefault(group, {})[name] = scores
        if records:
            found["records"] = [*found.get("records", []), *records][:MOST_RECORDS]
    return found
