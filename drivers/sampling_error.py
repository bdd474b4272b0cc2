"""Lorenz-96 with 10 members, over a range of cutoffs, with and without sampling error correction (Anderson 2012).

Expected: with the correction the error depends far less on the cutoff.
"""

from pathlib import Path
from typing import Any

import parenkf
from parenkf.diagnostics.figures import new_figure, save

from common import main


def error(folder: Path, cycles: int, cutoff: float, corrected: bool, inflation: float) -> float:
    settings = {
        "model": {"name": "lorenz96"},
        "cycle": {"count": cycles, "steps": 1},
        "twin": {"members": 10, "error_sd": 1.0, "burn_in": cycles // 5},
        "localization": {"cutoff": cutoff, "sampling_error_correction": corrected},
        "inflation": {"prior": inflation},
        "output": {"directory": folder / "run"},
    }
    return parenkf.cycle(settings, overwrite=True)["analysis_rmse"]


def run(folder: Path, quick: bool) -> dict[str, Any]:
    cycles = 300 if quick else 2500
    cutoffs = [200.0] if quick else [5.0, 10.0, 20.0, 40.0, 80.0, 200.0]
    inflations = [1.04] if quick else [1.01, 1.02, 1.04, 1.08]
    found = {
        name: [min(error(folder, cycles, cutoff, corrected, factor) for factor in inflations) for cutoff in cutoffs]
        for name, corrected in (("plain", False), ("corrected", True))
    }
    figure, ((panel,),) = new_figure(1, 1, 6, 4)
    for name, errors in found.items():
        panel.loglog(cutoffs, errors, marker="o", label=name)
    panel.set(xlabel="cutoff, in grid points", ylabel="analysis error, with the best inflation")
    panel.legend(frameon=False)
    save(figure, folder / "cutoffs.png")
    return {"cutoffs": cutoffs, **found}


if __name__ == "__main__":
    main(run)
