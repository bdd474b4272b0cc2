"""Times as seconds since 1970-01-01 in the model's calendar."""

import datetime
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np

from parenkf.numerics.arrays import Array

EPOCH = "seconds since 1970-01-01"
STANDARD = "proleptic_gregorian"
_REAL = ("", "standard", "gregorian", STANDARD)


@dataclass(frozen=True)
class Times:
    values: Array
    calendar: str | None  # None where they are plain numbers in the model's own unit


def calendar_of(name: str) -> str:
    return STANDARD if name.lower() in _REAL else name.lower()


def seconds_of(moment: Any, calendar: str) -> float:
    """A date and time of day, read in `calendar`; NaN if it has no such day."""
    if not hasattr(moment, "hour"):
        moment = datetime.datetime(moment.year, moment.month, moment.day)
    offset = moment.utcoffset() if isinstance(moment, datetime.datetime) else None
    try:
        day = cftime.date2num(
            cftime.datetime(moment.year, moment.month, moment.day, calendar=calendar), EPOCH, calendar
        )
    except ValueError:
        return np.nan
    clock = 3600 * moment.hour + 60 * moment.minute + moment.second + moment.microsecond / 1e6
    return float(day) + clock - (offset.total_seconds() if offset else 0)


def recalendar(seconds: Array, source: str, target: str) -> Array:
    """The same dates in another calendar."""
    if source == target:
        return seconds
    known = np.abs(seconds) < 2e11  # some thousands of years
    days, inverse = np.unique(seconds[known] // 86400, return_inverse=True)
    dates = cftime.num2date(days * 86400, EPOCH, source) if len(days) else []
    moved = np.full(len(seconds), np.nan)
    moved[known] = np.array([seconds_of(date, target) for date in dates])[inverse] + seconds[known] % 86400
    return moved


def decode_times(values: Array, units: str, calendar: str) -> Times:
    """A CF time coordinate; plain numbers if its units name no date."""
    values, calendar = np.asarray(values, float), calendar.lower() or "standard"
    try:
        origin, after_one = cftime.date2num(cftime.num2date([0, 1], units, calendar), EPOCH, calendar)
    except (ValueError, TypeError, OverflowError):
        return Times(values, None)
    return Times(origin + values * (after_one - origin), calendar_of(calendar))
