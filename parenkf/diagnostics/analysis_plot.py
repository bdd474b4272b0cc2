"""One analysis on a map: increments, spread and observations."""

from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import load_config
from parenkf.diagnostics.figures import BLUE, GREY, literal, new_figure, publish
from parenkf.errors import Warnings
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.numerics.arrays import Array
from parenkf.observations.table import Status
from parenkf.state.fields import Field
from parenkf.state.inference import infer_schema
from parenkf.state.slabs import Piece, Slab, cut_in_flat_order
from parenkf.storage.netcdf import read_catalog
from parenkf.storage.results import FieldReader

_MOST_VARIABLES, _MOST_DOTS = 6, 5000


def _near(x: Array, item: Field) -> Array:
    """Longitudes on the same turn as the grid's own."""
    if not (item.grid.space and item.grid.space.spherical):
        return x
    own = np.sort(item.grid.coordinates()[0] % 360)
    gaps = np.diff(own, append=own[0] + 360)
    west = own[(np.nanargmax(gaps) + 1) % len(own)] if np.nanmax(gaps) > 30 else np.nanmin(item.grid.coordinates()[0])
    west -= 360 * (west > 180) + 1e-6
    return (x - west) % 360 + west


def draw_field(panel: Any, item: Field, values: Array, title: str, signed: bool) -> None:
    """`values` by column."""
    grid, top = item.grid, float(np.nanpercentile(np.abs(values), 99.8)) or 1.0
    style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if signed else {"cmap": "YlGnBu", "vmin": 0, "vmax": top}
    x, y = grid.coordinates()
    panel.set_title(literal(title), fontsize=10)
    if not grid.space or getattr(grid, "is_line", False):
        panel.plot(
            x if grid.space else np.arange(len(values)), values, color=BLUE, marker="." if len(values) < 60 else None
        )
        return
    if isinstance(grid, Rectilinear) and min(len(grid.x), len(grid.y)) > 1:
        order = np.argsort(along := _near(grid.x.astype(float), item))
        drawn = panel.pcolormesh(
            along[order], grid.y, values.reshape(len(grid.y), -1)[:, order], shading="nearest", **style
        )
    else:
        drawn = panel.scatter(
            _near(x, item), y, c=values, s=max(90000 / grid.size, 1.5), marker="s", linewidths=0, **style
        )
    panel.set_facecolor("#dddddd")
    panel.margins(0)
    panel.figure.colorbar(drawn, ax=panel, label=literal(item.units), pad=0.01)


def _draw_observations(panel: Any, item: Field, folder: Path) -> None:
    if not (folder / "observations.nc").exists() or not item.grid.space:
        return
    seen, limits = read_catalog(folder / "observations.nc"), {"xlim": panel.get_xlim(), "ylim": panel.get_ylim()}
    used = seen["status"].values == Status.ASSIMILATED
    for chosen, label, size, style in (
        (used, "assimilated", 4.0, {"c": "black"}),
        (~used, "left out", 14.0, {"c": "crimson", "marker": "x", "linewidths": 0.8}),
    ):
        y = (
            np.full(chosen.sum(), limits["ylim"][0])
            if getattr(item.grid, "is_line", False)
            else seen["lat"].values[chosen]
        )
        spots = np.unique(_near(seen["lon"].values[chosen], item) + 1j * y)
        if len(spots := spots[:: len(spots) // _MOST_DOTS + 1]):
            size *= min(1, (500 / len(spots)) ** 0.8)
            panel.scatter(spots.real, spots.imag, label=f"{chosen.sum():,} {label}", s=size, **style)
    panel.set(**limits)


def _read_plane(reader: FieldReader, plane: Slab) -> Array:
    values = np.empty((1, *plane.shape))
    reader.read(Piece(range(1), plane), values)
    return values.ravel()


def plot_analysis(folder: Path, summary: dict[str, Any]) -> Path:
    """For a cycling run, the mean error and spread of its analyses take the place of one increment and spread."""
    told = summary["settings"]
    ensemble = {key: told["ensemble"][key] for key in ("variables", "parameters")}
    grid = {key: value for key, value in told["grid"].items() if key not in ("file", "vertical", "thickness")}
    catalog = read_catalog(folder / "mean.nc")
    if {"lon_1", "x_1"} & set(catalog):  # the results have positions of their own
        grid = {key: value for key, value in grid.items() if key not in ("lon", "lat", "x", "y", "radians")}
    with Warnings(held=True):  # the run has given them
        schema = infer_schema(catalog, load_config({"ensemble": ensemble, "grid": grid}))
    panels = [("increment.nc", "", "increment", True), ("spread.nc", "", "posterior spread", False)]
    if summary["command"] == "cycle":
        first = (
            ("time_mean.nc", "_rmse", "time-mean error", False)
            if told["twin"]
            else ("mean.nc", "", "last analysis", True)
        )
        panels = [first, ("time_mean.nc", "_spread", "time-mean spread", False)]
    fields = schema.fields[:_MOST_VARIABLES]
    readers = [FieldReader(folder / name, [suffix], "plot") for name, suffix, _, _ in panels]
    figure, axes = new_figure(len(fields), 2, 13, 0.6 + 2.9 * len(fields))
    for item, row in zip(fields, axes, strict=True):
        planes = cut_in_flat_order(item, 1, whole_planes=True)
        slab = int(np.argmax([np.nansum(_read_plane(readers[0], plane) ** 2) for plane in planes]))
        level = f" at {item.vertical.dimension} {item.vertical.values[slab % item.levels]:.4g}" if item.vertical else ""
        for panel, reader, (_, _, title, signed) in zip(row, readers, panels, strict=True):
            draw_field(panel, item, _read_plane(reader, planes[slab]), f"{item.name}{level}: {title}", signed)
        _draw_observations(row[1], item, folder)
    if (legend := axes[0, 1].get_legend_handles_labels())[0]:
        figure.legend(*legend, loc="outside lower right", ncols=2, frameon=False, labelcolor=GREY)
    return publish(figure, folder / "analysis.png")
