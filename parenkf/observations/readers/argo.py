"""Argo's profile files, as its data centres serve them (Argo user's manual, section 2.2 and reference table 2)."""

from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats, Mask
from parenkf.observations.readers.columns import ReaderOptions, placed_levels
from parenkf.observations.readers.netcdf_parts import OfVariable
from parenkf.observations.readers.point_variables import flags_of, letters_of, numbers_of, text_of, times_of, words_of
from parenkf.observations.table import FLAGGED_BAD, Labels, Surface, Table
from parenkf.storage.netcdf import is_numeric

_DIMS = ("N_PROF", "N_LEVELS")
_ADJUSTED = "_ADJUSTED"
_BAD_FLAGS = (3, 4, 9)  # probably bad, bad, missing


def is_argo(dataset: Any) -> bool:
    """Return whether an open netCDF file holds Argo's profiles."""
    variables = dataset.variables
    return {"JULD", "LATITUDE", "LONGITUDE", "PRES"} <= set(variables) and variables["PRES"].dimensions == _DIMS


class _Profiles:
    def __init__(self, dataset: Any, path: Path) -> None:
        self.variables = dataset.variables
        self.path = path
        self.shape = dataset["PRES"].shape
        for name in {"JULD", "LATITUDE", "LONGITUDE", "JULD_QC", "POSITION_QC", "DATA_MODE"} & set(self.variables):
            if self.variables[name].shape != self.shape[:1]:
                raise InputError(f"{path}: {name} does not have one value for each profile")

    def flags(self, name: str) -> Floats:
        if name not in self.variables:
            return np.array(np.nan)
        flags = flags_of(self.variables[name], self.path)
        return np.where(np.isin(flags, _BAD_FLAGS), FLAGGED_BAD, flags)

    def _is_adjusted(self, name: str) -> Mask:
        """By profile. In the modes A and D the raw values are known to be off."""
        modes = np.full(self.shape[0], b"R")
        if {"PARAMETER_DATA_MODE", "STATION_PARAMETERS"} <= set(self.variables):
            listed = np.char.strip(words_of(self.variables["STATION_PARAMETERS"], self.path).astype(str)) == name
            by_parameter = letters_of(self.variables["PARAMETER_DATA_MODE"], self.path)
            modes = np.where(listed.any(1), by_parameter[np.arange(len(by_parameter)), listed.argmax(1)], modes)
        elif "DATA_MODE" in self.variables:
            modes = letters_of(self.variables["DATA_MODE"], self.path)
        return np.isin(modes, [b"A", b"D"])

    def best(self, name: str) -> tuple[Floats, Floats]:
        """A parameter's values and flags (profiles, levels), adjusted where the profile's mode says so."""
        values = numbers_of(self.variables[name], self.path)
        flags = self.flags(f"{name}_QC")
        if name + _ADJUSTED not in self.variables:
            return values, np.broadcast_to(flags, self.shape)
        is_adjusted = self._is_adjusted(name)[:, None]
        adjusted, its_flags = self.best(name + _ADJUSTED)
        # A value that could not be adjusted is bad, and is kept so that it is counted as such.
        use = is_adjusted & ~np.isnan(adjusted)
        return np.where(use, adjusted, values), np.where(use, its_flags, np.where(is_adjusted, FLAGGED_BAD, flags))

    def by_level(self, by_profile: Array) -> Array:
        return np.broadcast_to(np.reshape(by_profile, (-1, 1)), self.shape).ravel()


def read_argo(dataset: Any, path: Path, request: ReaderOptions) -> list[OfVariable]:
    """Parameter after parameter. The errors in the file are the sensor's alone, and are not used."""
    profiles = _Profiles(dataset, path)
    variables = dataset.variables
    pressure, pressure_flags = profiles.best("PRES")
    is_misplaced = np.isinf(profiles.flags("POSITION_QC")) | np.isinf(profiles.flags("JULD_QC"))
    is_bad = profiles.by_level(is_misplaced) | np.isinf(pressure_flags).ravel()
    moments = times_of(variables["JULD"], path, request)
    shared = {
        "x": profiles.by_level(numbers_of(variables["LONGITUDE"], path)),
        "y": profiles.by_level(numbers_of(variables["LATITUDE"], path)),
        **placed_levels(pressure.ravel(), text_of(variables["PRES"], "units") or "decibar"),
        **moments._replace(time=profiles.by_level(moments.time))._asdict(),
    }
    measured = [name for name, v in variables.items() if v.dimensions == _DIMS and is_numeric(v)]
    raw = [name for name in measured if _ADJUSTED not in name and name != "PRES"]
    kinds = {
        name: request.type_for(name, text_of(variables[name], "standard_name") * (name in raw)) for name in measured
    }
    found = []
    for name in [name for name in measured if kinds[name] and name != "PRES"] or raw:
        values, flags = profiles.best(name)
        kind, units = (
            Labels.alike(word, values.size) for word in (kinds[name] or name, text_of(variables[name], "units"))
        )
        qc = np.where(is_bad, FLAGGED_BAD, flags.ravel())
        table = Table.of(kind, units=units, value=values.ravel(), qc=qc, surface=Surface.SPHERE, **shared)
        found.append(OfVariable(variables[name], table))
    return found
