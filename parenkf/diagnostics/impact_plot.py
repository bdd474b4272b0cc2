"""The observations' impacts: summed by type and by each further column, and on a map."""

import csv
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.diagnostics.figures import BLUE, GREY, ORANGE, literal, new_panels
from parenkf.diagnostics.maps import Map
from parenkf.diagnostics.observation_statistics import as_text_cell
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.observations.writing import FURTHER
from parenkf.storage.netcdf import read_catalog, read_text_rows

_MOST_VALUES = 100_000  # of a further column; one with more is a measurement, and no label
_MOST_BARS = 16
_MOST_DRAWN = 2  # further columns
_LABEL = "impact; below 0 it helped"


class Sums(NamedTuple):
    """For each value of one column, from the most helpful to the most harmful."""

    values: list[str]
    counts: Indices
    impacts: Floats


class Impacts(NamedTuple):
    """The impacts of a run's assimilated observations."""

    x: Floats
    y: Floats
    impact: Floats
    by_column: dict[str, Sums]


def _sums(column: Array, impact: Floats) -> Sums:
    values, number = np.unique(column, return_inverse=True)
    totals: Array = np.bincount(number, impact)
    order = np.argsort(totals, kind="stable")
    words = [f"{value:.15g}" if isinstance(value, float) else str(value) for value in values[order].tolist()]
    return Sums(words, np.bincount(number)[order], totals[order])


def read_impacts(path: Path) -> Impacts | None:
    """From an observations.nc; None if it has none."""
    catalog = read_catalog(path)
    is_known = np.isfinite(catalog["impact"].values) if "impact" in catalog else np.empty(0, bool)
    if not is_known.any():
        return None
    x, y, impact = (catalog[name].values[is_known] for name in ("lon", "lat", "impact"))
    kinds = np.array(catalog["variable"].text("flag_meanings").split())
    columns = {"type": kinds[catalog["variable"].values[is_known].astype(int)]}
    numbers = {
        name: variable.values
        for name, variable in catalog.items()
        if variable.text("comment") == FURTHER and len(variable.dims) == 1
    }
    for name, column in (numbers | read_text_rows(path, "obs")).items():
        if len(np.unique(column[is_known])) <= _MOST_VALUES:
            columns.setdefault(name, column[is_known])
    return Impacts(x, y, impact, {name: _sums(column, impact) for name, column in columns.items()})


def write_impacts(path: Path, impacts: Impacts) -> None:
    """Write the impacts as CSV."""
    with open(path, "w", newline="", encoding="utf-8", errors="replace") as file:
        table = csv.writer(file)
        table.writerow(["column", "value", "count", "impact"])
        for name, sums in impacts.by_column.items():
            for value, count, impact in zip(*sums, strict=True):
                table.writerow([as_text_cell(name), as_text_cell(value), count, f"{impact:.6g}"])


def _bars(panel: Any, name: str, sums: Sums) -> None:
    count = len(sums.values)
    shown = np.arange(count) if count <= _MOST_BARS else np.r_[: _MOST_BARS // 2, count - _MOST_BARS // 2 : count]
    impacts = sums.impacts[shown]
    panel.barh(range(len(shown)), impacts, color=np.where(impacts < 0, BLUE, ORANGE))
    panel.set_yticks(range(len(shown)), [literal(sums.values[k][:24]) for k in shown], fontsize=8)
    panel.axvline(0, color=GREY, linewidth=0.7)
    panel.set_ylim(max(len(shown), 6) - 0.4, -0.6)
    panel.set(title=f"By {literal(name)}" + f": the best and worst of {count:,}" * (count > len(shown)), xlabel=_LABEL)


def impact_figure(impacts: Impacts, on: Map | None, land: Floats) -> Any:
    """`land` is a field by column, which is NaN there."""
    labels = [item for item in impacts.by_column.items() if item[0] == "type" or len(item[1].values) > 1]
    labels = labels[: 1 + _MOST_DRAWN]
    figure, panels = new_panels(len(labels) + bool(on), 2, 6.2, 4)
    for panel, (name, sums) in zip(panels, labels, strict=False):
        _bars(panel, name, sums)
    if on:
        panel = panels[-1]
        top = float(np.percentile(np.abs(impacts.impact), 95)) or 1.0
        drawn = on.draw_means(panel, impacts.x, impacts.y, impacts.impact, cmap="RdBu_r", vmin=-top, vmax=top)
        figure.colorbar(drawn, cax=panel.inset_axes([1.02, 0, 0.035, 1]), label=_LABEL)
        on.draw_frame(panel, land)
        panel.set_title("Mean impact of an observation")
    return figure
