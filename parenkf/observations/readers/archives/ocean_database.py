"""The ragged netCDF files of NOAA's World Ocean Database, and of IQuOD.

The depths and each variable have a ragged dimension of their own. A cast has a variable at all its depths, or at none.
The stated uncertainties are the sensor's alone, and are not used.
"""

from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats, Indices, offsets
from parenkf.observations.extra_columns import as_text
from parenkf.observations.readers.archives.reports import Columns
from parenkf.observations.readers.point_variables import numbers_of, text_of, words_of
from parenkf.observations.readers.shares import WHOLE, Share
from parenkf.observations.table import FLAGGED_BAD, STATION
from parenkf.state.clock import decode_times
from parenkf.storage.netcdf import read_values, reading

# DART's platforms, by a word in the variable `dataset`. The first that fits counts.
_PLATFORMS = {
    "xctd": "XCTD",
    "xbt": "XBT",
    "mbt": "MBT",
    "dbt": "DBT",
    "ctd": "CTD",
    "std": "STD",
    "bottle": "BOTTLE",
    "float": "FLOAT",
    "moored": "MOORING",
    "drifting": "DRIFTER",
    "glider": "GLIDER",
    "animal": "APB",
}
PLATFORMS = (*_PLATFORMS.values(), "OCEAN")
_COORDINATES = ("z", "Pressure", "JulianDay", "Latitude", "Longitude")
_WORST_GOOD_IQUOD_FLAG = 2


def _is_bad(dataset: Any, name: str, index: slice) -> Array:
    """Return where a variable of flags, if the file has it, does not say "accepted", or has a bad one of IQuOD's."""
    if name not in dataset.variables:
        return np.zeros(index.stop - index.start, bool)
    flags = np.asarray(dataset[name][index])
    is_iquods = "IQUOD" in name and not text_of(dataset[name], "flag_meanings").startswith("accepted")
    return flags > (_WORST_GOOD_IQUOD_FLAG if is_iquods else 0)


class _Casts:
    """A run of a file's casts."""

    def __init__(self, dataset: Any, path: Path, share: Share) -> None:
        dataset.set_auto_maskandscale(False)
        self.dataset = dataset
        self.path = path
        own = share.of(len(dataset.dimensions["casts"]))
        self.index = slice(own.start, own.stop)

    def of_casts(self, name: str) -> Floats:
        return numbers_of(self.dataset[name], self.path)[self.index]

    def ragged(self, name: str) -> tuple[Indices, Floats, Array]:
        """Return a variable's count in each cast, its values, and which of them are flagged."""
        sizes = np.nan_to_num(numbers_of(self.dataset[f"{name}_row_size"], self.path)).astype(np.int64)
        if sizes.min(initial=0) < 0 or sizes.sum() > self.dataset[name].size:
            raise InputError(f"{self.path}: the counts in {name}_row_size do not fit {name}")
        samples = slice(*offsets(sizes)[[self.index.start, self.index.stop]].tolist())
        sizes = sizes[self.index]
        is_bad = np.repeat(_is_bad(self.dataset, f"{name}_WODprofileflag", self.index), sizes)
        is_bad |= _is_bad(self.dataset, f"{name}_WODflag", samples) | _is_bad(
            self.dataset, f"{name}_IQUODflag", samples
        )
        return sizes, read_values(self.dataset[name], (samples,)).astype(float), is_bad

    def platforms(self) -> list[str]:
        if "dataset" not in self.dataset.variables:
            return ["OCEAN"] * (self.index.stop - self.index.start)
        words = np.char.lower(words_of(self.dataset["dataset"], self.path)[self.index].astype(str)).tolist()
        return [next((name for word, name in _PLATFORMS.items() if word in text), "OCEAN") for text in words]


def is_ocean_database(dataset: Any) -> bool:
    """Return whether an open netCDF file is one of the database's."""
    return "casts" in dataset.dimensions and {"z", "z_row_size", "lat", "lon", "time"} <= dataset.variables.keys()


def recognizes(path: Path) -> bool:
    """Return the same for the path of a netCDF file."""
    with reading(path) as dataset:
        return is_ocean_database(dataset)


def read(path: Path, share: Share = WHOLE) -> Columns:
    """Return the observations of a share of the casts, depth by depth."""
    with reading(path) as dataset:
        casts = _Casts(dataset, path, share)
        counts, depth, is_misplaced = casts.ragged("z")
        cast = np.repeat(np.arange(len(counts)), counts)
        variables = dataset.variables
        names = [name for name in variables if f"{name}_row_size" in variables and name not in _COORDINATES]
        names = [name for name in names if getattr(variables[name].dtype, "kind", "") == "f"]
        values, is_bad = np.full((len(depth), len(names)), np.nan), np.zeros((len(depth), len(names)), bool)
        for k, name in enumerate(names):
            sizes, measured, flagged = casts.ragged(name)
            if ((sizes > 0) & (sizes != counts)).any():
                raise InputError(f"{path}: a cast has {name} at only some of its depths, and does not say at which")
            values[sizes[cast] > 0, k], is_bad[sizes[cast] > 0, k] = measured, flagged
        row, which = np.nonzero(~np.isnan(values))
        platforms, platform = np.unique(np.array(casts.platforms(), str), return_inverse=True)
        types = np.array([[f"{platform}_{name.upper()}" for name in names] for platform in platforms], object)
        time = decode_times(casts.of_casts("time"), text_of(dataset["time"], "units"), "").values
        numbers = casts.of_casts("wod_unique_cast").tolist() if "wod_unique_cast" in variables else [0] * len(counts)
        return Columns(
            {
                "variable": types.reshape(len(platforms), len(names))[platform[cast[row]], which],
                "lon": casts.of_casts("lon")[cast[row]],
                "lat": casts.of_casts("lat")[cast[row]],
                "depth (m)": depth[row],
                "time": np.rint(time[cast[row]]).astype("datetime64[s]"),
                "value": values[row, which],
                "units": np.array([text_of(dataset[name], "units") for name in names], object)[which],
                "qc": np.where(is_bad[row, which] | is_misplaced[row], FLAGGED_BAD, 0),
                STATION: as_text(f"{number:.0f}" for number in numbers)[cast[row]],
            }
        )
