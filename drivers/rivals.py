"""What speed.py times beside parenkf: the textbook loop, and NEDAS if it is installed.

Each does a random sample of the work, already in memory, and its time is scaled to the whole.
"""

import importlib.util
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import load_config
from parenkf.geometry.space import SPHERE
from parenkf.numerics.arrays import Array

from common import read

SAMPLE = 60


class Problem:
    """`state` is (members, levels of all variables, columns)."""

    def __init__(self, folder: Path) -> None:
        lon, lat = np.meshgrid(*(read(folder / "prior" / "mem001.nc", name) for name in ("lon", "lat")))
        members = (
            [read(path, name).reshape(-1, lon.size) for name in ("u", "v", "t", "ps")]
            for path in folder.glob("prior/*")
        )
        self.state = np.array([np.vstack(fields) for fields in members])
        self.grid = SPHERE.embed(lon.ravel(), lat.ravel())
        self.places = SPHERE.embed(*(read(folder / "posterior" / "observations.nc", name) for name in ("lon", "lat")))
        self.rows = np.random.default_rng(0).standard_normal((len(self.state), len(self.places)))
        self.cutoff = SPHERE.length(load_config(folder / "analysis.toml").localization.cutoff_km or np.inf)

    def distances(self, points: Array, point: Array) -> Array:
        """In cutoffs."""
        return np.arccos(np.clip(points @ point, -1, 1)) / self.cutoff


def _gaspari_cohn(distance: Array) -> Array:
    z = np.clip(2 * distance, 1e-9, 2)
    far = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], z) - 2 / (3 * z)
    return np.where(z < 1, np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], z), far) * (z < 2)


def _scaled(work: Callable[[int], Any], count: int) -> float:
    work(0)
    began = time.perf_counter()
    for k in np.random.default_rng(0).integers(count, size=SAMPLE):
        work(k)
    return round((time.perf_counter() - began) * count / SAMPLE, 1)


def textbook_seconds(problem: Problem) -> float:
    """The state update alone, on only the columns within the cutoff, which are kept contiguous."""
    mean = problem.state.mean(0).T.copy()
    deviations = np.ascontiguousarray(problem.state.T - mean[..., None])

    def assimilate(j: int) -> None:
        y = problem.rows[:, j] - problem.rows[:, j].mean()
        distance = problem.distances(problem.grid, problem.places[j])
        total = y.var(ddof=1) + 1
        near = np.flatnonzero(distance < 1)
        block = deviations[near]
        gain = _gaspari_cohn(distance[near])[:, None] * (block @ y) / ((len(y) - 1) * total)
        mean[near] += gain * 0.5
        deviations[near] = block - gain[..., None] * (y / (1 + total**-0.5))

    return _scaled(assimilate, len(problem.places))


def nedas_seconds(problem: Problem) -> dict[str, float]:
    """Its compiled kernels for the state update, without its reading, transposes or observation priors."""
    if not importlib.util.find_spec("NEDAS"):
        return {}
    from NEDAS.assim_tools.assimilators.EAKF.core import obs_increment_eakf, update_local_state_linear
    from NEDAS.assim_tools.assimilators.ETKF.core import local_analysis_main
    from NEDAS.assim_tools.localization.distance_based import gaspari_cohn_func as taper

    state = problem.state
    levels = np.zeros(problem.state.shape[1])

    def serial(j: int) -> None:
        row = problem.rows[:, j].copy()
        distance = problem.distances(problem.grid, problem.places[j])
        distances = (distance, np.zeros(state.shape[1:]), levels)
        reach = (1.0, np.inf, np.inf)
        update_local_state_linear(
            state, row, obs_increment_eakf(row, 0.5, 1.0), *distances, *reach, *[taper] * 3, levels + 1
        )

    def local(column: int) -> None:
        distance = problem.distances(problem.places, problem.grid[column])
        near = distance < 1
        zeros = np.zeros(near.sum())
        seen = (problem.rows[:, near], zeros, zeros + 1, taper(distance[near], 1.0))
        far = (levels, zeros, zeros + np.inf, taper)
        local_analysis_main(
            state[..., column], *seen, *far, *far, np.ones((len(zeros), len(levels))), np.eye(len(state)), True
        )

    return {"NEDAS EAKF": _scaled(serial, len(problem.places)), "NEDAS ETKF": _scaled(local, len(problem.grid))}
