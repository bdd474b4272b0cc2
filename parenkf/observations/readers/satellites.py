"""Retrievals as they are downloaded: TROPOMI's methane and carbon monoxide, and OCO's Lite files.

TROPOMI's layout was checked against the reader of the Atmospheric Toolbox (HARP), and that of the Lite files against
several public readers. TROPOMI's layers run from the top down.
"""

import contextlib
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError, listing, warn_of_idle_setting
from parenkf.numerics.arrays import Floats
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.readers.layers import Part, with_layers
from parenkf.observations.readers.point_variables import numbers_of, text_of, times_of
from parenkf.observations.retrievals import DRY_AIR
from parenkf.observations.table import FLAGGED_BAD, Labels, Surface, Table, plain
from parenkf.state.meanings import GRAVITY

# By type: the gas's formula, its name in CF, and its molar mass in g/mol
GASES = {
    "xch4": ("ch4", "methane", 16.043),
    "xco": ("co", "carbon_monoxide", 28.010),
    "xco2": ("co2", "carbon_dioxide", 44.009),
}
_OF_OCO = {
    "kernel": "xco2_averaging_kernel",
    "prior": "co2_profile_apriori",
    "pressure": "pressure_levels",
    "weights": "pressure_weight",
}
_WATER = 18.015  # g/mol
_LAYER_OF_CO = 1000.0  # m
_DETAILS = "SUPPORT_DATA/DETAILED_RESULTS"
_INPUTS = "SUPPORT_DATA/INPUT_DATA"


class _Pixels:
    """A group's variables, at the pixels that have a value."""

    def __init__(self, group: Any, path: Path, *names: str) -> None:
        """The value is the first of the `names` that the file has."""
        self.group = group
        self.path = path
        self.variable = self.find(next((name for name in names if name in group.variables), names[-1]))
        values = numbers_of(self.variable, path)
        self.is_kept = ~np.isnan(values)
        self.value = values[self.is_kept]

    def find(self, name: str) -> Any:
        """A variable, by its path below the group."""
        *groups, last = name.split("/")
        try:
            group = self.group
            for inner in groups:
                group = group.groups[inner]
            return group.variables[last]
        except KeyError:
            raise InputError(f"{self.path} lacks {name}, which a retrieval needs; download the whole product") from None

    def at_pixels(self, values: Floats) -> Floats:
        """From an array whose first dimensions are some or all of the pixels'."""
        shape = self.is_kept.shape
        if values.shape[: len(shape)] != shape[: values.ndim]:
            raise InputError(
                f"{self.path} has an array of the shape {values.shape}, which its pixels {shape} do not fit"
            )
        by_pixel = values.reshape(values.shape + (1,) * (len(shape) - values.ndim))
        return np.broadcast_to(by_pixel, shape + values.shape[len(shape) :])[self.is_kept]

    def __getitem__(self, name: str) -> Floats:
        return self.at_pixels(numbers_of(self.find(name), self.path))

    def table(self, kind: str, request: ReaderOptions, units: str, further: tuple[str, ...], **columns: Any) -> Table:
        """With those of the `further` variables that it has, if they are wanted."""
        extra_columns = {}
        for name in further if request.keeps_columns else ():
            with contextlib.suppress(InputError):
                extra_columns[plain(name.rpartition("/")[2])] = self[name]
        count = len(self.value)
        places = {"x": self["longitude"], "y": self["latitude"], "surface": Surface.SPHERE}
        if request.has_error_for(kind):  # the files' own is only that of the noise
            columns["error_sd"] = np.nan
        return Table.of(
            Labels.alike(kind, count),
            units=Labels.alike(units, count),
            extra_columns=extra_columns,
            **places,
            **columns,
        )


def is_tropomi(dataset: Any) -> bool:
    """Return whether an open netCDF file is a level 2 product of Sentinel-5P."""
    return "PRODUCT" in dataset.groups and "qa_value" in dataset.groups["PRODUCT"].variables


def _of_tropomi(pixels: _Pixels, kind: str, request: ReaderOptions, value: Floats, error_sd: Floats) -> Table:
    retrieval = request.settings.retrievals.get(kind)
    for role in retrieval.parts if retrieval else ():
        warn_of_idle_setting(f"observations.retrievals.{kind}.{role}", "TROPOMI's files have a known layout")
    day = times_of(pixels.find("time"), pixels.path, request)
    time = pixels.at_pixels(day.time) + pixels["delta_time"] / 1000
    quality = pixels["qa_value"].round(2)
    further = (
        *(f"SUPPORT_DATA/GEOLOCATIONS/{name}" for name in ("viewing_zenith_angle", "solar_zenith_angle")),
        *(f"{_DETAILS}/surface_albedo_SWIR", f"{_INPUTS}/surface_altitude", "qa_value"),
    )
    qc = np.where(quality > request.settings.min_qa_value, 1 - quality, FLAGGED_BAD)
    columns = {"value": value, "error_sd": error_sd, "qc": qc, **day._replace(time=time)._asdict()}
    return pixels.table(kind, request, "ppbv", further, **columns)


