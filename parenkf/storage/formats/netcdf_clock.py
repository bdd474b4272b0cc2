"""Moving on the time at which a netCDF member is valid."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError
from parenkf.state.clock import STANDARD, date_text, names_a_date, seconds_per_unit
from parenkf.state.dates import read_times
from parenkf.storage.formats.hdf5 import open_to_change
from parenkf.storage.netcdf import is_numeric, write_errors

_TEXT_DATES = ("Times", "xtime")  # as WRF and MPAS write them


def _is_valid_time(variable: Any) -> bool:
    """A CF time, or a time axis with no origin. ROMS's dstart, which is when its run began, is neither."""
    if not is_numeric(variable) or getattr(variable, "standard_name", "time") != "time" or variable.name == "dstart":
        return False
    is_axis = variable.dimensions == (variable.name,) and "time" in variable.name.lower()
    return is_axis or names_a_date(str(getattr(variable, "units", "")))


def _advance_number(variable: Any, hours: float, path: Path) -> None:
    step = 3600 * hours / seconds_per_unit(str(getattr(variable, "units", "")), getattr(variable, "calendar", ""))
    if math.isnan(step):
        return
    stored = np.array(variable[...])
    later = stored + np.where(stored == stored.max(), step, 0)
    variable[...] = later
    if variable.dtype.kind != "f" and (variable[...] != later).any():
        raise InputError(
            f"{variable.name} in {path.name} counts whole {variable.units}, so it cannot move on by {hours:g} hours"
        )


def _advance_text(variable: Any, hours: float) -> None:
    variable.set_auto_chartostring(False)
    letters = np.array(variable[...])
    (seconds,), is_dated, _ = read_times([letters.tobytes().decode("latin-1").strip("\0 ")], STANDARD)
    if is_dated and not math.isnan(seconds):
        later = date_text(seconds + 3600 * hours, STANDARD).replace(" ", "_").encode()[: letters.size]
        letters.reshape(-1)[: len(later)] = np.frombuffer(later, "S1")
        variable[...] = letters


def advance_clock(path: Path, hours: float, record: str | None) -> None:
    """As `MemberFormat.advance_clock`."""
    with write_errors(path), open_to_change(path) as dataset:
        for name, variable in dataset.variables.items():
            if (variable.size == 1 or variable.dimensions == (record,)) and _is_valid_time(variable):
                _advance_number(variable, hours, path)
            elif name in _TEXT_DATES and variable.dtype == "S1" and variable.size == variable.shape[-1]:
                _advance_text(variable, hours)
