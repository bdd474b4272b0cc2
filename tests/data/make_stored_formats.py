"""Made the archives here. Give it an archive's name, and put the parenkf of its release first on the path.

format_version_1 is of commit f81b7b2, and checkpoint_format_2 of commit c8a7125.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import netCDF4
import numpy as np

MODEL = """\
class Decay:
    def __init__(self, comm):
        pass

    def advance(self, state, start, end):
        state["h"] *= 0.9 ** (end - start)
"""
CONFIG = """\
ensemble = { files = "m?.nc", variables = ["h"] }
observations = { files = "obs.csv" }
localization = { cutoff = 4 }
inflation = { adaptive = true }
model = { python = "decay.py:Decay" }
cycle = { count = 3, steps = 2, smoother_lag = 1 }
"""

with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    for member in range(3):
        with netCDF4.Dataset(folder / f"m{member}.nc", "w", format="NETCDF3_CLASSIC") as dataset:
            dataset.createDimension("x", 8)
            dataset.createVariable("x", "f8", "x")[:] = np.arange(8)
            dataset.createVariable("h", "f8", "x")[:7] = np.random.default_rng(member).standard_normal(7)
    rows = [f"h,{(2.5 * k) % 7},{k % 6 + 1},{k % 3},0.5\n" for k in range(12)]
    (folder / "obs.csv").write_text("variable,x,time,value,error_sd\n" + "".join(rows))
    (folder / "decay.py").write_text(MODEL)
    (folder / "run.toml").write_text(CONFIG)
    commands = [["analyze", "analysed"], ["cycle", "whole"], ["cycle", "cut", "--stop-after=1"]]
    commands += [["forecast", "cut", "--cycle=2", f"--member={k}"] for k in (1, 2)]
    for command, output, *flags in commands:
        settings = [command, "run.toml", f"--set=output.directory={output}", *flags]
        subprocess.run([sys.executable, "-B", "-P", "-m", "parenkf", *settings], cwd=folder, check=True)
    for summary in folder.glob("*/summary.json"):
        summary.write_text(summary.read_text().replace(name, "."))
    shutil.make_archive(str(Path(__file__).with_name(sys.argv[1])), "zip", folder)
