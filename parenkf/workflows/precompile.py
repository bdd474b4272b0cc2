"""`parenkf compile`: fill the cache of kernels, by running tiny analyses of the kind that a config describes."""

import itertools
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
from parenkf.geometry.cutoffs import make_taper
from parenkf.geometry.space import Space
from parenkf.kernels.arrays.columns import column_sums, level_weights
from parenkf.kernels.arrays.packing import sort_by_owner
from parenkf.kernels.search.reach import mark_precursors, mark_reaching
from parenkf.kernels.search.tree import ball_tree, nearest, weight_touching
from parenkf.parallel.world import World
from parenkf.state.catalog import Variable
from parenkf.storage.disk import nearest_folder
from parenkf.storage.netcdf import write_variables
from parenkf.workflows.analyze import run_analysis
from parenkf.workflows.compiling_ahead import compiling_ahead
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


def _largest(setting: Any) -> Any:
    """One number in place of a table by variable."""
    return max(setting.values(), default=1.0) if isinstance(setting, dict) else setting


def _like(config: Config) -> dict[str, Any]:
    """The settings that decide which kernels run, with nothing that names the user's files or variables."""
    mapping = as_mapping(config)
    localization = config.localization
    return {
        "filter": mapping["filter"] | {"groups": 2},
        "inflation": {key: _largest(value) for key, value in mapping["inflation"].items()} | {"file": None},
        "covariance": {"sd": {"surface": 1.0}, "length_km": 800.0} if config.covariance.sd else {},
        "output": {"influence": config.output.influence, "impact": config.output.impact},
        "localization": {
            "cutoff_km": 500.0 if localization.horizontal or localization.updates else None,
            "vertical_cutoff": 2.0 if localization.vertical or localization.vertical_modes else None,
            "vertical_modes": localization.vertical_modes and 3,
            "surface_level": localization.vertical_modes and 0.0,
            "correlation": localization.correlation and 0.5,
            "stride": min(localization.stride, 2),
            "adaptive_threshold": localization.adaptive_threshold,
            "sampling_error_correction": localization.sampling_error_correction,
        },
    }


def _analyses(config: Config) -> Iterator[dict[str, Any]]:
    """Deep columns and shallow ones take different ways."""
    for variables in (["deep", "surface"], ["surface"]):
        if len(variables) > 1 or not (config.localization.vertical or config.localization.vertical_modes):
            yield _like(config) | {
                "ensemble": {"files": "mem*.nc", "variables": variables},
                "observations": {"files": "obs.csv", "withhold": 0.2 * config.observations.has_verifying},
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
    if config.covariance.sd:
        on_a_ring = {"sd": {"x": 1.0}, "length": 8.0}
        settings["covariance"] = on_a_ring if model["name"] == "lorenz96" else {"sd": {"t": 1.0}, "length_km": 2e4}
    twin = {"members": _MEMBERS, "error_sd": 100.0, "spin_up": 1.0}
    settings["observations"] = {"withhold": 0.2 * config.observations.has_verifying}
    return settings | {"model": model, "twin": twin, "cycle": {"count": 1, "steps": 1}}


def _compile_for_several_ranks() -> None:
    """Call the kernels that one rank never needs, with arguments of the types that several give them."""
    xyz = np.zeros((1, 3))
    kind = np.zeros(1, np.int32)
    counts = np.ones(1, np.int64)
    taper = make_taper(Space(spherical=False), np.ones(1), np.ones((1, 1)), np.full(1, np.inf), False)
    tree = ball_tree(np.zeros((1, 4)), taper.period)
    mark_reaching(tree, xyz, kind, taper, np.zeros(1, bool))
    mark_precursors(np.arange(2), xyz, kind, counts[:0], xyz, taper, np.zeros(1, bool))
    weight_touching(tree, np.ones(1), tree.ball, 1)
    nearest(tree, tree.ball)
    for dtype, owner in itertools.product((np.uint8, np.float32, np.float64), (np.int16, np.int32)):
        sort_by_owner(np.zeros((1, 1), dtype), np.zeros(1, owner), counts, np.arange(2), np.zeros(1, dtype), True)


def _compile_for_retrievals() -> None:
    weights = level_weights(np.ones((1, 1, 1)), np.ones((1, 3)))
    for dtype in (np.float32, np.float64):
        column_sums(np.ones((1, 1, 1), dtype), np.arange(2, dtype=np.int32), np.zeros(1, np.int32), np.ones(1), weights)


def compile_kernels(world: World, config: Config | None) -> None:
    """Collective, for runs on any number of ranks. With no config, for the default filter in both precisions."""
    usual = ({"localization": {"cutoff_km": 1.0}, "filter": {"precision": name}} for name in ("float64", "float32"))
    configs = [config] if config else list(map(load_config, usual))
    with compiling_ahead(world, configs, both_ways=True):
        _run_tiny_cases(world, configs)


def _run_tiny_cases(world: World, configs: list[Config]) -> None:
    config = configs[0]
    _compile_for_several_ranks()
    if config.observations.retrievals:
        _compile_for_retrievals()
    # All ranks must see it, so on several nodes it lies where their results do.
    is_one_node = world.node.size == world.size
    shared = nearest_folder(config.output.directory)
    folder = Path(world.from_root(lambda: tempfile.mkdtemp(prefix=".parenkf-", dir=None if is_one_node else shared)))
    try:
        with Warnings(held=True):
            world.from_root(lambda: _write_case(folder))
            for settings in itertools.chain.from_iterable(map(_analyses, configs)):
                run_analysis(world, load_config(settings | {"folder": folder}), Stopwatch(), overwrite=True)
            if config.cycle.count:
                run_cycles(world, load_config(_cycle(config) | {"folder": folder}), silent, overwrite=True)
    finally:
        if world.is_root:
            shutil.rmtree(folder, ignore_errors=True)
