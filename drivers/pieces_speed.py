"""Members in pieces, timed in turn with the same members in whole files. Keep the machine quiet.

The one-degree ocean is cut into 64 pieces as FMS cuts it, in HDF5 and in classic files. Then a small ocean is cut into
10,000 pieces a member, and analysed by a process that may have only 64 files open. It all takes 10 GB of disk.
"""

import functools
import itertools
import os
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import netCDF4
import numpy as np
import tomlkit

from parenkf.parallel.world import World
from parenkf.workflows.bench.ocean import write_ocean

from common import main, read

Form = Literal["NETCDF4", "NETCDF3_64BIT_OFFSET"]

FORMS: dict[str, Form] = {"hdf5": "NETCDF4", "classic": "NETCDF3_64BIT_OFFSET"}
FILTERS = {"strided": ("filter.method=denkf", "localization.stride=3"), "ensrf": ()}
OPEN_FILES = 64


def _write_cut(member: Path, folder: Path, across: int, form: Form) -> None:
    """Write a member in so many pieces each way; or whole, if that is one."""
    folder.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(member) as whole:
        whole.set_auto_mask(False)
        variables = {name: (v.dimensions, v[...], v.__dict__) for name, v in whole.variables.items()}
        sizes = {name: len(dimension) for name, dimension in whole.dimensions.items()}
    edges = [itertools.pairwise(np.linspace(0, sizes[dim], across + 1).astype(int)) for dim in "ji"]
    for number, ends in enumerate(itertools.product(*edges)):
        sides = {dim: slice(*pair) for dim, pair in zip("ji", ends, strict=True)}
        with netCDF4.Dataset(folder / (f"rst.nc.{number:04}" if across > 1 else "rst.nc"), "w", format=form) as piece:
            for dim, size in sizes.items():
                piece.createDimension(dim, len(range(size)[sides.get(dim, slice(None))]))
            for dim, side in sides.items():
                axis = piece.createVariable(dim, "f8", (dim,))
                axis.domain_decomposition = np.array([1, sizes[dim], side.start + 1, side.stop], np.int32)
            for name, (dims, values, attrs) in variables.items():
                variable = piece.createVariable(name, values.dtype, dims, fill_value=attrs.get("_FillValue"))
                variable.setncatts({key: value for key, value in attrs.items() if key != "_FillValue"})
            for dim, side in sides.items():
                piece[dim][:] = np.arange(side.start, side.stop)
            for name, (dims, values, _) in variables.items():
                piece[name][...] = values[tuple(sides.get(dim, slice(None)) for dim in dims)]


def _write_case(folder: Path, longitudes: int, members: int, cuts: dict[str, tuple[int, Form]]) -> Path:
    """Write an ocean in each of some ways, unless that has been done. Return its config."""
    config = folder / "run.toml"
    if not config.exists():
        settings = write_ocean(World(), folder, longitudes, members)
        for member in sorted(folder.glob("prior/*.nc")):
            for name, (across, form) in cuts.items():
                _write_cut(member, folder / name / member.stem, across, form)
            member.unlink()
        config.write_text(tomlkit.dumps({key: value for key, value in settings.items() if key != "folder"}))
    return config


def _seconds(config: Path, cut: str, settings: tuple[str, ...], limit: Callable[[], None] | None = None) -> float:
    """Analyse on one thread, from start to exit. The mean is kept under the name of the `cut`."""
    out = config.with_name("posterior")
    words = [f"--set={setting}" for setting in (*settings, f"ensemble.files={cut}/*/rst.nc")]
    os.sync()
    began = time.perf_counter()
    line = [sys.executable, "-m", "parenkf", "analyze", str(config), *words]
    subprocess.run(line, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True, capture_output=True, preexec_fn=limit)
    seconds = time.perf_counter() - began
    (out / "mean.nc").replace(config.with_name(f"{cut}.nc"))
    shutil.rmtree(out)
    return seconds


def _are_equal(config: Path, *cuts: str) -> bool:
    first, second = (read(config.with_name(f"{cut}.nc"), "theta") for cut in cuts)
    return np.array_equal(first, second, equal_nan=True)


def run(folder: Path, quick: bool) -> dict[str, Any]:
    cuts = {f"{form}{across}": (across, FORMS[form]) for form in FORMS for across in (1, 2 if quick else 8)}
    config = _write_case(folder / "ocean", *((36, 3) if quick else (480, 30)), cuts)
    numbers: dict[str, Any] = {}
    for (name, settings), form in itertools.product(list(FILTERS.items())[: 1 if quick else None], FORMS):
        pair = [cut for cut in cuts if cut.startswith(form)]
        rounds = 1 if quick else 1 + int(os.environ.get("REPEATS", 3))  # the first compiles, and does not count
        seconds = np.array([[_seconds(config, cut, settings) for cut in pair] for _ in range(rounds)])[
            min(rounds - 1, 1) :
        ]
        whole, in_pieces = np.median(seconds, 0).round(2)
        ratio = np.median(seconds[:, 1] / seconds[:, 0]).round(2)
        numbers[f"{name}, {form}"] = {
            "whole": whole,
            "pieces": in_pieces,
            "ratio": ratio,
            "equal": _are_equal(config, *pair),
        }
        print(name, form, whole, in_pieces, ratio, file=sys.stderr, flush=True)

    across = 9 if quick else 100
    cuts = {"whole": (1, FORMS["classic"]), "many": (across, FORMS["classic"])}
    config = _write_case(folder / "small", 4 * across, 3, cuts)
    limit = functools.partial(resource.setrlimit, resource.RLIMIT_NOFILE, (OPEN_FILES, OPEN_FILES))
    seconds_by_cut = {cut: round(_seconds(config, cut, FILTERS["strided"], limit), 1) for cut in cuts}
    numbers["many pieces"] = {"pieces": across**2, "seconds": seconds_by_cut, "equal": _are_equal(config, *cuts)}
    return numbers


if __name__ == "__main__":
    main(run)
