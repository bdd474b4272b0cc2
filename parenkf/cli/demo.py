"""Hamill's experiment, small enough for a laptop."""

from pathlib import Path

from parenkf.config.loading import load_config
from parenkf.config.tables import Config
from parenkf.errors import InputError
from parenkf.models.stations import write_stations
from parenkf.storage.netcdf import read_catalog

_STATIONS = 250
_LEVELS = (0.9, 0.7, 0.5, 0.3, 0.1)
_CONFIG = """\
# Change what you like, and run `parenkf cycle demo.toml --overwrite`.
[model]
name = "held-suarez"
truncation = 21
levels = 7
precision = "float32"

[cycle]
count = 60
hours = 12

[twin]
members = 32
stations = "stations.csv"
random_share = 0.5
burn_in = 20

[localization]
cutoff_km = 4000.0

[inflation]
prior = 1.02

[output]
directory = "run"
"""


def write_demo(folder: Path, overwrite: bool) -> Config:
    """Write the demo's config and stations, and return the config."""
    config = folder / "demo.toml"
    stations = folder / "stations.csv"
    held = [path for path in (config, stations) if path.exists()]
    if held and not overwrite:
        raise InputError(f"{held[0]} exists; replace the demo with --overwrite, or name another folder")
    is_ours = config.is_file() and config.read_bytes().startswith(_CONFIG.partition("\n")[0].encode())
    if held and not is_ours:
        raise InputError(f"{held[0]} is not the demo's own; name another folder")
    folder.mkdir(parents=True, exist_ok=True)
    config.write_text(_CONFIG)
    write_stations(stations, _STATIONS, _LEVELS)
    return load_config(config)


def verdict(output: Path) -> str:
    """A sentence on how far the demo's error fell."""
    history = read_catalog(output / "history.nc")
    prior = history["forecast_rmse"].values
    posterior = history["analysis_rmse"].values
    return (
        f"Error in the energy norm: {prior[0]:.2f} m/s before the first analysis, "
        f"{posterior[-1]:.2f} m/s after the last. "
        f"The analysis beat its prior in {(posterior < prior).sum()} of {len(prior)} cycles."
    )
