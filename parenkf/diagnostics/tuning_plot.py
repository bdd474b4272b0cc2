"""How the error at hidden places depends on each setting that was tuned."""

from collections.abc import Mapping
from typing import Any

from parenkf.diagnostics.figures import BLUE, GREY, literal, new_panels

_COLUMNS = 3
FACTORS = (0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 2.8, 4.0)


def tuning_figure(curves: Mapping[str, Mapping[float, float]]) -> Any:
    """`curves` are by setting, and by the factor on its tuned value. They share one scale, to show which matter."""
    figure, panels = new_panels(len(curves), _COLUMNS, 4.2, 3, 0.3, sharey=True)
    figure.suptitle("Error at hidden places, with one setting changed")
    for panel, (name, curve) in zip(panels, curves.items(), strict=True):
        panel.plot(list(curve), [100 * (error - 1) for error in curve.values()], color=BLUE, marker=".")
        panel.axhline(0, color=GREY, linewidth=0.5)
        panel.set(xscale="log", xlabel="times the tuned value")
        panel.set_title(literal(name), fontsize=10)
        panel.set_xticks(FACTORS[::2], [f"{factor:g}" for factor in FACTORS[::2]])
        panel.minorticks_off()
    for panel in panels[::_COLUMNS]:
        panel.set_ylabel("change (%)")
    return figure
