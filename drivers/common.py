"""What the drivers share: their command line, and reading a run's files."""

import argparse
import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from parenkf.numerics.arrays import Array


def main(run: Callable[[Path, bool], dict[str, Any]]) -> None:
    """Call `run(folder, quick)`, which draws its figures there, and print the numbers that it returns."""
    parser = argparse.ArgumentParser(description=sys.modules[run.__module__].__doc__)
    parser.add_argument("folder", type=Path, nargs="?", default=Path("runs", Path(sys.argv[0]).stem))
    parser.add_argument("--quick", action="store_true", help="a smaller experiment, as the tests run it")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    numbers = run(options.folder.absolute(), options.quick)
    print(json.dumps(numbers, indent=2, default=lambda value: np.asarray(value).tolist()))
    print(f"Figures: {options.folder}")


def read(path: Path, name: str) -> Array:
    with netCDF4.Dataset(path) as dataset:
        return np.ma.filled(dataset[name][...].astype(float), np.nan)


def rms(values: Array, axis: int | None = None) -> Any:
    return np.sqrt(np.nanmean(np.square(values), axis))
