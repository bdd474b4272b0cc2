"""A tracer that cannot be negative, blown along Lorenz-96 from one source (after Anderson and others 2024).

Expected: the quantile-conserving filter needs no clipping, and is better where there is no tracer.
"""

import itertools
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import truncnorm

from parenkf.diagnostics.figures import new_figure, save

from common import main, rms
from ring import POSITIONS, SIZE, STEP, State, climate, cycled, step

MEMBERS = 40
# In a unit of time
SOURCE = 5.0
SINK = 0.1
DECAY = 0.25
TRACER_ERROR = 0.1


def advance(states: State) -> State:
    departure = POSITIONS - 5 * STEP * states["wind"]
    moved = [np.interp(at, POSITIONS, q, period=SIZE) for at, q in zip(departure, states["tracer"], strict=True)]
    tracer = np.maximum(np.array(moved) * np.exp(-DECAY * STEP) - SINK * STEP, 0)
    tracer[:, 0] += SOURCE * STEP
    return {"wind": step(states["wind"]), "tracer": tracer}


def scores(method: str, cycles: int) -> dict[str, Any]:
    generator = np.random.default_rng(0)

    def observe(truth: State) -> dict[str, Any]:
        wind = truth["wind"][::2] + generator.standard_normal(SIZE // 2)
        lowest = -truth["tracer"] / TRACER_ERROR  # an instrument reports no negative amount
        tracer = truncnorm.rvs(lowest, np.inf, truth["tracer"], TRACER_ERROR, random_state=generator)
        return {
            "variable": ["wind"] * len(wind) + ["tracer"] * len(tracer),
            "x": np.append(POSITIONS[::2], POSITIONS),
            "value": np.append(wind, tracer),
            "error_sd": [1.0] * len(wind) + [TRACER_ERROR] * len(tracer),
        }

    wind = climate(1, generator) + generator.standard_normal((MEMBERS + 1, SIZE))
    analyses = cycled(
        {"wind": wind, "tracer": np.zeros_like(wind)},
        advance,
        observe,
        filter={"method": method},
        localization={"cutoff": 16.0},
        inflation={"prior": 1.02},
        bounds={"tracer": [0.0, np.inf]},
    )
    errors = []
    absent = []
    clipped = []
    for truth, result in itertools.islice(analyses, cycles // 5, cycles):
        errors.append([result.ensemble[name].mean(0) - truth[name] for name in ("wind", "tracer")])
        absent.append(truth["tracer"] == 0)
        clipped.append(result.summary["clipped"]["tracer"])
    wind_error, tracer_error = np.moveaxis(np.array(errors), 1, 0)
    return {
        "wind error": rms(wind_error),
        "tracer error": rms(tracer_error),
        "tracer where there is none": tracer_error[np.array(absent)].mean(),
        "share clipped": np.mean(clipped) / (MEMBERS * SIZE),
        "by place": rms(tracer_error, 0),
    }


def run(folder: Path, quick: bool) -> dict[str, Any]:
    found = {method: scores(method, 120 if quick else 2000) for method in ("ensrf", "qceff")}
    figure, ((panel,),) = new_figure(1, 1, 6, 4)
    for method, numbers in found.items():
        panel.plot(POSITIONS, numbers.pop("by place"), label=method)
    panel.set(xlabel="place; the source is at 0", ylabel="error of the tracer", yscale="log")
    panel.legend(frameon=False)
    save(figure, folder / "tracer.png")
    return found


if __name__ == "__main__":
    main(run)
