"""A run by depth or pressure: profiles of error, spread and bias, and vertical sections."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parenkf.diagnostics.analysis_plot import MOST_VARIABLES, Shown, colour_scale, is_a_surface, panels_of
from parenkf.diagnostics.figures import BLUE, GREY, ORANGE, literal, new_figure, new_panels, with_units
from parenkf.diagnostics.finished_run import FinishedRun
from parenkf.diagnostics.maps import LAND
from parenkf.geometry.space import EARTH_RADIUS_KM
from parenkf.numerics.arrays import Floats, Indices
from parenkf.state.fields import Field

_STYLES = {"error": (BLUE, "-"), "increment": (BLUE, "-"), "spread": (ORANGE, ":"), "bias": (GREY, "--")}


def fields_with_levels(run: FinishedRun, names: Sequence[str]) -> list[Field]:
    """Return those of the named variables, or else of all, that have several levels."""
    fields = [field for field in run.schema.fields if field.levels > 1 and (field.name in names or not names)]
    return fields if names else fields[:MOST_VARIABLES]


def _measures(run: FinishedRun, field: Field) -> dict[str, tuple[str, str]]:
    """Return the file and the suffix of each measure that a run has."""
    if run.summary["command"] != "cycle":
        return {"increment": ("increment.nc", ""), "spread": ("spread.nc", "")}
    suffixes = {"error": "_rmse", "spread": "_spread", "bias": "_bias"}
    return {name: ("time_mean.nc", end) for name, end in suffixes.items() if run.has("time_mean.nc", field.name + end)}


def _profile(run: FinishedRun, field: Field, measure: str, file: str, suffix: str) -> Floats:
    """Return the mean over each level's area: of the values for a bias, and else of their squares, as a root."""
    area = field.grid.areas(np.arange(field.grid.size))
    found = np.full(field.levels, np.nan)
    for level in range(field.levels):
        values = run.plane(file, suffix, field, level)
        if (is_wet := np.isfinite(values)).any():
            found[level] = np.average(values[is_wet] ** (1 if measure == "bias" else 2), weights=area[is_wet])
    return found if measure == "bias" else np.sqrt(found)


def profile_figure(runs: Mapping[str, FinishedRun], names: Sequence[str]) -> Any:
    """Draw each variable's measures by level. Several runs, which are given by name, get a colour each."""
    first = next(iter(runs.values()))
    fields = fields_with_levels(first, names)
    figure, panels = new_panels(len(fields), 4, 3.8, 4.6, title_height=0.3)
    for field, panel in zip(fields, panels, strict=True):
        for number, (name, run) in enumerate(runs.items()):
            same = run.schema.by_name.get(field.name)
            if same is None or same.levels < 2:
                continue
            heights = run.mean_heights(same)
            for measure, place in _measures(run, same).items():
                colour, style = _STYLES[measure]
                colour, label = (colour, measure) if len(runs) == 1 else (f"C{number}", f"{literal(name)}: {measure}")
                profile = _profile(run, same, measure, *place)
                panel.plot(
                    profile, heights.values[:, 0], style, color=colour, label=label, marker="." * (same.levels < 25)
                )
        heights = first.mean_heights(field)
        panel.axvline(0, color=GREY, linewidth=0.5)
        panel.set(title=literal(field.name), xlabel=with_units(field.name, field.units), ylabel=literal(heights.label))
        panel.yaxis.set_inverted(heights.downward)
        panel.locator_params(axis="x", nbins=4)
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False, fontsize=9
    )
    when = (
        "Means over each level, and over the cycles" if first.summary["command"] == "cycle" else "Means over each level"
    )
    figure.suptitle(when, fontsize=10)
    return figure


def has_sections(field: Field) -> bool:
    """Return whether a variable's grid has rows, or is a line."""
    return field.grid.space is not None and len(getattr(field.grid, "shape", ())) == 2


def _along(field: Field, columns: Indices) -> tuple[Floats, str, str]:
    """Return the places along a section, their label, and where the section lies."""
    x, y = (np.asarray(part, float) for part in field.grid.coordinates(columns))
    is_spherical = bool(field.grid.space and field.grid.space.spherical)
    x = np.unwrap(x, period=360) if is_spherical else x
    labels = ("longitude (°E)", "latitude (°N)") if is_spherical else ("x", "y")
    units = ("°E", "°N") if is_spherical else (" in x", " in y")
    k = int(np.ptp(y) > np.ptp(x))
    along, across = (x, y) if k == 0 else (y, x)
    where = f" near {np.median(across):.4g}{units[1 - k]}" * is_a_surface(field)
    if (np.diff(along) > 0).all() or (np.diff(along) < 0).all() or not field.grid.space:
        return along, labels[k], where
    steps = np.linalg.norm(np.diff(field.grid.space.embed(x, y), axis=0), axis=1) * (
        EARTH_RADIUS_KM if is_spherical else 1
    )
    return np.append(0, steps.cumsum()), "distance along the grid" + " (km)" * is_spherical, ""


def _section_through(run: FinishedRun, field: Field, shown: Shown) -> list[Indices]:
    """Return the columns of the grid's row, and of its column, through the place where `shown` is largest."""
    size = sum(np.nan_to_num(run.plane(shown.file, shown.suffix, field, level)) ** 2 for level in range(field.levels))
    numbers = np.arange(field.grid.size).reshape(field.grid.shape)  # type: ignore[attr-defined]
    row, column = np.unravel_index(np.argmax(size), numbers.shape)
    lines = (line[np.isfinite(np.add(*field.grid.coordinates(line)))] for line in (numbers[row], numbers[:, column]))
    return [line for line in lines if len(line) > 1]


def _filled(heights: Floats) -> Floats:
    """Give the columns on land the heights of their neighbours, since a picture needs the corners of every cell."""
    filled = np.array(heights)
    for line in filled:
        known = np.flatnonzero(np.isfinite(line))
        line[:] = np.interp(np.arange(len(line)), known, line[known]) if len(known) else 0
    return filled


def section_figure(run: FinishedRun, names: Sequence[str]) -> Any | None:
    """Draw each variable on the two sections through the column where it changed most, or has its largest error."""
    shown = panels_of(run)
    fields = filter(has_sections, fields_with_levels(run, names))
    sections = [(field, line) for field in fields for line in _section_through(run, field, shown[1])]
    if not sections:
        return None
    figure, axes = new_figure(len(sections), len(shown), 5.2 * len(shown), 2.7 * len(sections))
    for (field, columns), row in zip(sections, axes, strict=True):
        along, label, where = _along(field, columns)
        heights = run.heights(field, columns)
        values = {one: np.array([run.plane(*one[:2], field, k)[columns] for k in range(field.levels)]) for one in shown}
        for panel, one in zip(row, shown, strict=True):
            alike = np.concatenate([values[other] for other in shown if other.colours == one.colours])
            places = np.broadcast_to(along, values[one].shape), _filled(heights.values)
            drawn = panel.pcolormesh(*places, values[one], shading="gouraud", **colour_scale(alike, one.colours))
            figure.colorbar(drawn, ax=panel, label=with_units(field.name, field.units), pad=0.02)
            panel.locator_params("x", nbins=5)
            panel.set(xlabel=label, ylabel=literal(heights.label), facecolor=LAND)
            panel.set_title(literal(f"{field.name}{where}: {one.title}"), fontsize=10)
            panel.yaxis.set_inverted(heights.downward)
    return figure
