"""A model as a program: `ring_program.py INPUT OUTPUT STEPS` advances one member file of Lorenz-96."""

import shutil
import sys

import netCDF4
import numpy as np

given, result, steps = sys.argv[1:]
shutil.copyfile(given, result)
with netCDF4.Dataset(result, "a") as dataset:
    x = dataset["state"][:]
    for _ in range(int(steps)):
        x = x + 0.005 * ((np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8.0)
    dataset["state"][:] = x
