"""A calibration's misfit by iteration, and the parameters of a calibration or a cycling run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.diagnostics.figures import BLUE, GREY, ORANGE, literal, new_figure, new_panels
from parenkf.diagnostics.observation_statistics import Compared
from parenkf.diagnostics.parameters import correlations_of
from parenkf.numerics.arrays import Floats
from parenkf.observations.screening import is_verifying

MOST_DRAWN = 12  # parameters, of which those that changed most are taken
_MOST_POINTS = 2000


def _draw_misfit(panel: Any, rows: list[Mapping[str, float]]) -> None:
    lines = {"members": (BLUE, "-"), "mean": (BLUE, "--"), "spread": (BLUE, ":"), "withheld_members": (ORANGE, "-")}
    for key, (colour, style) in lines.items():
        values = np.array([row.get(key) for row in rows], float)
        if (values > 0).any():
            panel.plot(values, style, color=colour, marker=".", label=key.replace("_", " "))
            panel.set_yscale("log")
    panel.axhline(1, color=GREY, linewidth=0.8, label="the observations' error")
    panel.locator_params(axis="x", integer=True)
    panel.set(xlabel="iteration", ylabel="root mean square, in errors", title="Misfit")
    panel.legend(frameon=False, fontsize=9)


def _draw_fit(panel: Any, kind: str, compared: Compared) -> None:
    columns = compared.columns
    is_withheld = is_verifying(columns["status"].astype(np.int8)) & compared.is_used
    chosen = np.flatnonzero(is_withheld if is_withheld.any() else compared.is_used)
    chosen = chosen[:: len(chosen) // _MOST_POINTS + 1]
    for stage, colour in (("prior", GREY), ("posterior", ORANGE if is_withheld.any() else BLUE)):
        panel.plot(columns["value"][chosen], columns[f"{stage}_mean"][chosen], ".", color=colour, label=stage)
    panel.axline((columns["value"][chosen[0]],) * 2, slope=1, color="black", linewidth=0.5)
    which = "withheld" if is_withheld.any() else "assimilated"
    panel.set(xlabel="observed", ylabel="the members' mean", title=f"{literal(kind)}, {which}")
    panel.legend(frameon=False, fontsize=9)


def misfit_figure(summary: Mapping[str, Any], by_type: Mapping[str, Compared]) -> Any:
    """The misfit by iteration; and the fit to the commonest types, at withheld observations if there are any."""
    used = {kind: compared for kind, compared in by_type.items() if compared.is_used.any()}
    kinds = sorted(used, key=lambda kind: -used[kind].is_used.sum())[:5]
    figure, panels = new_panels(1 + len(kinds), 3, 4.6, 3.8)
    _draw_misfit(panels[0], summary["misfit"])
    for panel, kind in zip(panels[1:], kinds, strict=True):
        _draw_fit(panel, kind, used[kind])
    return figure


def _most_changed(values: Mapping[str, Floats]) -> list[str]:
    def share_left(name: str) -> float:
        return float(values[name][-1].std() / (values[name][0].std() or np.inf))

    chosen = sorted(values, key=share_left)[:MOST_DRAWN]
    return [name for name in values if name in chosen]


def _density_of(prior: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """Return a prior's curve, with a top of 1. That of a log-normal one is for a logarithmic axis."""
    if prior["low"] is not None:
        return np.array([prior["low"], prior["high"]], float), np.ones(2)
    z = np.linspace(-3, 3, 121)
    x = prior["median"] * prior["factor"] ** z if prior["median"] else prior["mean"] + prior["sd"] * z
    return x, np.exp(-(z**2) / 2)


def parameter_figure(values: Mapping[str, Floats], priors: Mapping[str, Mapping[str, Any]], step: str) -> Any:
    """For each parameter's `values` (steps, members): its prior and posterior, and its course."""
    names = _most_changed(values)
    figure, axes = new_figure(len(names), 2, 9, 2.1 * len(names) + 0.4)
    for name, (histogram, course) in zip(names, axes, strict=True):
        by_step = values[name]
        scale = "log" if priors[name]["median"] else "linear"
        spaced = np.geomspace if scale == "log" else np.linspace
        histogram.fill_between(*_density_of(priors[name]), color=GREY, alpha=0.4, linewidth=0, label="prior")
        margin = 1e-9 * (np.abs(by_step[-1]).min() or 1)
        edges = spaced(by_step[-1].min() - margin, by_step[-1].max() + margin, 13)
        counts = np.histogram(by_step[-1], edges)[0]
        histogram.stairs(counts / counts.max(), edges, fill=True, color=BLUE, alpha=0.6, label="posterior")
        low, median, high = np.quantile(by_step, [0.05, 0.5, 0.95], axis=1)
        course.fill_between(np.arange(len(by_step)), low, high, color=BLUE, alpha=0.25, linewidth=0, label="5 to 95 %")
        course.plot(median, color=BLUE, label="median")
        if priors[name]["truth"] is not None:
            histogram.axvline(priors[name]["truth"], color=ORANGE)
            course.axhline(priors[name]["truth"], color=ORANGE, label="truth")
        histogram.set(xlabel=name, xscale=scale, yticks=[])
        histogram.tick_params(which="minor", labelbottom=False)
        course.set(xlabel=step, ylabel=name, yscale=scale)
        course.locator_params(axis="x", integer=True)
    for panel in axes[0]:
        panel.legend(frameon=False, fontsize=9)
    return figure


def correlation_figure(values: Mapping[str, Floats]) -> Any:
    """Between the posterior's parameters. Two that are near ±1 are not told apart by the observations."""
    names = _most_changed(values)
    matrix = correlations_of(np.transpose([values[name][-1] for name in names]))
    figure, ((panel,),) = new_figure(1, 1, 3.5 + 0.5 * len(names), 2.5 + 0.5 * len(names))
    figure.colorbar(
        panel.imshow(matrix, vmin=-1, vmax=1, cmap="RdBu_r", aspect="auto"), label="correlation in the posterior"
    )
    for (row, column), value in np.ndenumerate(matrix):
        panel.text(
            column, row, f"{value:.2f}", ha="center", va="center", color="white" if abs(value) > 0.6 else "black"
        )
    panel.set_xticks(range(len(names)), names, rotation=45, ha="right")
    panel.set_yticks(range(len(names)), names)
    return figure
