"""The T51 analysis and the other shapes that users bring, each beside its floor. Keep the machine quiet.

A floor is the time of 4 N operations for each (observation, element) pair and each pair of observations within a
cutoff, at one core's rate in a 2000 x 2000 matrix product. Set CASES to some of the names below to run only those,
and REPEATS to the number of runs of each.
"""

import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from parenkf.geometry.space import SPHERE
from parenkf.numerics.arrays import Array
from parenkf.parallel.world import World
from parenkf.workflows.bench.case import write_case
from parenkf.workflows.bench.scaling import matrix_rate

from common import main, read
from rivals import Problem, nedas_seconds, textbook_seconds


class Case(NamedTuple):
    settings: tuple[str, ...] = ()
    ranks: int = 1
    truncation: int = 51
    members: int = 100
    scattered: int = 0  # this many observations of ps, in random order, replace the soundings
    cutoff_km: float | None = None
    vertical_cutoff: float = np.inf
    repeats: int = 3

    def within(self, folder: Path) -> Path:
        return folder / f"T{self.truncation}-{self.members}"


_MODES = ("localization.vertical_cutoff=0.4", "localization.vertical_modes=4")
CASES = {
    "t51": Case(),
    "two-ranks": Case(ranks=2),
    "float32": Case(("filter.precision=float32",)),
    "enkf": Case(("filter.method=enkf",)),
    "letkf": Case(("filter.method=letkf",)),
    "letkf-vertical": Case(("filter.method=letkf", "localization.surface_level=1"), vertical_cutoff=0.4, repeats=1),
    "denkf-modes": Case(("filter.method=denkf", *_MODES), repeats=1),
    "denkf-modes-stride": Case(("filter.method=denkf", *_MODES, "localization.stride=3")),
    "letkf-modes": Case(("filter.method=letkf", *_MODES), repeats=1),
    "batch-enkf": Case(("filter.method=batch-enkf",)),
    "denkf": Case(("filter.method=denkf",)),
    "rhf": Case(("filter.method=rhf",)),
    "qceff": Case(("filter.method=qceff",)),
    "sampling-error": Case(("localization.sampling_error_correction=true",)),
    "enoi": Case(("filter.method=enoi",)),
    "adaptive": Case(("inflation.adaptive=true",)),
    "vertical": Case(("localization.surface_level=1",), vertical_cutoff=0.4),
    "adaptive-vertical": Case(("inflation.adaptive=true", "localization.surface_level=1"), vertical_cutoff=0.4),
    "20-members": Case(members=20),
    "1000-members": Case(truncation=21, members=1000),
    "dense": Case(truncation=170, members=40, scattered=100_000, cutoff_km=400.0),
    "million": Case(truncation=170, members=40, scattered=1_000_000, cutoff_km=400.0, repeats=1),
    "t170": Case(truncation=170, repeats=1),
}


def _prepare(folder: Path, case: Case) -> list[str]:
    """Write the case, unless it is there already, and return the command's arguments."""
    folder = case.within(folder)
    config = "analysis.toml"
    if not (folder / config).exists():
        cutoff = write_case(World(), folder, case.truncation, case.members)["localization"]["cutoff_km"]
        ensemble = 'ensemble = {files = "prior/*.nc", variables = ["u", "v", "t", "ps"]}'
        (folder / config).write_text(f'{ensemble}\nobservations.files = "obs.csv"\nlocalization.cutoff_km = {cutoff}\n')
    settings = list(case.settings)
    if case.scattered:
        lon, sine, value = np.random.default_rng(0).uniform([0, -1, 99_700], [360, 1, 100_300], (case.scattered, 3)).T
        rows = np.column_stack([lon, np.degrees(np.arcsin(sine)), value])
        header = "variable,lon,lat,value,error_sd"
        np.savetxt(folder / "dense.csv", rows, "ps,%.4f,%.4f,%.2f,100", header=header, comments="")
        settings += [
            "observations.files=dense.csv",
            "ensemble.variables=ps",
            f"localization.cutoff_km={case.cutoff_km}",
        ]
    if case.vertical_cutoff < np.inf:
        settings.append(f"localization.vertical_cutoff={case.vertical_cutoff}")
    return [str(folder / config), *(f"--set={setting}" for setting in settings)]


