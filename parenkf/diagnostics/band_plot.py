"""An ensemble of curves as its mean and a band."""

from typing import Any

import numpy as np

from parenkf.diagnostics.figures import BLUE, literal, new_figure
from parenkf.numerics.arrays import Array, Floats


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
