"""How the error at hidden places depends on each setting that was tuned."""

from collections.abc import Mapping
from typing import Any

from parenkf.diagnostics.figures import BLUE, GREY, literal, new_figure

FACTORS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)


def tuning_figure(curves: Mapping[str, Mapping[float, float]]) -> Any:
    """`curves` are by setting, and by the factor on its tuned value. They share one scale, to show which matter."""
    columns = min(len(curves), 3)
    rows = -(-len(curves) // columns)
    figure, axes = new_figure(rows, columns, 4.2 * columns, 3 * rows + 0.3, sharey=True)
    figure.suptitle("Error at hidden places, with one setting changed")
    for panel, (name, curve) in zip(axes.flat, curves.items(), strict=False):
        panel.plot(list(curve), [100 * (error - 1) for error in curve.values()], color=BLUE, marker=".")
        panel.axhline(0, color=GREY, linewidth=0.5)
        panel.set(xscale="log", xlabel="times the tuned value")
        panel.set_title(literal(name), fontsize=10)
        panel.set_xticks(FACTORS[::2], [f"{factor:g}" for factor in FACTORS[::2]])
        panel.minorticks_off()
    for panel in axes[:, 0]:
        panel.set_ylabel("change (%)")
    for panel in axes.flat[len(curves) :]:
        panel.remove()
    return figure
