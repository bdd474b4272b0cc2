"""A twin experiment with Veros, a real ocean model, on two ranks: the steps of docs/own_model.md.

Expected: every error is well below that of a free ensemble, and near the spread.
"""

import json
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from common import main

EXAMPLES = Path(__file__).with_name("examples")
PROFILE_DEPTHS = (50, 150, 300, 600, 1000, 1500)


def write_stations(path: Path) -> None:
    """Surface temperature and the stream function on a lattice, and 60 profiles at random."""
    rows = []
    for lon in range(6, 58, 8):
        for lat in range(-36, 42, 8):
            rows += [f"sst,{lon},{lat},,0.3", f"psi,{lon},{lat},,2e6"]
    for lon, lat in np.random.default_rng(0).uniform([4, -38], [56, 40], (60, 2)):
        rows += [f"temp,{lon:.1f},{lat:.1f},{depth},0.1" for depth in PROFILE_DEPTHS]
    path.write_text("\n".join(["variable,lon,lat,depth (m),error_sd", *rows, ""]))


def run(folder: Path, quick: bool) -> dict[str, Any]:
    def python(*words: str, ranks: int = 1) -> None:
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        subprocess.run([*launcher, sys.executable, *words], cwd=folder, check=True, stdin=subprocess.DEVNULL)

    for name in ("veros_ocean.py", "veros_ocean.toml", "veros_start.toml"):
        shutil.copy(EXAMPLES / name, folder)
    write_stations(folder / "stations.csv")
    python("veros_ocean.py", "1" if quick else "180")
    python("-m", "parenkf", "perturb", "veros_start.toml", "--members=16", "--overwrite")
    cycle = ["-m", "parenkf", "cycle", "veros_ocean.toml", "--overwrite"]
    if quick:
        cycle += ["--set=cycle.count=1", "--set=cycle.hours=12", "--set=twin.burn_in=0"]
    python(*cycle, ranks=2)
    python(*cycle, '--set=observations.evaluate=["sst", "psi", "temp"]', "--set=output.directory=free", ranks=2)
    if not quick:
        python("-m", "parenkf", "plot", "cycled", "free")
    summaries = {name: json.loads((folder / name / "summary.json").read_text()) for name in ("cycled", "free")}
    return {
        name: summary["by_variable"] | {"innovations": summary["innovations"], "seconds": summary["wall_seconds"]}
        for name, summary in summaries.items()
    }


if __name__ == "__main__":
    main(run)
