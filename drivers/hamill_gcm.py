"""Hamill's experiment (section 8) at full size, with figures 4 and 6 to 9. It resumes from a checkpoint.

Expected: the error falls within days, stays low and near the spread, and is largest in the southern hemisphere.
Set LAUNCHER to what starts the ranks, such as "srun --mpi=pmi2"; the default is mpiexec on every core.
"""

import json
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.diagnostics.figures import BLUE, ORANGE, new_figure, save
from parenkf.diagnostics.maps import coastlines
from parenkf.geometry.cutoffs import make_taper
from parenkf.geometry.space import SPHERE
from parenkf.kernels.search.places import Places
from parenkf.kernels.serial.block import weights_between
from parenkf.models.held_suarez.constants import ENERGY_WEIGHTS
from parenkf.models.stations import station_positions, write_stations
from parenkf.numerics.arrays import Array

from common import main, read

STATIONS = 600
CUTOFF_KM = 4000.0
QUICK = [
    "model.truncation=15",
    "model.levels=5",
    "twin.members=24",
    "cycle.count=12",
    "twin.burn_in=6",
    "inflation.prior=1.02",
]


class Maps:
    def __init__(self, run: Path) -> None:
        self.lon, self.lat, self.sigma = (read(run / "mean.nc", name) for name in ("lon", "lat", "lev"))

    def draw(self, panel: Any, values: Array | None, title: str, **style: Any) -> None:
        if values is not None:
            lon = (self.lon + 180) % 360 - 180
            drawn = panel.pcolormesh(np.sort(lon), self.lat, values[:, np.argsort(lon)], **style)
            panel.figure.colorbar(drawn, ax=panel, pad=0.01)
        for coast in coastlines():
            panel.plot(*coast.T, color="#444444", linewidth=0.6)
        panel.set(title=title, xlim=(-180, 180), ylim=(-90, 90))

    def covariance(self, members: Array, lon: float, lat: float, localized: bool) -> Array:
        """With the point nearest to a position, over that point's variance."""
        row, column = np.abs(self.lat - lat).argmin(), np.abs(self.lon - lon % 360).argmin()
        deviations = members - members.mean(0)
        covariance = np.tensordot(deviations[:, row, column], deviations, 1)
        xyz = SPHERE.embed(*np.meshgrid(self.lon, self.lat)).reshape(-1, 3)
        places = Places(xyz, np.arange(len(xyz), dtype=np.int32), np.zeros(len(xyz)), np.zeros(len(xyz), np.int32))
        cutoffs = np.array([CUTOFF_KM if localized else np.inf])
        taper = make_taper(SPHERE, cutoffs, np.ones((1, 1)), vertical_cutoffs=np.array([np.inf]))
        weight = weights_between(taper, places.take(np.array([row * len(self.lon) + column])), places)
        return weight.reshape(covariance.shape) * covariance / covariance[row, column]

    def level(self, sigma: float) -> int:
        return int(np.abs(self.sigma - sigma).argmin())


def _covariances(folder: Path, maps: Maps) -> None:
    t = np.array([read(path, "t") for path in sorted(folder.glob("background/members/*.nc"))])
    aloft = t[:, maps.level(0.3)]
    style = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1}
    figure, axes = new_figure(2, 2, 13, 7)
    for panel, count, localized in zip(axes.flat, (len(t) // 4, len(t), len(t)), (False, False, True), strict=False):
        title = f"Figure 4: 300 hPa T, {count} members{', localized' * localized}"
        maps.draw(panel, maps.covariance(aloft[:count], 10, 50, localized), title, **style)
    points = (-100, 45), (100, 45), (-140, -45), (60, -45)
    near_ground = np.sum([maps.covariance(t[:, maps.level(0.9)], *point, True) for point in points], 0)
    maps.draw(axes[1, 1], near_ground, "Figure 9: 900 hPa T around four points, localized", **style)
    save(figure, folder / "figures4and9.png")


def _errors(folder: Path, maps: Maps, stations: int) -> dict[str, float]:
    run = folder / "run"
    level = maps.level(0.5)
    figure, ((network, series), (errors, spreads)) = new_figure(2, 2, 13, 7)
    lon, lat = station_positions(stations)
    maps.draw(network, None, f"Figure 6: {stations} stations")
    network.plot((lon + 180) % 360 - 180, lat, ".", color=BLUE, markersize=4)
    days = np.append(0, read(run / "history.nc", "time") / 24)
    for name, colour in (("rmse", BLUE), ("spread", ORANGE)):
        first, analyses = (read(run / "history.nc", f"{stage}_{name}") for stage in ("forecast", "analysis"))
        series.plot(days, np.append(first[0], analyses), color=colour, label=name.replace("rmse", "error"))
    series.set(title="Figure 7: the analysis, in the total-energy norm", xlabel="day", ylabel="m/s", ylim=(0, None))
    series.legend(frameon=False)
    energy: dict[str, Any] = {}
    for name, panel in (("rmse", errors), ("spread", spreads)):
        squares = {variable: read(run / "time_mean.nc", f"{variable}_{name}") ** 2 for variable in ENERGY_WEIGHTS}
        energy[name] = sum(
            ENERGY_WEIGHTS[v] * (square if v == "ps" else square[level]) for v, square in squares.items()
        )
        title = f"Figure 8: time-mean {name.replace('rmse', 'error')} at 500 hPa (m/s)"
        maps.draw(panel, np.sqrt(energy[name]), title, cmap="YlGnBu", vmin=0, vmax=energy["rmse"].max() ** 0.5)
    save(figure, folder / "figures6to8.png")
    area = np.cos(np.radians(maps.lat))
    return {
        f"500 hPa error, {name}": np.average(energy["rmse"].mean(1), weights=area * half) ** 0.5
        for name, half in (("north", maps.lat > 0), ("south", maps.lat < 0))
    }


def run(folder: Path, quick: bool) -> dict[str, Any]:
    config = shutil.copyfile(Path(__file__).with_suffix(".toml"), folder / "hamill_gcm.toml")
    stations = STATIONS // 4 if quick else STATIONS
    write_stations(folder / "stations.csv", stations)
    launcher = shlex.split(os.environ.get("LAUNCHER", f"mpiexec -n {2 if quick else os.cpu_count()}"))

    def parenkf(command: str, flag: str, *settings: str) -> None:
        arguments = [f"--set={setting}" for setting in (*QUICK * quick, *settings)]
        subprocess.run([*launcher, sys.executable, "-m", "parenkf", command, config, flag, *arguments], check=True)

    parenkf("cycle", "--resume")
    parenkf(
        "forecast", "--overwrite", "ensemble.files=run/members/*.nc", "forecast.hours=12", "output.directory=background"
    )
    maps = Maps(folder / "run")
    summary = json.loads((folder / "run" / "summary.json").read_text())
    _covariances(folder, maps)
    numbers = {key: summary[key] for key in ("analysis_rmse", "analysis_spread", "forecast_rmse", "seconds")}
    return (
        numbers
        | _errors(folder, maps, stations)
        | {"first error": read(folder / "run" / "history.nc", "forecast_rmse")[0]}
    )


if __name__ == "__main__":
    main(run)
