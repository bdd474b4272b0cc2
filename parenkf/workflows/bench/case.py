"""Synthetic analyses on the Held-Suarez model's grids. T51 has 588,800 values and 13,200 observations."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import load_config
from parenkf.models.held_suarez.stepper import HeldSuarez
from parenkf.models.random_fields import RandomFields
from parenkf.models.stations import sounding, station_positions
from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.state.inference import infer_schema
from parenkf.storage.results import write_whole

_CLIMATE = {"u": (0.0, 3.0), "v": (0.0, 3.0), "t": (260.0, 1.5), "ps": (1e5, 200.0)}  # mean and spread
_T51_COLUMNS = 12800
_T51_STATIONS = 600
_T51_CUTOFF_KM = 4000.0
_PATTERNS = 256


def _write_observations(path: Path, stations: int) -> None:
    generator = np.random.default_rng(1)
    reports = sounding()
    with open(path, "w") as file:
        file.write("variable,lon,lat,level,value,error_sd\n")
        for x, y in zip(*station_positions(stations), strict=True):
            for (name, level, error), draw in zip(reports, generator.standard_normal(len(reports)), strict=True):
                mean, spread = _CLIMATE[name]
                file.write(f"{name},{x:.3f},{y:.3f},{level},{mean + draw * math.hypot(error, spread):.4f},{error}\n")


def write_case(world: World, folder: Path, truncation: int, members: int) -> dict[str, Any]:
    """Collective; returns the settings. On finer grids each point sees as many stations, within a shorter cutoff."""
    settings: dict[str, Any] = {
        "folder": str(folder),
        "ensemble": {"files": "prior/*.nc", "variables": list(_CLIMATE)},
        "model": {"name": "held-suarez", "truncation": truncation, "precision": "float32"},
    }
    config = load_config(settings)
    catalog = HeldSuarez(config.model).catalog()
    schema = infer_schema(catalog, config)
    grid = schema.fields[0].grid
    cutoff = _T51_CUTOFF_KM * math.sqrt(_T51_COLUMNS / grid.size)
    with world.together():
        (folder / "prior").mkdir(parents=True, exist_ok=True)
        if world.is_root:
            _write_observations(folder / "obs.csv", round(_T51_STATIONS * grid.size / _T51_COLUMNS))
        patterns: Floats | None = None
        for member in range(world.rank, members, world.size):
            patterns = (
                RandomFields(grid, cutoff / 3).draw(np.random.default_rng(0), _PATTERNS)
                if patterns is None
                else patterns
            )
            mixing = (
                np.random.default_rng([2, member]).standard_normal((schema.size // grid.size, _PATTERNS))
                / _PATTERNS**0.5
            )
            vector = (mixing @ patterns).ravel()
            for field in schema.fields:
                vector[field.in_vector] = _CLIMATE[field.name][0] + _CLIMATE[field.name][1] * vector[field.in_vector]
            write_whole(folder / "prior" / f"mem{member + 1:03d}.nc", schema, catalog, vector)
    return settings | {"observations": {"files": "obs.csv"}, "localization": {"cutoff_km": cutoff}}
