"""Moving on the time at which a member is valid, in variables like netCDF's."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError
from parenkf.state.catalog import Variable
from parenkf.state.clock import STANDARD, date_text, names_a_date, seconds_per_unit
from parenkf.state.dates import read_times
from parenkf.state.leads import start_and_lead
from parenkf.storage.formats.protocol import Advance
from parenkf.storage.netcdf import is_numeric

_TEXT_DATES = ("Times", "xtime")  # as WRF and MPAS write them


def _is_valid_time(variable: Any) -> bool:
    """A CF time, or a time axis with no origin. ROMS's dstart, which is when its run began, is neither."""
    if not is_numeric(variable) or getattr(variable, "standard_name", "time") != "time" or variable.name == "dstart":
        return False
    is_axis = variable.dimensions == (variable.name,) and "time" in variable.name.lower()
    return is_axis or names_a_date(str(getattr(variable, "units", "")))


def _count_seconds(variable: Any, seconds_each: float) -> None:
    """xarray stores a time in the coarsest whole units that hold it, as 64-bit integers, which no model does."""
    variable[...] = np.array(variable[...]) * round(seconds_each)
    variable.setncatts({"units": re.sub(r"^\s*\S+", "seconds", variable.units)})


def _advance_number(variable: Any, advance: Advance, path: Path) -> None:
    seconds_each = seconds_per_unit(str(getattr(variable, "units", "")), getattr(variable, "calendar", ""))
    step = 3600 * advance.hours / seconds_each
    if math.isnan(step):
        return
    if variable.dtype.kind != "f":
        if abs(step - round(step)) > 1e-6 and variable.dtype.itemsize == 8 and seconds_each > 1:
            _count_seconds(variable, seconds_each)
            step *= seconds_each
        if abs(step - round(step)) > 1e-6:
            raise InputError(
                f"{variable.name} in {path.name} counts whole {variable.units}, "
                f"so it cannot move on by {advance.hours:g} hours"
            )
        step = round(step)
    stored = np.array(variable[...])
    later = stored + np.where(stored >= np.sort(stored, None)[-advance.records :][0], step, 0)
    variable[...] = later
    if variable.dtype.kind != "f" and (variable[...] != later).any():
        raise InputError(f"{variable.name} in {path.name} is {variable.dtype}, which cannot hold its next time")


def _advance_text(variable: Any, hours: float) -> None:
    variable.set_auto_chartostring(False)
    letters = np.array(variable[...])
    (seconds,), is_dated, _ = read_times([letters.tobytes().decode("latin-1").strip("\0 ")], STANDARD)
    if is_dated and not math.isnan(seconds):
        later = date_text(seconds + 3600 * hours, STANDARD).replace(" ", "_").encode()[: letters.size]
        letters.reshape(-1)[: len(later)] = np.frombuffer(later, "S1")
        variable[...] = letters


def _described(name: str, variable: Any) -> Variable:
    attrs = {key: getattr(variable, key, "") for key in ("units", "standard_name", "coordinates")}
    return Variable(name, tuple(variable.dimensions), tuple(variable.shape), attrs, lambda: np.array(variable[...]))


def advance_clock(variables: Mapping[str, Any], advance: Advance, path: Path) -> None:
    """Move on the dates in the variables of an open file."""
    pair = start_and_lead({name: _described(name, variable) for name, variable in variables.items()})
    if pair:  # their sum must move on once
        is_one_of_many_leads = advance.record in pair.lead.long_dims and advance.records < math.prod(pair.lead.shape)
        moving = pair.lead if is_one_of_many_leads else pair.start
        records = advance.records if advance.record in moving.long_dims else 1
        _advance_number(variables[moving.name], advance._replace(records=records), path)
        return
    for name, variable in variables.items():
        long_dims = [dim for dim, size in zip(variable.dimensions, variable.shape, strict=True) if size != 1]
        if long_dims in ([], [advance.record]) and _is_valid_time(variable):
            _advance_number(variable, advance, path)
        elif name in _TEXT_DATES and variable.dtype == "S1" and variable.size == variable.shape[-1]:
            _advance_text(variable, advance.hours)