def _methane(product: Any, path: Path, request: ReaderOptions) -> Table:
    """Read TROPOMI's methane. Its layers have one thickness in pressure, and its prior is in mol m-2 for each."""
    pixels = _Pixels(product, path, "methane_mixing_ratio_bias_corrected", "methane_mixing_ratio")
    kernel = pixels[f"{_DETAILS}/column_averaging_kernel"]
    air = pixels[f"{_INPUTS}/dry_air_subcolumns"]
    above_ground = np.arange(kernel.shape[1], -1, -1) * pixels[f"{_INPUTS}/pressure_interval"][:, None]
    parts = {
        "kernel": Part(kernel),
        "prior": Part(1e9 * pixels[f"{_INPUTS}/methane_profile_apriori"] / air, "ppbv"),
        "pressure": Part(np.maximum(pixels[f"{_INPUTS}/surface_pressure"][:, None] - above_ground, 0), "Pa"),
        "weights": Part(air / air.sum(1, keepdims=True)),
    }
    table = _of_tropomi(pixels, "xch4", request, pixels.value, pixels["methane_mixing_ratio_precision"])
    return with_layers(table, parts, request, f"{path}")


def _carbon_monoxide(product: Any, path: Path, request: ReaderOptions) -> Table:
    """A column in mol m-2, which becomes the mean over the dry air. A scaled profile has no term of the prior."""
    pixels = _Pixels(product, path, "carbonmonoxide_total_column_corrected", "carbonmonoxide_total_column")
    bottoms = pixels[f"{_DETAILS}/pressure_levels"]
    kernel = pixels[f"{_DETAILS}/column_averaging_kernel"]
    if text_of(pixels.find(f"{_DETAILS}/column_averaging_kernel"), "units") == "m":  # before version 2.4
        kernel = kernel / _LAYER_OF_CO
    air = (1000 * bottoms[:, -1] / GRAVITY - _WATER * pixels[f"{_DETAILS}/water_total_column"]) / DRY_AIR
    error_sd = pixels["carbonmonoxide_total_column_precision"]
    table = _of_tropomi(pixels, "xco", request, 1e9 * pixels.value / air, 1e9 * error_sd / air)
    edges = np.pad(bottoms, ((0, 0), (1, 0)))
    parts = {"kernel": Part(kernel), "prior": Part(np.zeros(kernel.shape)), "pressure": Part(edges, "Pa")}
    return with_layers(table, parts, request, f"{path}")


def read_tropomi(dataset: Any, path: Path, request: ReaderOptions) -> Table:
    """The pixels that have a value, as the type xch4 or xco."""
    product = dataset.groups["PRODUCT"]
    if "methane_mixing_ratio" in product.variables:
        return _methane(product, path, request)
    if "carbonmonoxide_total_column" in product.variables:
        return _carbon_monoxide(product, path, request)
    held = [name for name, variable in product.variables.items() if variable.ndim > 2 and "precision" not in name]
    raise InputError(
        f"{path} is a product of TROPOMI with {listing(held, 6)}; only methane and carbon monoxide are read"
    )


def is_oco_lite(dataset: Any) -> bool:
    """Return whether an open netCDF file is a Lite file of OCO-2 or OCO-3."""
    return {"xco2", "xco2_quality_flag", "xco2_averaging_kernel"} <= set(dataset.variables)


def read_oco_lite(dataset: Any, path: Path, request: ReaderOptions) -> Table:
    """The soundings, as the type xco2. A flag other than 0 marks a bad one."""
    pixels = _Pixels(dataset, path, "xco2")
    moments = times_of(pixels.find("time"), path, request)
    further = ("sensor_zenith_angle", "solar_zenith_angle", "Sounding/footprint", "Sounding/land_fraction")
    columns = {
        "value": pixels.value,
        "error_sd": pixels["xco2_uncertainty"],
        "qc": np.where(pixels["xco2_quality_flag"] == 0, 0, FLAGGED_BAD),
        **moments._replace(time=pixels.at_pixels(moments.time))._asdict(),
    }
    retrieval = request.settings.retrievals.get("xco2")
    parts = {
        role: Part(pixels[name], text_of(pixels.find(name), "units"), "hPa" if role == "pressure" else "")
        for role, name in (_OF_OCO | (retrieval.parts if retrieval else {})).items()
    }
    return with_layers(pixels.table("xco2", request, "ppmv", further, **columns), parts, request, f"{path}")
