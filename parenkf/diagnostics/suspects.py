"""The stations that are often wrong, as rules that `observations.reject_where` takes."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array, Floats, Integers, Mask, groups_of
from parenkf.observations.table import STATION, Status, Table

FAR = 3.0  # times √(spread² + error²)
FEWEST_WRONG = 3  # of a station's observations of one type; and they must be at least half
MOST_STATIONS = 1000  # of a type
_FAILED = (Status.OUTLIER, Status.BUDDY_CHECK)


def _name_of(station: Any) -> str:
    return station.decode(errors="replace") if isinstance(station, bytes) else f"{station:.15g}"


def often_wrong(station: Array, columns: Mapping[str, Floats]) -> list[str]:
    """Return such stations among the observations of one type. `columns` are those of observations.nc."""
    innovation = columns["value"] - columns["prior_mean"]
    is_far = np.abs(innovation) > FAR * np.hypot(columns["prior_spread"], columns["error_sd"])
    is_wrong: Mask = is_far | np.isin(columns["status"], _FAILED)
    names, wrong = np.unique(station[is_wrong], return_counts=True)
    names, wrong = names[wrong >= FEWEST_WRONG], wrong[wrong >= FEWEST_WRONG]
    compared = station[np.isfinite(innovation)]
    compared = np.sort(compared[np.isin(compared, names)])
    total = np.searchsorted(compared, names, "right") - np.searchsorted(compared, names)
    named = map(_name_of, names[2 * wrong >= total].tolist())
    return [name for name in named if name not in ("", "nan")][:MOST_STATIONS]


def suspect_stations(table: Table, status: Integers, statistics: Mapping[str, Floats]) -> list[dict[str, Any]]:
    """Return a rule for each type that has such stations."""
    station = table.extra_columns.get(STATION)
    if station is None or station.dtype.kind == "V":
        return []
    columns: dict[str, Any] = {"value": table.value, "error_sd": table.error_sd, "status": status}
    columns |= {name: statistics[name] for name in ("prior_mean", "prior_spread")}
    rules = []
    for rows in groups_of(table.kind.code):
        if names := often_wrong(station[rows], {name: column[rows] for name, column in columns.items()}):
            rules.append({"type": table.kind.names[table.kind.code[rows[0]]], STATION: names})
    return rules


def write_rules(path: Path, stations: Mapping[str, Sequence[str]]) -> None:
    """Write the `stations` of each type as TOML, to be pasted under [observations]."""

    def quoted(text: Any) -> str:
        return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")

    rules = [f"    {{ type = {quoted(kind)}, {STATION} = {quoted(list(names))} }}," for kind, names in stations.items()]
    path.write_text("\n".join(["reject_where = [", *rules, "]", ""]), encoding="utf-8")
