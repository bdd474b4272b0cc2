"""The headline cases, timed in turn with an earlier commit, so that a slowdown is seen at once. Keep the machine quiet.

Set COMMIT to that commit; the default is HEAD, beside the files as they now are. CASES and REPEATS are as for
speed.py. A ratio above 1 means that the present code is the slower. The ocean takes 2.5 GB of disk.
"""

import io
import os
import shutil
import subprocess
import sys
import tarfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomlkit

from parenkf.parallel.world import World
from parenkf.workflows.bench.case import write_case
from parenkf.workflows.bench.ocean import write_ocean

from common import main

ROOT = Path(__file__).resolve().parents[1]


class Headline(NamedTuple):
    """One case. `inputs` names the folder of its config."""

    inputs: str
    settings: tuple[str, ...] = ()
    command: str = "analyze"


CASES = {
    "ocean-stride": Headline("ocean", ("filter.method=denkf", "localization.stride=3")),
    "ocean-ensrf": Headline("ocean"),
    "ocean-letkf": Headline("ocean", ("filter.method=letkf",)),
    "t51": Headline("t51"),
    "lorenz96": Headline("lorenz96", command="cycle"),
}


def _write_inputs(folder: Path, quick: bool) -> dict[str, Any]:
    """Write a case's files, and return its settings."""
    if folder.name == "ocean":
        return write_ocean(World(), folder, *((36, 4) if quick else (480, 30)))
    if folder.name == "t51":
        return write_case(World(), folder, *((10, 8) if quick else (51, 100)))
    return {
        "model": {"name": "lorenz96"},
        "twin": {"members": 28, "error_sd": 1.0},
        "localization": {"cutoff": 30.0},
        "inflation": {"prior": 1.02},
        "cycle": {"count": 20 if quick else 10_000, "steps": 1},
    }


def _config_in(folder: Path, quick: bool) -> Path:
    config = folder / "run.toml"
    if not config.exists():
        folder.mkdir(exist_ok=True)
        config.write_text(
            tomlkit.dumps({key: own for key, own in _write_inputs(folder, quick).items() if key != "folder"})
        )
    return config


def _seconds(package: Path, case: Headline, config: Path) -> float:
    """Run a case on one thread with the package in this folder, from start to exit."""
    shutil.rmtree(config.with_name("posterior"), ignore_errors=True)
    os.sync()
    line = [
        sys.executable,
        "-P",
        "-m",
        "parenkf",
        case.command,
        str(config),
        *(f"--set={own}" for own in case.settings),
    ]
    began = time.perf_counter()
    environment = os.environ | {"PYTHONPATH": str(package), "OMP_NUM_THREADS": "1"}
    subprocess.run(line, env=environment, check=True, capture_output=True)
    return time.perf_counter() - began


def run(folder: Path, quick: bool) -> dict[str, Any]:
    earlier = folder / "earlier"
    shutil.rmtree(earlier, ignore_errors=True)
    archive = subprocess.check_output(["git", "-C", ROOT, "archive", os.environ.get("COMMIT", "HEAD"), "parenkf"])
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(earlier, filter="data")
    numbers = {}
    for name in os.environ.get("CASES", " ".join(CASES)).split():
        case = CASES[name]
        config = _config_in(folder / case.inputs, quick)
        pairs = 1 + int(os.environ.get("REPEATS", 1 if quick else 3))  # the first compiles, and does not count
        seconds = np.array([[_seconds(package, case, config) for package in (ROOT, earlier)] for _ in range(pairs)])[1:]
        now, before = np.median(seconds, 0).round(2)
        numbers[name] = {"now": now, "earlier": before, "ratio": np.median(seconds[:, 0] / seconds[:, 1]).round(2)}
        print(name, {key: float(own) for key, own in numbers[name].items()}, file=sys.stderr, flush=True)
    return numbers


if __name__ == "__main__":
    main(run)
