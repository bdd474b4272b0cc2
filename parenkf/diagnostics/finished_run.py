"""The results in an output folder, read back to be drawn."""

import functools
from pathlib import Path

import numpy as np

from parenkf.config.loading import load_config
from parenkf.diagnostics.heights import Heights, heights_of
from parenkf.errors import Warnings
from parenkf.numerics.arrays import Floats, Indices
from parenkf.state.fields import Field, Schema
from parenkf.state.inference import infer_schema
from parenkf.state.slabs import MemberSlab, cut_in_flat_order
from parenkf.storage.netcdf import read_catalog
from parenkf.storage.output_folder import SUMMARY, read_json
from parenkf.storage.results import FieldReader

_SAMPLED_COLUMNS = 2000
_COMMANDS = ("analyze", "calibrate", "cycle")


class FinishedRun:
    """The results of a run of one of the `_COMMANDS`."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.summary = read_json(folder / SUMMARY)

    @staticmethod
    def is_in(folder: Path) -> bool:
        """Return whether a folder holds such a run."""
        return (folder / SUMMARY).exists() and read_json(folder / SUMMARY).get("command") in _COMMANDS

    @functools.cached_property
    def schema(self) -> Schema:
        """The analysed variables and their grids, as mean.nc has them."""
        settings = self.summary["settings"]
        ensemble = {key: settings["ensemble"][key] for key in ("variables", "parameters")}
        dropped = {"file", "vertical", "thickness"}
        catalog = read_catalog(self.folder / "mean.nc")
        if {"lon_1", "x_1"} & set(catalog):  # the results have positions of their own
            dropped |= {"lon", "lat", "x", "y", "radians"}
        grid = {key: value for key, value in settings["grid"].items() if key not in dropped}
        cutoff = (
            {"cutoff_km": 1.0} if settings["localization"]["cutoff_km"] else {}
        )  # it puts a projection on the sphere
        with Warnings(held=True):  # the run has given them
            return infer_schema(catalog, load_config({"ensemble": ensemble, "grid": grid, "localization": cutoff}))

    def plane(self, file: str, suffix: str, field: Field, number: int) -> Floats:
        """One level of a variable in a file of results, by column."""
        slab = cut_in_flat_order(field, 1, whole_planes=True)[number]
        values = np.empty((1, *slab.shape))
        FieldReader(self.folder / file, [suffix], "plot").read(MemberSlab(range(1), slab), values)
        return values.ravel()

    def wettest_plane(self, field: Field) -> Floats:
        """The mean at the end of the column that has more values, which in the sea is the surface."""
        ends = [self.plane("mean.nc", "", field, number) for number in (0, -1)]
        return min(ends, key=lambda values: int(np.isnan(values).sum()))

    def has(self, file: str, name: str) -> bool:
        """Return whether a file of results has a variable."""
        return name in read_catalog(self.folder / file)

    def heights(self, field: Field, columns: Indices) -> Heights:
        """Return where a variable's levels lie in some columns, by the mean."""
        return heights_of(field, columns, self.schema, lambda other, plane: self.plane("mean.nc", "", other, plane))

    def mean_heights(self, field: Field) -> Heights:
        """Return the same as one column: the mean over some of those that have values."""
        wet = np.flatnonzero(~np.isnan(self.wettest_plane(field)))
        heights = self.heights(field, wet[:: len(wet) // _SAMPLED_COLUMNS + 1])
        return heights._replace(values=np.ma.masked_invalid(heights.values).mean(1, keepdims=True).filled(np.nan))
