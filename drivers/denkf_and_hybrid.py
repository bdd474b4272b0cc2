"""Lorenz-96: the DEnKF with 40 members (Sakov and Oke 2008); and 5 members, with a static ensemble and without.

Expected: an error of about 0.18 for the first. The static states keep 5 members on track where they alone are lost.
"""

from pathlib import Path
from typing import Any

import numpy as np

import parenkf
from parenkf.diagnostics.figures import new_figure, save
from parenkf.state.catalog import Variable
from parenkf.storage.netcdf import write_variables

from common import main
from ring import POSITIONS, SIZE, climate

STATIC_STATES = 60


def error(folder: Path, cycles: int, members: int, inflation: float, **more: dict[str, Any]) -> float:
    settings = {
        "model": {"name": "lorenz96"},
        "cycle": {"count": cycles, "steps": 1},
        "twin": {"members": members, "error_sd": 1.0, "burn_in": cycles // 5},
        "filter": {"method": "denkf"},
        "inflation": {"posterior": inflation},
        "output": {"directory": folder / "run"},
    }
    return parenkf.cycle(settings | more, overwrite=True)["analysis_rmse"]


def run(folder: Path, quick: bool) -> dict[str, Any]:
    cycles = 300 if quick else 2500
    ring = Variable.of("x", ("x",), POSITIONS, axis="X", period=float(SIZE))
    states = Variable.of("state", ("member", "x"), climate(STATIC_STATES, np.random.default_rng(1)))
    write_variables(folder / "static.nc", [ring, states])

    def best(cutoff: float, weight: float | None) -> float:
        static = {"static": str(folder / "static.nc"), "static_weight": weight} if weight else {}
        inflations = [1.04] if quick else [1.02, 1.05, 1.1]
        return min(error(folder, cycles, 5, f, localization={"cutoff": cutoff}, ensemble=static) for f in inflations)

    cutoffs = [40.0] if quick else [5.0, 10.0, 20.0, 40.0]
    five = {"alone": [best(cutoff, None) for cutoff in cutoffs]}
    for weight in [0.005] if quick else [0.001, 0.005]:
        five[f"static_weight = {weight}"] = [best(cutoff, weight) for cutoff in cutoffs]
    figure, ((panel,),) = new_figure(1, 1, 6, 4)
    for name, errors in five.items():
        panel.loglog(cutoffs, errors, marker="o", label=name)
    panel.set(xlabel="cutoff, in grid points", ylabel="analysis error of 5 members, with the best inflation")
    panel.legend(frameon=False)
    save(figure, folder / "hybrid.png")
    return {"40 members": error(folder, cycles if quick else 20_000, 40, 1.01), "cutoffs": cutoffs, **five}


if __name__ == "__main__":
    main(run)
