"""An ensemble of curves as its mean and a band."""

from typing import Any

import numpy as np

from parenkf.diagnostics.figures import BLUE, GREY, ORANGE, literal, new_figure, new_panels
from parenkf.numerics.arrays import Array, Floats, Mask

MOST_RECORDS = 8  # that are drawn


def draw_band(panel: Any, x: Array, members: Floats, colour: str = BLUE, name: str = "") -> None:
    """Draw the mean of `members` (members, points), and the band that holds 90 % of them."""
    low, high = np.quantile(members, [0.05, 0.95], axis=0)
    panel.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, label=f"{name} 5 to 95 %".strip())
    panel.plot(x, members.mean(0), color=colour, label=f"{name} mean".strip())


def index_figure(name: str, by: str, labels: Array, members: Floats) -> Any:
    """Return a figure of one index of a series. `members` is (analyses, members)."""
    figure, ((panel,),) = new_figure(1, 1, 9, 3.6)
    is_drawable = labels.dtype.kind != "O"  # dates of a model's calendar are not
    draw_band(panel, labels if is_drawable else np.arange(len(labels)), members.T)
    panel.set(xlabel=literal(by if is_drawable else f"{by}s since {labels[0]}"), ylabel=literal(name))
    panel.legend(frameon=False, fontsize=9, ncols=2)
    return figure


def fit_figure(times: Array, values: Floats, is_withheld: Mask, prior: Floats, posterior: Floats) -> Any:
    """Return a figure of a fit. The values are (records, times), and the predictions (members, records, times)."""
    figure, panels = new_panels(min(len(values), MOST_RECORDS), 1, 9, 3.6)
    order = np.argsort(times, kind="stable")
    for record, panel in enumerate(panels):
        draw_band(panel, times[order], posterior[:, record, order], BLUE, "posterior,")
        for chosen, colour, label in (
            (~is_withheld[record], "black", "fitted"),
            (is_withheld[record], ORANGE, "withheld"),
        ):
            if chosen.any():
                panel.plot(times[chosen], values[record, chosen], ".", color=colour, markersize=4, label=label)
        panel.set(ylim=panel.get_ylim(), xlabel="time", ylabel="value")  # a wide prior would hide the fit
        low, high = np.quantile(prior[:, record, order], [0.05, 0.95], axis=0)
        panel.fill_between(
            times[order], low, high, color=GREY, alpha=0.12, linewidth=0, label="prior, 5 to 95 %", zorder=0
        )
    panels[0].legend(frameon=False, fontsize=9)
    return figure
