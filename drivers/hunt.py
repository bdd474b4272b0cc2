"""Hunt and others (2004), figures 2 and 3: Lorenz-96 observed at every step, and analysed every s steps.

Expected: four-dimensional assimilation loses little up to s = 5, or 7 with 1 % inflation, while the plain filter,
which uses only the last step's observations, and time interpolation grow clearly worse.
"""

from pathlib import Path
from typing import Any

import parenkf
from parenkf.diagnostics.figures import new_figure, save

from common import main

MEMBERS = 40
INFLATION_A_STEP = 0.005


def error(folder: Path, steps: int, apart: int, way: str, inflation: float = INFLATION_A_STEP) -> float:
    settings = {
        "model": {"name": "lorenz96"},
        "cycle": {"count": steps // apart, "steps": apart, "timing": "4d" if way == "plain" else way},
        "twin": {
            "members": MEMBERS,
            "error_sd": 1.0,
            "observe_every": apart if way == "plain" else 1,
            "burn_in": 200 // apart,
        },
        "filter": {"method": "etkf"},
        "inflation": {"additive": apart * inflation},
        "output": {"directory": folder / "run"},
    }
    return parenkf.cycle(settings, overwrite=True)["analysis_rmse"]


def run(folder: Path, quick: bool) -> dict[str, Any]:
    steps, gaps = (700, [1, 4]) if quick else (20_000, [1, 2, 3, 4, 5, 6, 7, 8, 10])
    ways = {way: [error(folder, steps, gap, way) for gap in gaps] for way in ("4d", "plain", "interpolated")}
    inflations = {f"4d, {100 * INFLATION_A_STEP:g} %": ways["4d"]}
    for inflation in (0.015,) if quick else (0.01, 0.015):
        inflations[f"4d, {100 * inflation:g} %"] = [error(folder, steps, gap, "4d", inflation) for gap in gaps]
    figure, (panels,) = new_figure(1, 2, 11, 4.2, sharey=True)
    for panel, curves, title in zip(
        panels, (ways, inflations), ("Figure 2: timing", "Figure 3: inflation"), strict=True
    ):
        for (name, errors), marker in zip(curves.items(), "o*^", strict=False):
            panel.plot(gaps, [min(value, 1) for value in errors], marker=marker, label=name)
        panel.set(
            title=title, xlabel="steps between analyses", ylabel="analysis error (1 or more as 1)", ylim=(0, 1.03)
        )
        panel.legend(frameon=False)
    save(figure, folder / "figures2and3.png")
    return {"steps between analyses": gaps, **ways, **inflations}


if __name__ == "__main__":
    main(run)
