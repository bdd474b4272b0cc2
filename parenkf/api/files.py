"""The commands that work on files, as functions."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from parenkf.config.loading import load_config
from parenkf.diagnostics.timing import Stopwatch, silent
from parenkf.parallel.launch import guarded

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

Settings = str | os.PathLike[str] | Mapping[str, object]


def analyze_files(config: Settings, *, comm: "Intracomm | None" = None, overwrite: bool = False) -> dict[str, Any]:
    """Do what `parenkf analyze` does, and return the summary.

    `config` is the path of a config, or a mapping of its tables. With `comm`, an mpi4py communicator, all its ranks
    make this call. `overwrite` replaces the results in the output folder.
    """
    from parenkf.workflows.analyze import run_analysis

    with guarded(comm) as world:
        return run_analysis(world, load_config(config), Stopwatch(), overwrite)


def cycle(
    config: Settings, *, comm: "Intracomm | None" = None, overwrite: bool = False, resume: bool = False
) -> dict[str, Any]:
    """Do what `parenkf cycle` does, and return the summary.

    `config`, `comm` and `overwrite` are as for `analyze_files`. In a mapping, `model.python` may be the class itself.
    `resume` goes on from the last checkpoint.
    """
    from parenkf.workflows.cycle import run_cycles

    with guarded(comm) as world:
        return run_cycles(world, load_config(config), silent, overwrite=overwrite, resume=resume)


def calibrate(
    config: Settings, *, comm: "Intracomm | None" = None, overwrite: bool = False, resume: bool = False
) -> dict[str, Any]:
    """Do what `parenkf calibrate` does, and return the summary.

    `config`, `comm`, `overwrite` and `resume` are as for `cycle`.
    """
    from parenkf.workflows.calibrate import run_calibration

    with guarded(comm) as world:
        return run_calibration(world, load_config(config), silent, overwrite=overwrite, resume=resume)
