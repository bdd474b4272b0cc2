"""Evensen (2003), appendices F and G: cases A to D and figures 1 to 7, beside the exact filter and smoother.

Expected: the EnKF and EnKS follow the exact solutions to sampling error; the smoother's noise, put into the model,
gives the smoother's state; and in case D the bias tends to the exact filter's (-0.845 for the paper's draw).
"""

from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np

import parenkf
from parenkf.diagnostics.figures import new_figure, save
from parenkf.models.noise import redness_factor
from parenkf.numerics.arrays import Array

from common import main, read, rms

STEP = 0.1
STEPS_APART = 20
ERROR_VARIANCE = 0.5
NAMES = ("psi", "psi_noise", "beta")


class Case(NamedTuple):
    memory: float
    steps: int
    centre: float = 0.0
    trend: float = 0.0
    bias_variance: float = 0.0

    @property
    def forcing(self) -> float:
        return STEP**0.5 * redness_factor(self.memory, 1 / STEP)


CASES = {"A": Case(0.0, 100), "B": Case(0.95, 100), "C": Case(0.99, 500, 2.0, 1.0), "D": Case(0.99, 500, 2.0, 1.0, 2.0)}


class Drift:
    def __init__(self, comm: Any, trend: float) -> None:
        self.trend = trend

    def advance(self, state: dict[str, Array], start: float, end: float) -> None:
        state["psi"] += (self.trend + state["beta"]) * (end - start)


def ensemble_solution(folder: Path, case: Case, values: Array, members: int) -> Array:
    """(filter or smoother, mean or spread, time, variable)."""
    folder.mkdir(exist_ok=True)
    draws = np.random.default_rng(2).standard_normal((2, members))
    with netCDF4.Dataset(folder / "start.nc", "w") as dataset:
        dataset.createDimension("member", members)
        dataset.createVariable("psi", float, "member")[:] = case.centre + draws[0]
        dataset.createVariable("beta", float, "member")[:] = case.bias_variance**0.5 * draws[1]
    rows = (f"psi,{k * STEPS_APART * STEP},{value},{ERROR_VARIANCE**0.5}\n" for k, value in enumerate(values, 1))
    (folder / "obs.csv").write_text("variable,time,value,error_sd\n" + "".join(rows))
    settings = {
        "folder": folder,
        "ensemble": {"files": "start.nc", "variables": ["psi", "beta"]},
        "observations": {"files": "obs.csv"},
        "model": {"python": Drift, "options": {"trend": case.trend}, "step": STEP},
        "noise": {"sd": {"psi": 1.0}, "decorrelation": STEP / (1 - case.memory)},
        "filter": {"method": "batch-enkf"},
        "cycle": {"count": case.steps, "steps": 1, "smoother_lag": "full", "save_every": 1},
        "output": {"directory": "run"},
    }
    parenkf.cycle(settings, overwrite=True)
    solution = np.empty((2, 2, case.steps + 1, len(NAMES)))
    for kind, part in zip(("states", "smoothed"), solution, strict=True):
        for step in range(case.steps + 1):
            with netCDF4.Dataset(folder / "run" / kind / f"{step:06d}.nc") as dataset:
                part[:, step] = [[dataset[name + end][...] for name in NAMES] for end in ("", "_spread")]
    assert np.allclose(solution[0, 0, -1, 0], read(folder / "run" / "mean.nc", "psi"))
    return solution


