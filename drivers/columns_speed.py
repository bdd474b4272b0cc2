"""How long retrievals take beside plain interpolation, and a column of NOAA's shape localized in model space."""

import time
from pathlib import Path
from typing import Any

import numpy as np

import parenkf

from common import main


def _timed(members: Any, observations: dict[str, Any], **arguments: Any) -> dict[str, float]:
    """After a small run, which compiles what is needed."""
    few = {name: column[:200] if np.ndim(column) else column for name, column in observations.items()}
    parenkf.analyze(members, few, **arguments)
    began = time.perf_counter()
    seconds = parenkf.analyze(members, observations, **arguments).summary["by_rank"][0]["seconds"]
    return {"whole": time.perf_counter() - began, "H": seconds["observe"], "update": seconds["update"]}


def retrievals(count: int) -> dict[str, Any]:
    """On 20 members of 15 levels at two degrees. The filter is global, so that it costs little."""
    generator = np.random.default_rng(0)
    coords = {"lon": np.arange(0.0, 360, 2), "lat": np.linspace(-90, 90, 91), "pressure": np.linspace(5e3, 1e5, 15)}
    members = {"ch4": generator.standard_normal((20, 15, 91, 180))}
    lon, lat, value = generator.uniform([[0], [-90], [-1]], [[360], [90], [1]], (3, count))
    common = {"lon": lon, "lat": lat, "value": value, "error_sd": 1.0}
    plain = common | {"pressure (Pa)": generator.uniform(5e3, 1e5, count)}
    layers = {
        "a": generator.uniform(0.3, 1.2, (count, 12)),
        "xa": generator.standard_normal((count, 12)),
        "p": generator.uniform(9e4, 1.02e5, (count, 1)) * np.linspace(0, 1, 13),
    }
    table = {"variable": "ch4", "kernel": "a", "prior": "xa", "pressure": "p"}
    settings = {"observations": {"retrievals": {"xch4": table}}}
    return {
        "interpolation": _timed(members, plain, coords=coords, method="etkf"),
        "retrievals": _timed(members, common | layers, coords=coords, method="etkf", settings=settings),
    }


def noaa(side: int, count: int) -> dict[str, Any]:
    """80 members of 127 levels, 13 modes, and the nearest 10,000 of observations in profiles of 20."""
    generator = np.random.default_rng(0)
    pressure = np.geomspace(100, 1e5, 127)
    axis = np.linspace(0, 10, side)
    members = {name: generator.standard_normal((80, 127, side, side)) for name in ("t", "u", "v", "q")}
    lon, lat = np.repeat(generator.uniform(0, 10, (2, count // 20)), 20, axis=1)
    observations = {"variable": "t", "lon": lon, "lat": lat, "value": generator.standard_normal(count), "error_sd": 1.0}
    observations["pressure (Pa)"] = generator.uniform(1e4, 1e5, count)
    localization = {
        "cutoff_km": 1250.0,
        "vertical_coordinate": "log-pressure",
        "vertical_cutoff": 1.5,
        "vertical_modes": 13,
        "max_observations": 10_000,
    }
    settings = {"localization": localization, "inflation": {"rtps": 0.85}}
    coords = {"lon": axis, "lat": axis, "pressure": pressure}
    seconds = _timed(members, observations, coords=coords, method="denkf", settings=settings)
    return seconds | {"update a column": seconds["update"] / side**2}


def run(folder: Path, quick: bool) -> dict[str, Any]:
    return retrievals(2000 if quick else 10**6) | {"NOAA's shape": noaa(*((2, 400) if quick else (8, 12_000)))}


if __name__ == "__main__":
    main(run)
