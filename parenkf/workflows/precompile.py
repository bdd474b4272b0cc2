"""`parenkf compile`: fill the cache of kernels, by running tiny analyses of the kind that a config describes."""

import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import as_mapping, load_config
from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch, silent
from parenkf.errors import Warnings
from parenkf.parallel.world import World
from parenkf.state.catalog import Variable
from parenkf.storage.disk import nearest_folder
from parenkf.storage.netcdf import write_variables
from parenkf.workflows.analyze import run_analysis
from parenkf.workflows.cycle import run_cycles

_MEMBERS = 4
_LEVELS = 6
_ROWS = 10
_COLUMNS = 12


def _write_case(folder: Path) -> None:
    """A curvilinear grid with land, and variables in both precisions: a deep one, and one at the surface."""
    generator = np.random.default_rng(0)
    row, column = np.mgrid[:_ROWS, :_COLUMNS].astype(float)
    grid = [
        Variable.of("lon", ("j", "i"), column + row / 10, units="degrees_east"),
        Variable.of("lat", ("j", "i"), row, units="degrees_north"),
        Variable.of("level", ("level",), np.arange(float(_LEVELS))),
    ]
    for member in range(_MEMBERS):
        values = np.where(column > 0, generator.standard_normal((_LEVELS, _ROWS, _COLUMNS)), np.nan)
        deep = Variable.of("deep", ("level", "j", "i"), values.astype(np.float32))
        write_variables(folder / f"mem{member}.nc", [*grid, deep, Variable.of("surface", ("j", "i"), values[0])])
    places = generator.uniform(3, 8, (150, 2))
    rows = "".join(f"surface,{x},{y},0,1\n" for x, y in places)
    (folder / "obs.csv").write_text(f"variable,lon,lat,value,error_sd\n{rows}")


def _like(config: Config) -> dict[str, Any]:
    """The settings that decide which kernels run, with nothing that names the user's files or variables."""
    given = as_mapping(config)
    localization = config.localization
    return {
        "filter": given["filter"] | {"groups": 2},
        "inflation": given["inflation"] | {"file": None},
        "localization": {
            "cutoff_km": 500.0 if localization.horizontal or localization.updates else None,
            "vertical_cutoff": 2.0 if localization.vertical else None,
            "stride": min(localization.stride, 2),
            "adaptive_threshold": localization.adaptive_threshold,
            "sampling_error_correction": localization.sampling_error_correction,
        },
    }


def _analyses(config: Config) -> Iterator[dict[str, Any]]:
    """Deep columns and shallow ones take different ways."""
    for variables in (["deep", "surface"], ["surface"]):
        if len(variables) > 1 or not config.localization.vertical:
            yield _like(config) | {
                "ensemble": {"files": "mem*.nc", "variables": variables},
                "observations": {"files": "obs.csv"},
                "bounds": {"surface": [-9.0, 9.0]} if config.bounds else {},
            }


def _cycle(config: Config) -> dict[str, Any]:
    """With the config's own model if that is built in, and else with the smallest."""
    settings = _like(config)
    model: dict[str, Any] = {"name": "lorenz96"}
    settings["localization"] = {"cutoff": 8.0} if settings["localization"]["cutoff_km"] else {}
    if config.model.name == "held-suarez":
        settings = _like(config)
        model = {"name": "held-suarez", "truncation": 5, "levels": 2, "precision": config.model.precision}
    twin = {"members": _MEMBERS, "error_sd": 100.0, "spin_up": 1.0}
    return settings | {"model": model, "twin": twin, "cycle": {"count": 1, "steps": 1}}


def compile_kernels(world: World, config: Config | None) -> None:
    """Collective. Without a config, for the default filter with a cutoff. Several ranks need a few kernels more."""
    config = config or load_config({"localization": {"cutoff_km": 1.0}})
    # All ranks must see it, so on several nodes it lies where their results do.
    is_one_node = world.node.size == world.size
    shared = nearest_folder(config.output.directory)
    folder = Path(world.from_root(lambda: tempfile.mkdtemp(prefix=".parenkf-", dir=None if is_one_node else shared)))
    try:
        with Warnings(held=True):
            world.from_root(lambda: _write_case(folder))
            for settings in _analyses(config):
                run_analysis(world, load_config(settings | {"folder": folder}), Stopwatch(), overwrite=True)
            if config.cycle.count:
                run_cycles(world, load_config(_cycle(config) | {"folder": folder}), silent, overwrite=True)
    finally:
        if world.is_root:
            shutil.rmtree(folder, ignore_errors=True)
