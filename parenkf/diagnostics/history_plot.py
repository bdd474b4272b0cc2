"""The course of a cycling run."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.diagnostics.figures import BLUE, GREEN, GREY, ORANGE, literal, new_panels, with_units
from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog
from parenkf.state.clock import date_text
from parenkf.storage.netcdf import read_catalog

_DAY = 86400
_POINTS = 400
_MOST_COMPARED = 8  # variables
NOT_ESTIMATED = "noise that is not estimated"  # as the comment of a variable of history.nc


def _line(panel: Any, time: Floats, values: Floats, label: str, colour: str, style: str = "-") -> None:
    """Long runs are shown as means over blocks of cycles."""
    known = ~np.isnan(values)
    time = time[known]
    values = values[known]
    block = max(known.sum() // _POINTS, 1)
    time, values = (series[: len(series) // block * block].reshape(-1, block).mean(1) for series in (time, values))
    panel.plot(time, values, style, color=colour, label=label, linewidth=1.3, marker="." if len(time) < 15 else None)


def _times_of(history: Catalog) -> Floats:
    """Return each cycle's place on an axis: its date in days, or its day of the run, or its number."""
    if "date" in history:
        return history["date"].values / _DAY
    return history["time"].values / 24 if history["time"].text("units") == "hours" else history["cycle"].values


def _label_times(panel: Any, history: Catalog) -> None:
    """Dates are written by the model's own calendar, which matplotlib may not know."""
    if "date" not in history:
        panel.set_xlabel("day" if history["time"].text("units") == "hours" else "cycle")
        return
    from matplotlib.ticker import MaxNLocator, MultipleLocator

    days = np.ptp(history["date"].values) / _DAY
    margin = max(0.04 * days, 1 / 48)  # around a single date matplotlib would leave years, each hour with a tick
    panel.set_xlim(history["date"].values.min() / _DAY - margin, history["date"].values.max() / _DAY + margin)
    hours = next((step for step in (1, 3, 6, 12) if 24 * days <= 5 * step), None)
    panel.xaxis.set_major_locator(MultipleLocator(hours / 24) if hours else MaxNLocator(4, integer=True))
    calendar = history["date"].text("calendar")
    panel.xaxis.set_major_formatter(
        lambda day, _: date_text(day * _DAY, calendar)[: 16 if hours else 10].replace(" ", "\n")
    )
    panel.tick_params(axis="x", labelsize=8)
    panel.set_xlabel("")


def _variables_of(history: Catalog) -> list[str]:
    """Return the variables that are worth a panel."""
    prefix = "analysis_spread_"
    spreads = [key for key in history if key.startswith(prefix) and history[key].text("comment") != NOT_ESTIMATED]
    return [key.removeprefix(prefix) for key in spreads][:_MOST_COMPARED]


def _errors(panel: Any, history: Catalog, time: Floats, name: str) -> None:
    for stage, colour in (("forecast", ORANGE), ("analysis", BLUE), ("smoothed", GREEN)):
        for measure, word, style in (("rmse", "error", "-"), ("spread", "spread", ":")):
            if f"{stage}_{measure}_{name}" in history:
                _line(panel, time, history[f"{stage}_{measure}_{name}"].values, f"{stage} {word}", colour, style)
    title = "Error and spread" if f"analysis_rmse_{name}" in history else "Spread"
    units = history[f"analysis_spread_{name}"].text("units")
    panel.set(title=f"{title} of {literal(name)}", ylabel=with_units(name, units), ylim=(0, None))


def _parameter(panel: Any, history: Catalog, time: Floats, name: str) -> None:
    mean, spread = (history[f"analysis_{moment}_{name}"] for moment in ("mean", "spread"))
    panel.fill_between(time, mean.values - spread.values, mean.values + spread.values, alpha=0.25, label="± spread")
    _line(panel, time, mean.values, "analysis mean", BLUE)
    panel.set(title=f"The parameter {literal(name)}", ylabel=with_units(name, mean.text("units")))


