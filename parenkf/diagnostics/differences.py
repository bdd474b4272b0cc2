"""How the scores of some runs differ from those of the first, with bootstrap intervals."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.diagnostics.bootstrap import Difference, blocks_of_place, blocks_of_time, difference
from parenkf.diagnostics.figures import GREY, literal, new_panels, with_units
from parenkf.diagnostics.observation_statistics import Compared, as_text_cell
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.screening import is_verifying
from parenkf.state.catalog import Catalog

_FEWEST_TIMES = 25  # for blocks of time; with fewer they are of place
_MOST_DRAWN = 12  # types or variables
_IDENTITY = ("lon", "lat", "level", "time", "value")


class Row(NamedTuple):
    """One score of one run, less that of the first."""

    run: str
    of: str  # a type of observation, or a variable
    units: str
    score: str
    pairs: int
    blocks_of: str
    difference: Difference


def _in_common(one: Compared, other: Compared) -> tuple[Indices, Indices]:
    """The rows of each that hold the same observations."""
    keys = (np.nan_to_num(np.column_stack([run.columns[name] for name in _IDENTITY])) + 0.0 for run in (one, other))
    first, second = (np.ascontiguousarray(key).view(f"V{key.shape[1] * key.itemsize}").ravel() for key in keys)
    return np.intersect1d(first, second, return_indices=True)[1:]


def _terms(compared: Compared) -> dict[str, Floats]:
    """NaN where a score does not apply. The posterior is scored only where it has not seen the observation."""
    columns = compared.columns
    unseen = np.where(is_verifying(columns["status"].astype(np.int8)), 1.0, np.nan)
    return {
        "prior rms": compared.innovation**2,  # outliers too, or each run would drop its own worst misses
        "withheld posterior rms": unseen * (columns["value"] - columns["posterior_mean"]) ** 2,
        "withheld posterior crps": unseen * columns["posterior_crps"],
    }


def of_observations(by_type: Mapping[str, Mapping[str, Compared]], first: str) -> Iterator[Row]:
    """At the observations that both runs have. `by_type` holds each type's runs by name."""
    for kind, runs in by_type.items():
        for name in [name for name in runs if name != first and first in runs]:
            ours, theirs = _in_common(runs[name], runs[first])
            for (score, terms), others in zip(_terms(runs[name]).items(), _terms(runs[first]).values(), strict=True):
                is_known = np.isfinite(terms[ours] + others[theirs])
                if not is_known.any():
                    continue
                x, y, time = (runs[name].columns[key][ours[is_known]] for key in ("lon", "lat", "time"))
                by_time = len(np.unique(time)) >= _FEWEST_TIMES and runs[name].is_cycled
                block = blocks_of_time(time) if by_time else blocks_of_place(x, y)
                pair = terms[ours[is_known]], others[theirs[is_known]]
                found = difference(*pair, block, np.sqrt) if score.endswith("rms") else difference(*pair, block)
                yield Row(name, kind, runs[name].units, score, len(block), "time" if by_time else "place", found)


def of_twins(histories: Mapping[str, Catalog], burn_in: int) -> Iterator[Row]:
    """The time means of the errors against the truth, over the cycles that both runs have."""
    (_, first), *others = histories.items()
    for name, history in others:
        for stage in ("forecast", "analysis"):
            for key in [key for key in first if key.startswith(f"{stage}_rmse_") and key in history]:
                count = min(history[key].shape[0], first[key].shape[0])
                if count > burn_in:
                    ours, theirs = (each[key].values[burn_in:count] for each in (history, first))
                    found = difference(ours, theirs, blocks_of_time(np.arange(float(len(ours)))))
                    variable = key.removeprefix(f"{stage}_rmse_")
                    yield Row(name, variable, first[key].text("units"), f"{stage} rmse", len(ours), "time", found)


def write_differences(path: Path, rows: Sequence[Row]) -> None:
    """Write the differences as CSV."""
    with open(path, "w", newline="", encoding="utf-8", errors="replace") as file:
        table = csv.writer(file)
        table.writerow([*Row._fields[:-1], "blocks", "difference", "low", "high"])
        for row in rows:
            numbers = ("" if np.isnan(value) else f"{value:.6g}" for value in row.difference[:3])
            table.writerow([*map(as_text_cell, row[:3]), *row[3:-1], row.difference.blocks, *numbers])


def differences_figure(rows: Sequence[Row], first: str) -> Any:
    """A panel for each type or variable, since their units differ."""
    names = list(dict.fromkeys(row.of for row in rows))[:_MOST_DRAWN]
    longest = max(sum(row.of == name for row in rows) for name in names)
    figure, panels = new_panels(len(names), 2, 6.5, 1.1 + 0.35 * longest, 0.4)
    figure.suptitle(f"Scores less those of {literal(first)}, with 95 % intervals; below 0 is better", fontsize=10)
    for panel, name in zip(panels, names, strict=True):
        of_name = [row for row in rows if row.of == name]
        for k, row in enumerate(of_name):
            panel.plot([row.difference.low, row.difference.high], [k, k], color="C0")
            panel.plot(row.difference.value, k, "o", color="C0")
        panel.axvline(0, color=GREY, linewidth=0.7)
        panel.set_yticks(range(len(of_name)), [f"{literal(row.run)}: {row.score}" for row in of_name], fontsize=9)
        panel.set(xlabel=with_units(name, of_name[0].units), ylim=(len(of_name) - 0.5, -0.5))
    return figure
