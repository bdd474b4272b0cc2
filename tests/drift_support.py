"""A small program with a history, increments and forcing, and the same model in numpy."""

import sys

import numpy as np

from support import EAST, NORTH, write_csv, write_netcdf

HOURS = {"units": "hours since 2020-01-01"}
GRID = {"lon": ("lon", np.arange(8.0), EAST), "lat": ("lat", [0.0, 1, 2], NORTH)}

# Each hour the tracer moves one cell east and decays. The history has the name in another case.
PROGRAM = """
import os, shutil, sys
import netCDF4, numpy as np
hours = round(float(sys.argv[1]))
with open(os.path.join(os.path.dirname(__file__), "runs"), "a") as runs:
    print(hours, file=runs)
shutil.copy("in.nc", "out.nc")
with netCDF4.Dataset("out.nc", "a") as restart, netCDF4.Dataset("his.nc", "w") as history:
    start, h = float(restart["time"][0]), restart["h"][0]
    if os.path.exists("inc.nc"):
        h = h + netCDF4.Dataset("inc.nc")["h"][0]
    for name, size in (("time", None), ("lat", 3), ("lon", 8)):
        history.createDimension(name, size)
    history.createVariable("time", "f8", ("time",)).units = restart["time"].units
    history.createVariable("H", "f8", ("time", "lat", "lon"))
    for hour in range(hours):
        h = 0.9 * np.roll(h, 1, -1)
        if os.path.exists("frc.nc"):
            h = h + netCDF4.Dataset("frc.nc")["source"][round(start) + hour]
        history["time"][hour], history["H"][hour] = start + hour + 1, h
    restart["time"][0], restart["h"][0] = start + hours, h
"""

# Three in the first cycle of four hours, and two in the second
OBSERVED = {"hour": [1, 3, 4, 6, 7], "lat": [0, 1, 2, 1, 0], "lon": [1, 5, 2, 7, 3], "value": [1.0, -1, 0.5, 0, 2]}


def drifted(h, hours):
    return 0.9**hours * np.roll(h, hours, -1)


def first_members(count=4):
    return np.random.default_rng(0).standard_normal((count, 3, 8))


def drift_case(folder, **model):
    """Write the members, the observations and the program. Return the settings of two cycles."""
    for number, h in enumerate(first_members(), 1):
        variables = GRID | {"time": ("time", [0.0], HOURS), "h": ("time lat lon", h[None])}
        write_netcdf(folder / f"prior/mem{number}/state.nc", variables)
    columns = {name: values for name, values in OBSERVED.items() if name != "hour"}
    times = [f"2020-01-01 {hour:02d}:00" for hour in OBSERVED["hour"]]
    write_csv(folder / "obs.csv", columns | {"variable": "h", "time": times, "error_sd": 0.5})
    (folder / "drift.py").write_text(PROGRAM)
    (folder / "template").mkdir()
    program = {"command": [sys.executable, "{folder}/drift.py", "{hours}"], "template": "template"}
    return {
        "folder": str(folder),
        "ensemble": {"files": "prior/*/state.nc", "variables": ["h"]},
        "observations": {"files": "obs.csv"},
        "cycle": {"count": 2, "hours": 4},
        "model": program | {"input": "in.nc", "output": "out.nc"} | model,
    }