def history_figure(folder: Path) -> Any:
    """A run's history.nc. Each variable has a panel of its own, since their units differ."""
    history = read_catalog(folder / "history.nc")
    if not history["cycle"].shape[0]:
        raise InputError(f"the run in {folder} has not finished a cycle yet")
    names = _variables_of(history)
    figure, (*variables, innovations, crps, ranks, seconds) = new_panels(len(names) + 4, 3, 14 / 3, 3.6)
    time = _times_of(history)
    for panel, name in zip(variables, names, strict=True):
        (_parameter if f"analysis_mean_{name}" in history else _errors)(panel, history, time, name)
    for name, label, colour, style in (
        ("rms", "root mean square", BLUE, "-"),
        ("expected", "expected from HPHᵀ + R", ORANGE, ":"),
        ("bias", "mean", GREY, "-"),
    ):
        _line(innovations, time, history[f"innovation_{name}"].values, label, colour, style)
    innovations.set(title="Innovations", ylabel="observation errors")
    _line(crps, time, history["crps"].values, "forecast against observations", BLUE)
    crps.set(title="Continuous ranked probability score", ylabel="observation errors", ylim=(0, None))
    for panel in (*variables, innovations, crps):
        _label_times(panel, history)
        panel.legend(frameon=False, fontsize=9)

    counts = history["rank_histogram"].values[len(time) // 5 :].sum(0)
    ranks.bar(
        np.arange(len(counts)),
        counts / max(counts.mean(), 1e-9),
        1.0,
        color=BLUE,
        edgecolor="white",
        linewidth=10 / len(counts),
    )
    ranks.axhline(1, color=GREY, linestyle=":")
    ranks.set(
        title="Rank histogram, after the first fifth of the run",
        xlabel="members below the observation",
        ylabel="share, over a flat one's",
    )
    phases = {
        name.removeprefix("seconds_"): v.values.sum() for name, v in history.items() if name.startswith("seconds_")
    }
    seconds.bar_label(seconds.barh(list(phases)[::-1], list(phases.values())[::-1], color=BLUE), fmt=" %.3g")
    seconds.set(title="Time by phase", xlabel="seconds")
    return figure


def compared_histories(folders: Mapping[str, Path]) -> Any:
    """A figure of several runs, which are given by name: their innovations, and the variables that all have."""
    histories = {name: read_catalog(folder / "history.nc") for name, folder in folders.items()}
    first = next(iter(histories.values()))
    spreads = [f"analysis_spread_{name}" for name in _variables_of(first)]
    common = [key for key in spreads if all(key in history for history in histories.values())][:_MOST_COMPARED]
    figure, (innovations, *others) = new_panels(1 + len(common), 3, 4.7, 3.6)
    _compare(innovations, histories, "innovation_rms", "innovation_expected")
    innovations.set(title="Innovations", ylabel="observation errors")
    for panel, spread in zip(others, common, strict=True):
        variable = spread.removeprefix("analysis_spread_")
        _compare(panel, histories, f"analysis_rmse_{variable}", spread)
        panel.set(title=f"Analyses of {literal(variable)}", ylabel=literal(first[spread].text("units")))
    return figure


def _compare(panel: Any, histories: Mapping[str, Catalog], actual: str, expected: str) -> None:
    are_alike = len({("date" in history, history["time"].text("units")) for history in histories.values()}) == 1
    for k, (name, history) in enumerate(histories.items()):
        for key, style in ((actual, "-"), (expected, ":")):
            if key in history and np.isfinite(history[key].values).any():
                label = f"{literal(name)}: {key.split('_')[1]}"
                _line(
                    panel,
                    _times_of(history) if are_alike else history["cycle"].values,
                    history[key].values,
                    label,
                    f"C{k}",
                    style,
                )
    panel.set(xlabel="cycle", ylim=(0, None))
    if are_alike:
        _label_times(panel, next(iter(histories.values())))
    if panel.lines:
        panel.legend(frameon=False, fontsize=9)
