"""Does localization in model space help? A twin of the built-in atmosphere, with few members and deep columns.

Three channels see the temperature through broad kernels. They are localized in model space, in observation space at
each kernel's peak, and not at all in the vertical. Each way has the best of a few cutoffs.
"""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

import parenkf
from parenkf.diagnostics.bootstrap import blocks_of_time, difference
from parenkf.diagnostics.figures import new_figure, save

from common import main, read

LEVELS = 12
PEAKS = (0.25, 0.5, 0.8)  # in σ
WIDTH = 0.2  # the kernels' standard deviation
PLACES = 250
WAYS: dict[str, list[dict[str, Any]]] = {
    "none": [{}],
    "at the peak": [{"vertical_cutoff": cutoff, "surface_level": 1.0} for cutoff in (0.6, 1.2, 2.4)],
    "in model space": [{"vertical_cutoff": cutoff, "vertical_modes": 0.95} for cutoff in (0.6, 1.2, 2.4)],
}


def brightness(at: parenkf.Sample) -> Any:
    """The same H for all three ways. Only the second looks at the observations' levels."""
    return (at.profile("t") * at.column("kernel")).sum(1)


def write_soundings(path: Path) -> None:
    generator = np.random.default_rng(0)
    lon = generator.uniform(0, 360, PLACES)
    lat = np.degrees(np.arcsin(generator.uniform(-0.97, 0.97, PLACES)))
    peak = np.tile(PEAKS, PLACES)
    kernel = np.exp(-0.5 * (((np.arange(LEVELS) + 0.5) / LEVELS - peak[:, None]) / WIDTH) ** 2)
    columns = {"lon": np.repeat(lon, len(PEAKS)), "lat": np.repeat(lat, len(PEAKS)), "level": peak, "channel": 0 * peak}
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.createDimension("obs", len(peak))
        dataset.createDimension("layer", LEVELS)
        for name, values in columns.items():
            dataset.createVariable(name, "f8", ("obs",))[:] = values
        dataset.createVariable("kernel", "f8", ("obs", "layer"))[:] = kernel / kernel.sum(1, keepdims=True)


def temperature_errors(folder: Path, localization: dict[str, Any], cycles: int, quick: bool) -> Any:
    """Of the analyses after the first third."""
    settings = {
        "folder": folder,
        "model": {"name": "held-suarez", "truncation": 10 if quick else 21, "levels": LEVELS, "precision": "float32"},
        "cycle": {"count": cycles, "hours": 12},
        "twin": {"members": 10, "stations": "soundings.nc", "error_sd": 0.3, "spin_up": 240 if quick else 1440},
        "observations": {"operators": {"channel": brightness}},
        "filter": {"method": "denkf"},
        "localization": {"cutoff_km": 3000.0, **localization},
        "inflation": {"rtps": 0.85},
    }
    parenkf.cycle(settings, overwrite=True)
    return read(folder / "posterior/history.nc", "analysis_rmse_t")[cycles // 3 :]


def run(folder: Path, quick: bool) -> dict[str, Any]:
    write_soundings(folder / "soundings.nc")
    cycles = 3 if quick else 120
    found: dict[str, Any] = {}
    best = {}
    for way, choices in WAYS.items():
        errors = [temperature_errors(folder, own, cycles, quick) for own in choices[: 1 if quick else None]]
        best[way] = min(errors, key=np.mean)
        found[way] = [own.mean() for own in errors]
    block = blocks_of_time(np.arange(float(len(best["none"]))))
    for way in ("none", "at the peak"):
        found[f"in model space, less {way}"] = difference(best["in model space"], best[way], block)[:3]
    figure, ((panel,),) = new_figure(1, 1, 7, 4)
    for way, errors in best.items():
        panel.plot((cycles // 3 + 1 + np.arange(len(errors))) / 2, errors, label=way)
    panel.set(xlabel="day", ylabel="error of the analysis in t (K)", ylim=(0, None), title="Vertical localization")
    panel.legend(frameon=False)
    save(figure, folder / "satellite_columns.png")
    return found


if __name__ == "__main__":
    main(run)
