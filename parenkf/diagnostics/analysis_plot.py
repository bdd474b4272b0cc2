"""The fields of one run on maps: mean, increment and spread."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from parenkf.diagnostics.figures import BLUE, literal, new_figure, with_units
from parenkf.diagnostics.finished_run import FinishedRun
from parenkf.diagnostics.heights import Heights
from parenkf.diagnostics.maps import Map, is_an_ocean
from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Floats
from parenkf.state.fields import Field

MOST_VARIABLES = 8  # in one figure, unless they are named
_BOTH_SIGNS = 0.15  # of a field's range: with so much on each side of 0, its colours are centred there


class Shown(NamedTuple):
    """A result of a run, and how it is drawn."""

    file: str
    suffix: str
    title: str
    colours: str


_MEAN = Shown("mean.nc", "", "posterior mean", "viridis")


def is_a_surface(field: Field) -> bool:
    """Return whether a variable can be drawn on a map."""
    return field.grid.space is not None and not getattr(field.grid, "is_line", False)


def colour_scale(values: Floats, colours: str) -> dict[str, Any]:
    known = values[np.isfinite(values)]
    if not len(known):
        return {"cmap": colours}
    if colours == _MEAN.colours:
        low, high = np.percentile(known, [0.5, 99.5])
        if min(-low, high) <= _BOTH_SIGNS * (high - low):
            return {"cmap": colours, "vmin": low, "vmax": high}
        colours = "RdBu_r"  # an anomaly, or a current
    top = float(np.percentile(np.abs(known), 99.8)) or float(np.abs(known).max()) or 1.0
    return {"cmap": colours, "vmin": -top if colours == "RdBu_r" else 0, "vmax": top}


def draw_field(
    panel: Any,
    field: Field,
    values: Floats,
    title: str,
    colours: str,
    on: Map | None = None,
    like: Floats | None = None,
) -> None:
    """`values` by column. The colours RdBu_r are centred on 0, viridis spans the values, and others begin at 0.

    The scale is fitted to the values of `like`, if it is shared with other panels.
    """
    scale = colour_scale(values if like is None else like, colours)
    label = with_units(field.name, field.units)
    panel.set_title(literal(title), fontsize=10)
    if not is_a_surface(field):
        x = field.grid.coordinates()[0] if field.grid.space else np.arange(len(values))
        panel.plot(x, values, color=BLUE, marker="." if len(values) < 60 else None)
        panel.set(xlabel="x" if field.grid.space else "index", ylabel=label)
        if like is not None and scale.get("vmin") == 0:
            panel.set_ylim(0, 1.1 * scale["vmax"])
        return
    drawn = (on or Map(field.grid)).draw_field(panel, values, **scale)
    panel.figure.colorbar(drawn, cax=panel.inset_axes([1.02, 0, 0.035, 1]), label=label)


def panels_of(run: FinishedRun) -> list[Shown]:
    """Return what is drawn of each variable. The second is the one by which a level is chosen."""
    if run.summary["command"] != "cycle":
        increment = Shown("increment.nc", "", "increment", "RdBu_r")
        return [_MEAN, increment, Shown("spread.nc", "", "posterior spread", "YlGnBu")]
    error = [Shown("time_mean.nc", "_rmse", "time-mean error", "YlGnBu")] if run.summary["settings"]["twin"] else []
    return [
        _MEAN._replace(title="last analysis"),
        *error,
        Shown("time_mean.nc", "_spread", "time-mean spread", "YlGnBu"),
    ]


def planes_at(field: Field, level: float | None) -> range:
    """Return the planes at the nearest level, or all. Several have one level where there are times or categories."""
    if level is None or field.vertical is None:
        return range(field.planes if field.grid.space else 1)
    return range(int(np.abs(field.vertical.values - level).argmin()), field.planes, field.levels)


def level_text(field: Field, plane: int, heights: Heights | None = None) -> str:
    """Return where a plane lies, for a title. `heights` are the levels' means."""
    vertical = field.vertical
    if not vertical:
        return ""
    if heights and heights.units in ("m", "hPa", "dbar"):
        return f" at {'about ' * bool(vertical.formula)}{heights.values[plane % field.levels, 0]:.4g} {heights.units}"
    value = vertical.values[plane % field.levels]
    has_units = vertical.units not in ("", "1")
    return f" at {value:.4g} {vertical.units}" if has_units else f" at {vertical.dimension} {value:.4g}"


def _is_constant(run: FinishedRun, field: Field) -> bool:
    """Return whether the members agree everywhere in a variable, and the analysis has left it alone."""
    shown = panels_of(run)[1:]
    planes = (
        run.plane(result.file, result.suffix, field, plane) for plane in planes_at(field, None) for result in shown
    )
    return not any(np.nan_to_num(values).any() for values in planes)


def _usual_fields(run: FinishedRun) -> list[Field]:
    """Return those worth drawing. A cycling run's parameters are drawn in its history, and constants nowhere."""
    command = run.summary["command"]
    fields = [field for field in run.schema.fields if not (command == "cycle" and field.size == 1)]
    fields = fields or list(run.schema.fields)
    varying = list(itertools.islice((field for field in fields if not _is_constant(run, field)), MOST_VARIABLES))
    return varying if varying or command == "calibrate" else fields[:MOST_VARIABLES]


def analysis_figure(run: FinishedRun, names: Sequence[str], level: float | None) -> Any:
    """Without a `level`, each variable is shown at the one that changed most. Returns None if nothing varies."""
    unknown = set(names) - set(run.schema.names)
    if unknown:
        name = min(unknown)
        raise InputError(f"--variable: {run.folder} has no {name!r}; {suggestion(name, run.schema.names)}")
    fields = [run.schema.by_name[name] for name in names] or _usual_fields(run)
    if not fields:
        return None
    maps: dict[int, Map] = {}
    for field in filter(is_a_surface, fields):
        if id(field.grid) not in maps:
            maps[id(field.grid)] = Map(field.grid, run.wettest_plane(field), coasts=not is_an_ocean(run.schema))
    shown = panels_of(run)
    aspect = max((grid_map.aspect for grid_map in maps.values()), default=0.5)
    figure, axes = new_figure(len(fields), len(shown), 5.6 * len(shown), len(fields) * (0.9 + 4 * min(aspect, 1.2)))
    for field, row in zip(fields, axes, strict=True):
        planes = planes_at(field, level)
        change = [np.nansum(run.plane(*shown[1][:2], field, plane) ** 2) for plane in planes]
        plane = planes[int(np.argmax(change))]
        name = field.attrs.get("long_name", "")
        name = name if 0 < len(name) < 28 else field.name
        heights = run.mean_heights(field) if field.vertical else None
        values = {result: run.plane(result.file, result.suffix, field, plane) for result in shown}
        for panel, result in zip(row, shown, strict=True):
            alike = np.concatenate([values[other] for other in shown if other.colours == result.colours])
            title = f"{name}{level_text(field, plane, heights)}: {result.title}"
            draw_field(panel, field, values[result], title, result.colours, maps.get(id(field.grid)), alike)
    return figure
