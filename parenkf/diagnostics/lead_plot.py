"""The errors of forecasts against their lead."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.diagnostics.figures import literal, new_panels, with_units

_MOST_TYPES = 9
_MEASURES = {"rms": ("RMSE", "-"), "spread": ("spread", ":"), "crps": ("CRPS", "-."), "bias": ("bias", "--")}


def lead_figure(summaries: Mapping[str, Mapping[str, Any]], units: Mapping[str, str]) -> Any:
    """A panel for each type, with the runs whose `summaries` are given by name. `units` are by type."""
    kinds = list(dict.fromkeys(kind for summary in summaries.values() for kind in summary["leads"]))[:_MOST_TYPES]
    figure, panels = new_panels(len(kinds), 3, 4.7, 3.6)
    are_several = len(summaries) > 1
    hours = {summary["settings"]["cycle"]["hours"] for summary in summaries.values()}
    for panel, kind in zip(panels, kinds, strict=True):
        for k, (name, summary) in enumerate(summaries.items()):
            by_lead = summary["leads"].get(kind, [])
            lead = np.arange(1, len(by_lead) + 1) * (summary["settings"]["cycle"]["hours"] if all(hours) else 1)
            for number, (key, (word, line)) in enumerate(list(_MEASURES.items())[: 2 if are_several else None]):
                values = np.array([scores[key] for scores in by_lead], float)
                label = f"{literal(name)}: {word}" if are_several else word
                panel.plot(lead, values, line, marker=".", color=f"C{k if are_several else number}", label=label)
        panel.axhline(0, color="black", linewidth=0.5)
        panel.locator_params(axis="x", integer=True)
        panel.set(xlabel=f"lead ({'hours' if all(hours) else 'cycles'})", ylabel=with_units(kind, units.get(kind, "")))
    panels[0].legend(frameon=False, fontsize=9)
    figure.suptitle("Forecasts against the observations")
    return figure
