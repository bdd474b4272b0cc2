"""The picture of an analysis that was made in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.diagnostics.analysis_plot import colour_scale, draw_field, is_a_surface, level_text, planes_at
from parenkf.diagnostics.figures import new_figure, with_units
from parenkf.diagnostics.maps import Map, is_an_ocean
from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Array
from parenkf.state.fields import Schema


def result_figure(
    schema: Schema,
    members: Mapping[str, Array],
    observations: Mapping[str, Array],
    name: str | None,
    level: float | None,
) -> Any:
    """One variable's mean and spread, and the innovations of its observations. The level is that of most spread."""
    name = name or schema.names[0]
    if name not in members:
        raise InputError(f"the result has no {name!r}; {suggestion(name, members)}")
    field = schema.by_name[name]
    if members[name][0].size != field.size:
        raise InputError("`Result.plot` needs the whole state on one rank; gather it, or draw each part yourself")
    in_order = members[name].reshape(-1, *field.shape).transpose(0, *(axis + 1 for axis in field.axes))
    by_plane = in_order.reshape(len(in_order), field.planes, -1)
    spreads = {k: by_plane[:, k].std(0, ddof=int(len(by_plane) > 1)) for k in planes_at(field, level)}
    plane = max(spreads, key=lambda k: np.nansum(spreads[k]))
    mean = by_plane[:, plane].mean(0)
    on = Map(field.grid, mean, coasts=not is_an_ocean(schema)) if is_a_surface(field) else None
    innovation = observations["value"] - observations["prior_mean"]
    is_drawn = (observations["variable"] == name) & np.isfinite(innovation)
    count = 2 + bool(on and is_drawn.any())
    figure, (axes,) = new_figure(1, count, 5.6 * count, 0.9 + 4 * min(on.aspect if on else 0.5, 1.2))
    where = f"{name}{level_text(field, plane)}"
    draw_field(axes[0], field, mean, f"{where}: posterior mean", "viridis", on)
    draw_field(axes[1], field, spreads[plane], f"{where}: posterior spread", "YlGnBu", on)
    if on and is_drawn.any():
        x, y = observations["lon"][is_drawn], observations["lat"][is_drawn]
        drawn = on.draw_means(axes[2], x, y, innovation[is_drawn], **colour_scale(innovation[is_drawn], "RdBu_r"))
        figure.colorbar(drawn, cax=axes[2].inset_axes([1.02, 0, 0.035, 1]), label=with_units(name, field.units))
        on.draw_frame(axes[2], mean)
        axes[2].set_title("Mean innovation, observed less prior", fontsize=10)
    return figure
