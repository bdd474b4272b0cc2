"""One type of observation: its statistics against level and time, its ranks, and where it missed or was left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.diagnostics.figures import GREY, literal, new_figure, with_units
from parenkf.diagnostics.maps import MOST_MARKERS, Map
from parenkf.diagnostics.observation_statistics import Bins, Compared, bins_for
from parenkf.numerics.arrays import Floats
from parenkf.observations.table import Level, Status
from parenkf.state.clock import date_text
from parenkf.state.fields import Vertical

_MEASURES = {
    "rmse": ("RMSE of the prior", "-"),
    "expected": ("expected from spread and error", ":"),
    "posterior_rmse": ("RMSE of the posterior", "-."),
    "bias": ("bias, observed less prior", "--"),
}
_COUNTS = {"used": ("used", "-"), "offered": ("offered", ":")}


def _curves(
    panel: Any, runs: Mapping[str, Compared], bins: Bins, shown: Mapping[str, tuple[str, str]], unit: str
) -> None:
    """Levels go up the side, and times along the bottom."""
    first = next(iter(runs.values()))
    is_dated = bins.column == "time" and first.calendar
    position = (bins.centres - bins.centres[0]) / 3600 if is_dated else bins.centres
    label = f"hours since {date_text(bins.centres[0], first.calendar)}" if is_dated else bins.label
    if bins.level_kind == Level.PRESSURE:
        position = position / 100
        label = "pressure (hPa)"
    for k, compared in enumerate(runs.values()):
        statistics = bins.statistics(compared)._asdict()
        for number, (key, (name, line)) in enumerate(shown.items()):
            if np.isnan(statistics[key]).all():
                continue
            points = (position, statistics[key]) if bins.column == "time" else (statistics[key], position)
            colour = f"C{k if len(runs) > 1 else number}"
            panel.plot(*points, line, color=colour, marker=".", markersize=4, label=None if k else name)
    if bins.column == "time":
        panel.axhline(0, color=GREY, linewidth=0.5)
        panel.set(xlabel=label, ylabel=unit)
    else:
        panel.axvline(0, color=GREY, linewidth=0.5)
        panel.set(xlabel=unit, ylabel=label)
    panel.legend(fontsize=8, framealpha=0.7)


def _totals(panel: Any, runs: Mapping[str, Compared], of_all: Bins, unit: str) -> None:
    for k, (name, compared) in enumerate(runs.items()):
        statistics = of_all.statistics(compared)
        heights = [getattr(statistics, key)[0] for key in _MEASURES]
        label = f"{literal(name)}: {statistics.used[0]:,} used of {statistics.offered[0]:,}"
        bars = panel.bar(
            np.arange(len(heights)) + 0.8 * (k + 0.5) / len(runs) - 0.4, heights, 0.8 / len(runs), label=label
        )
        panel.bar_label(bars, ["" if np.isnan(height) else f"{height:.3g}" for height in heights], fontsize=8)
    panel.set_xticks(range(len(_MEASURES)), ["prior\nRMSE", "expected", "posterior\nRMSE", "bias"])
    panel.set(title="All together", ylabel=unit, xlim=(-0.5, len(_MEASURES) - 0.5))
    panel.margins(y=0.12 + 0.08 * len(runs))
    panel.legend(frameon=False, fontsize=8)


def _ranks(panel: Any, runs: Mapping[str, Compared]) -> None:
    for k, compared in enumerate(runs.values()):
        counts = compared.ranks()
        edges = np.arange(len(counts) + 1) - 0.5
        panel.stairs(counts / max(counts.mean(), 1e-9), edges, color=f"C{k}", fill=len(runs) == 1)
    panel.axhline(1, color=GREY, linestyle=":")
    panel.set(title="Rank histogram", xlabel="members below the observation", ylabel="share, over a flat one's")


def _innovations(panel: Any, compared: Compared, on: Map, unit: str) -> None:
    used = compared.is_used & np.isfinite(compared.columns["lon"] + compared.columns["lat"])
    x = compared.columns["lon"][used]
    y = compared.columns["lat"][used]
    innovation = compared.innovation[used]
    top = float(np.percentile(np.abs(innovation), 95)) if used.any() else 0.0
    drawn = on.draw_means(panel, x, y, innovation, cmap="RdBu_r", vmin=-(top or 1), vmax=top or 1)
    panel.figure.colorbar(drawn, cax=panel.inset_axes([1.02, 0, 0.035, 1]), label=unit)
    panel.set_title("Mean innovation, observed less prior")


def _rejections(panel: Any, compared: Compared, on: Map) -> None:
    from matplotlib import colormaps

    status, x, y = (compared.columns[name] for name in ("status", "lon", "lat"))
    fates = [Status(int(fate)) for fate in np.unique(status[~compared.is_used])]
    colours = colormaps["tab20"](np.array([*range(0, 20, 2), *range(1, 20, 2)]))
    are_many = len(np.unique((x + 1j * y)[~compared.is_used])) > MOST_MARKERS
    for fate in fates:
        chosen = status == fate
        label = f"{chosen.sum():,} {fate.name.lower()}"
        places = np.unique((x + 1j * y)[chosen & (not are_many)])
        panel.scatter(*on.project(places.real, places.imag), 12, [colours[fate]], label=label, zorder=3)
    if are_many:  # each box takes the colour of its commonest reason
        counts = np.array([on.binned(x[status == fate], y[status == fate]) for fate in fates])
        on.draw_boxes(panel, colours[fates][counts.argmax(0)] * (counts.sum(0) > 0)[..., None])
    if fates:
        panel.legend(fontsize=8, framealpha=0.7, loc="upper left", bbox_to_anchor=(1, 1))
    panel.set_title("Left out, by reason" if fates else "None was left out")


def _grows_downward(bins: Bins, vertical: Vertical | None) -> bool:
    if bins.level_kind is None or vertical is None or bins.level_kind == Level.PRESSURE:
        return bins.level_kind == Level.PRESSURE
    if vertical.submerged:
        return bool(bins.centres.mean() > 0)
    return bins.level_kind == Level.NATIVE and (vertical.downward or vertical.quantity == "pressure")


def type_figure(
    kind: str, runs: Mapping[str, Compared], on: Map | None, land: Floats, vertical: Vertical | None
) -> Any:
    """The maps are of the first run. `land` is a field by column, which is NaN there; `vertical` is the model's."""
    first = next(iter(runs.values()))
    of_all, *all_bins = bins_for(list(runs.values()))
    unit = with_units(kind, first.units)
    rows = 1 + len(all_bins) + bool(on)
    figure, axes = new_figure(rows, 2, 12, 3.6 * rows + 0.4)
    figure.suptitle(unit)
    _totals(axes[0, 0], runs, of_all, unit)
    _ranks(axes[0, 1], runs)
    for (measures, counts), bins in zip(axes[1:], all_bins, strict=False):
        _curves(measures, runs, bins, _MEASURES, unit)
        _curves(counts, runs, bins, _COUNTS, "observations")
        for panel in (measures, counts):
            panel.yaxis.set_inverted(_grows_downward(bins, vertical))
        measures.set_title(f"Against {bins.column}")
        counts.set_title(f"Counts against {bins.column}")
    if on:
        _innovations(axes[-1, 0], first, on, unit)
        _rejections(axes[-1, 1], first, on)
        for panel in axes[-1]:
            on.draw_frame(panel, land)
    return figure
