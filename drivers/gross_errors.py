"""Lorenz-96 with a few observations that are far off: the K-factor, a test for outliers, and neither.

Expected: either guard is much better than none. On clean observations neither costs much.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.diagnostics.figures import new_figure, save

from common import main, rms
from ring import POSITIONS, SIZE, State, climate, cycled, step

MEMBERS = 20
GROSS_ERROR = 10.0  # its standard deviation; the stated error is 1
GUARDS = {
    "none": {},
    "outlier_sigma = 3": {"outlier_sigma": 3.0},
    "k_factor = 2": {"k_factor": 2.0},
    "k_factor = 1": {"k_factor": 1.0},
}


def error(guard: dict[str, float], share: float, cycles: int) -> float:
    """`share` of the observations have a gross error."""
    generator = np.random.default_rng(0)

    def observe(truth: State) -> dict[str, Any]:
        error_sd = np.where(generator.random(SIZE) < share, GROSS_ERROR, 1.0)
        return {"x": POSITIONS, "value": generator.normal(truth["state"], error_sd), "error_sd": 1.0}

    analyses = cycled(
        {"state": climate(1, generator) + generator.standard_normal((MEMBERS + 1, SIZE))},
        lambda states: {"state": step(states["state"])},
        observe,
        observations=guard,
        localization={"cutoff": 20.0},
        inflation={"prior": 1.03},
    )
    scored = itertools.islice(analyses, cycles // 5, cycles)
    return float(np.mean([rms(result.ensemble["state"].mean(0) - truth["state"]) for truth, result in scored]))


def run(folder: Path, quick: bool) -> dict[str, Any]:
    shares = [0.03] if quick else [0.0, 0.03, 0.1]
    found = {name: [error(guard, share, 80 if quick else 1000) for share in shares] for name, guard in GUARDS.items()}
    figure, ((panel,),) = new_figure(1, 1, 6, 4)
    for name, errors in found.items():
        panel.plot(shares, errors, marker="o", label=name)
    panel.set(xlabel="share of observations with a gross error", ylabel="analysis error", yscale="log")
    panel.legend(frameon=False)
    save(figure, folder / "gross_errors.png")
    return {"shares": shares, **found}


if __name__ == "__main__":
    main(run)
