"""A million derived observations, beside as many that are only interpolated. Keep the machine quiet."""

import time
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import parenkf

from common import main

MEMBERS = 20
LON = np.arange(0.0, 360, 2)
LAT = np.arange(-80.0, 81, 2)
# By realm: its levels, and its variables' standard names, units, means and spreads
LEVELS = {"air": (np.linspace(1000, 100, 20), "hPa"), "sea": (np.geomspace(5, 4000, 20), "m")}
VARIABLES: dict[str, dict[str, tuple[str, str, float, float]]] = {
    "air": {
        "theta": ("air_potential_temperature", "K", 310, 1),
        "vapour": ("humidity_mixing_ratio", "kg kg-1", 1e-3, 1e-4),
        "u": ("x_wind", "m s-1", 10, 2),
        "v": ("y_wind", "m s-1", 0, 2),
    },
    "sea": {
        "theta": ("sea_water_potential_temperature", "degC", 10, 1),
        "salt": ("sea_water_salinity", "1e-3", 35, 0.2),
    },
}
QUANTITIES = {
    "air": ["air_temperature", "relative_humidity", "refractivity", "eastward_wind"],
    "sea": ["sea_water_temperature", "sea_surface_temperature"],
}


def _ensemble(realm: str) -> xr.Dataset:
    levels, units = LEVELS[realm]
    dataset = xr.Dataset(
        coords={
            "level": ("level", levels, {"units": units, "positive": "down"}),
            "lat": ("lat", LAT, {"units": "degrees_north"}),
            "lon": ("lon", LON, {"units": "degrees_east"}),
        }
    )
    generator = np.random.default_rng(0)
    for name, (standard_name, units, mean, spread) in VARIABLES[realm].items():
        values = generator.normal(mean, spread, (MEMBERS, len(levels), len(LAT), len(LON)))
        dataset[name] = ("member", "level", "lat", "lon"), values, {"standard_name": standard_name, "units": units}
    return dataset


def _seconds(realm: str, ensemble: xr.Dataset, kind: str, count: int) -> dict[str, float]:
    """The observations are only evaluated, so that no update hides the cost of H."""
    levels, _ = LEVELS[realm]
    lon, lat, level = np.random.default_rng(1).uniform([0, -80, levels.min()], [360, 80, levels.max()], (count, 3)).T
    observations = {"variable": kind, "lon": lon, "lat": lat, "level": level, "value": 1.0, "error_sd": 1e3}
    if "surface" in kind:
        del observations["level"]
    settings = {"evaluate": [kind], "quantities": {} if kind in ensemble else {kind: kind}}
    began = time.perf_counter()
    result = parenkf.analyze(ensemble, observations, cutoff_km=500, settings={"observations": settings})
    whole = time.perf_counter() - began
    assert result.summary["counts"]["evaluated"] == count
    return {"analysis": round(result.summary["seconds"]["analysis"], 2), "whole": round(whole, 2)}


def run(folder: Path, quick: bool) -> dict[str, Any]:
    numbers = {}
    for realm, quantities in QUANTITIES.items():
        ensemble = _ensemble(realm)
        _seconds(realm, ensemble, quantities[0], 100)  # which compiles the kernels, and imports the libraries
        for kind in ["theta", *quantities]:
            numbers[f"{realm}: {kind}"] = _seconds(realm, ensemble, kind, 1000 if quick else 1_000_000)
    return numbers


if __name__ == "__main__":
    main(run)