def _pairs(result: Path, case: Case, cutoff_km: float) -> float:
    """Counted with no help from parenkf, from a sample of the observations."""
    lon, lat = (read(result / "mean.nc", name) for name in ("lon", "lat"))
    seen = [read(result / "observations.nc", name) for name in ("lon", "lat", "level")]
    places = SPHERE.embed(*seen[:2])
    levels = np.nan_to_num(seen[2], nan=1.0)
    sample = np.random.default_rng(0).permutation(len(places))[:3000]
    column = np.array([1.0] if case.scattered else [1.0, *np.tile(read(result / "mean.nc", "lev"), 3)])

    def within(points: Array, level: float) -> float:
        share = 1 - ((levels[sample] - level) / case.vertical_cutoff) ** 2
        chords = 2 * np.sin(SPHERE.length(cutoff_km) * np.sqrt(np.maximum(share, 0)) / 2)
        return KDTree(points).query_ball_point(places[sample], chords, return_length=True).mean() * len(places)

    grid = SPHERE.embed(*np.meshgrid(lon, lat)).reshape(-1, 3)
    of_state = sum(
        count * within(grid, level) for level, count in zip(*np.unique(column, return_counts=True), strict=True)
    )
    return of_state + sum(within(places[levels == level], level) for level in np.unique(levels)) / 2


def _measure(folder: Path, case: Case) -> dict[str, Any]:
    arguments = _prepare(folder, case)
    runs = []
    result = Path(arguments[0]).with_name("posterior")
    launcher = ["mpiexec", "-n", str(case.ranks)] * (case.ranks > 1)
    subprocess.run([*launcher, sys.executable, "-m", "parenkf", "compile", *arguments], check=True, capture_output=True)
    for _ in range(int(os.environ.get("REPEATS", case.repeats))):
        shutil.rmtree(result, ignore_errors=True)
        rate = matrix_rate()
        began = time.perf_counter()
        subprocess.run(
            [*launcher, sys.executable, "-m", "parenkf", "analyze", *arguments], check=True, capture_output=True
        )
        whole = time.perf_counter() - began
        summary = json.loads((result / "summary.json").read_text())
        runs.append((1 / rate, summary["seconds"]["analysis"], whole, max(summary["peak_rss_mb"])))
    slowness, analysis, whole, memory = np.median(runs, 0)
    floor = 4 * case.members * _pairs(result, case, summary["settings"]["localization"]["cutoff_km"]) * slowness
    seconds = {"floor": floor, "analysis": analysis, "whole": whole}
    return seconds | {"analysis in floors": analysis / floor, "whole in floors": whole / floor, "MiB": memory}


def _rivals(folder: Path) -> dict[str, float]:
    problem = Problem(folder)
    return {"textbook loop": textbook_seconds(problem), **nedas_seconds(problem)}


def run(folder: Path, quick: bool) -> dict[str, Any]:
    names = os.environ.get("CASES", "t51" if quick else " ".join(CASES)).split()
    cases = {name: CASES[name] for name in names}
    if quick:
        cases = {name: case._replace(truncation=10, members=8, repeats=1) for name, case in cases.items()}
    numbers = {}
    with threadpool_limits(1):
        for name, case in cases.items():
            numbers[name] = {key: round(float(value), 3) for key, value in _measure(folder, case).items()}
            if name == "t51" and "CASES" not in os.environ:
                numbers[name] |= _rivals(case.within(folder))
            print(name, numbers[name], file=sys.stderr, flush=True)
    (folder / "speed.json").write_text(json.dumps(numbers, indent=2))
    return numbers


if __name__ == "__main__":
    main(run)