def exact_solution(case: Case, values: Array) -> Array:
    """The Kalman filter, and the smoother of Rauch, Tung and Striebel, in the shape of `ensemble_solution`."""
    model = np.array([[1, case.forcing * case.memory, STEP], [0, case.memory, 0], [0, 0, 1]])
    noise = np.array([case.forcing, 1, 0]) * (1 - case.memory**2) ** 0.5
    analyses = [parenkf.KalmanFilter([case.centre, 0, 0], [1, 1, case.bias_variance])]
    forecasts = []
    for step in range(1, case.steps + 1):
        state = analyses[-1].forecast(model, np.outer(noise, noise))
        state = parenkf.KalmanFilter(state.mean + [case.trend * STEP, 0, 0], state.covariance)
        forecasts.append(state)
        if step % STEPS_APART == 0:
            state = state.analyze(values[step // STEPS_APART - 1], [1, 0, 0], ERROR_VARIANCE)
        analyses.append(state)
    smoothed = analyses[-1:]
    for analysis, forecast in zip(analyses[-2::-1], forecasts[::-1], strict=True):
        gain = analysis.covariance @ model.T @ np.linalg.pinv(forecast.covariance)
        later = smoothed[-1]
        covariance = analysis.covariance + gain @ (later.covariance - forecast.covariance) @ gain.T
        smoothed.append(parenkf.KalmanFilter(analysis.mean + gain @ (later.mean - forecast.mean), covariance))
    return np.array(
        [[[s.mean for s in run], [np.sqrt(s.covariance.diagonal()) for s in run]] for run in (analyses, smoothed[::-1])]
    )


def _band(panel: Any, solution: Array, stage: int, variable: int) -> None:
    mean, spread = solution[stage, :, :, variable]
    colour = f"C{2 * variable + stage}"
    time = STEP * np.arange(len(mean))
    label = f"{('EnKF', 'EnKS')[stage]} {('state', 'noise', 'bias')[variable]}"
    panel.plot(time, mean, color=colour, label=label)
    panel.fill_between(time, mean - spread, mean + spread, color=colour, alpha=0.15, linewidth=0)


def _draw(folder: Path, solutions: dict[str, Array], values: dict[str, Array]) -> None:
    """Each panel is a case, and its curves as (filter or smoother, variable)."""
    panels = {
        "Figure 1": ("A", [(0, 0), (1, 0)]),
        "Figure 2": ("B", [(0, 0), (1, 0)]),
        "Figure 3": ("B", [(0, 0), (0, 1)]),
        "Figure 4": ("B", [(1, 0), (1, 1)]),
        "Figure 5, upper": ("C", [(0, 0), (0, 1)]),
        "Figure 5, lower": ("C", [(1, 0), (1, 1)]),
        "Figure 6, upper": ("D", [(0, 0), (0, 1), (0, 2)]),
        "Figure 6, lower": ("D", [(1, 0), (1, 1), (1, 2)]),
        "Figure 7": ("D", [(0, 2), (1, 2)]),
    }
    figure, axes = new_figure(3, 3, 14, 9)
    for panel, (title, (name, curves)) in zip(axes.flat, panels.items(), strict=True):
        for curve in curves:
            _band(panel, solutions[name], *curve)
        if curves[0][1] == 0:
            panel.plot(STEPS_APART * STEP * np.arange(1, len(values[name]) + 1), values[name], "ko", markersize=4)
        panel.set(title=f"{title}: case {name}", xlabel="time")
        panel.legend(frameon=False, fontsize=8, ncols=3)
    save(figure, folder / "figures1to7.png")


def run(folder: Path, quick: bool) -> dict[str, Any]:
    numbers = {}
    solutions = {}
    values = {}
    for name, case in CASES.items():
        case = case._replace(steps=40) if quick else case
        values[name] = np.random.default_rng(1).normal(case.centre, ERROR_VARIANCE**0.5, case.steps // STEPS_APART)
        found = solutions[name] = ensemble_solution(folder / name, case, values[name], 200 if quick else 1000)
        exact = exact_solution(case, values[name])
        state, noise, bias = found[1, 0].T
        forced = state[0] + np.cumsum((case.trend + bias[1:]) * STEP + case.forcing * noise[1:])
        misses = rms((found[:, :, :, 0] - exact[:, :, :, 0]) / exact[:, 1:, :, 0], axis=2)
        numbers[name] = {
            "mean from the exact one, in its spreads (EnKF, EnKS)": misses[:, 0],
            "spread from the exact one, relative (EnKF, EnKS)": misses[:, 1],
            "forced model from the EnKS": np.abs(forced - state[1:]).max(),
            "bias (EnKF, exact, exact spread)": [found[0, 0, -1, 2], *exact[0, :, -1, 2]],
        }
    _draw(folder, solutions, values)
    return numbers


if __name__ == "__main__":
    main(run)
