"""Times as seconds since 1970-01-01 in the model's calendar."""

import datetime
import re
from dataclasses import dataclass
from typing import Any, NamedTuple

import cftime
import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.state import units

EPOCH = "seconds since 1970-01-01"
STANDARD = "proleptic_gregorian"
_REAL = ("", "standard", "gregorian", "utc", STANDARD)
_SAME_CALENDAR = {"365_day": "noleap", "no_leap": "noleap", "366_day": "all_leap", "thirty_day_months": "360_day"}
_SINCE = re.compile(r"\s*(\S.*?)\s+(?:since|after|from|ref|@)\s+([-+]?\d.*?)\s*", re.I)
_ORIGIN = re.compile(
    r"([-+]?\d{1,4})-(\d\d?)(?:-(\d\d?))?(?:[T _]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?)?"
    r"\s*(?:Z|UTC|GMT)?\s*(?:([-+ ])(\d\d?):?(\d\d)?)?",
    re.I,
)
_SECONDS = {"second": 1.0, "minute": 60.0, "hour": 3600.0, "day": 86400.0}
_WHOLE_PERIODS = {("month", "360_day"): 30, ("year", "360_day"): 360, ("year", "noleap"): 365}  # in days


@dataclass(frozen=True)
class Times:
    """Seconds since 1970 in a `calendar`; or, without one, plain numbers."""

    values: Floats
    calendar: str | None  # None where they are plain numbers in the model's own unit
    lead_unit: tuple[float, float] | None = None  # along a forecast's leads: its start, and the seconds in their unit

    def dates_at(self, leads: Floats) -> Floats:
        """Return the dates of plain numbers that count as the leads do."""
        assert self.lead_unit
        return self.lead_unit[0] + self.lead_unit[1] * leads


class Moment(NamedTuple):
    """When a file is valid: a date, or only a time on the model's own clock. NaN where it does not say."""

    seconds: float = np.nan
    dated: bool = False
    rounding: float = 0.0  # in seconds; float32 may hold a date only to some minutes

    @property
    def is_known(self) -> bool:
        """Whether the file says."""
        return not np.isnan(self.seconds)

    def later(self, hours: float) -> "Moment":
        """Return the moment that is so many hours on."""
        return self._replace(seconds=self.seconds + 3600 * hours)

    def differs_from(self, other: "Moment") -> bool:
        """False if the two cannot be compared."""
        return self.dated == other.dated and abs(self.seconds - other.seconds) > 1 + self.rounding + other.rounding

    def text(self, calendar: str) -> str:
        """For a user."""
        return date_text(self.seconds, calendar) if self.dated else f"day {self.seconds / 86400:.10g} of their clock"


def calendar_of(name: str) -> str:
    return STANDARD if name.lower() in _REAL else _SAME_CALENDAR.get(name.lower(), name.lower())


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


def date_text(seconds: float, calendar: str) -> str:
    """Seconds since 1970, for a user."""
    return str(cftime.num2date(round(seconds), EPOCH, calendar)) if abs(seconds) < 2e11 else f"{seconds:g} s"


def recalendar(seconds: Floats, source: str, target: str) -> Floats:
    """Return the same dates in another calendar."""
    if source == target:
        return seconds
    known = np.abs(seconds) < 2e11  # some thousands of years
    days, inverse = np.unique(seconds[known] // 86400, return_inverse=True)
    dates = cftime.num2date(days * 86400, EPOCH, source) if len(days) else []
    moved = np.full(len(seconds), np.nan)
    moved[known] = np.array([seconds_of(date, target) for date in dates])[inverse] + seconds[known] % 86400
    return moved


def names_a_date(time_units: str) -> bool:
    """Return whether these are the units of a time coordinate, such as "hours since 2020-01-01"."""
    return bool(_SINCE.fullmatch(time_units))


def _seconds_in(unit: str, calendar: str) -> float:
    word = unit.lower().removeprefix("common_").removesuffix("s")
    if word in ("month", "year"):  # in other calendars they have no one length, and files disagree on it
        return 86400.0 * _WHOLE_PERIODS[word, calendar]
    if word in _SECONDS:
        return _SECONDS[word]
    if not units.convertible(unit.lower(), "s"):
        raise ValueError
    return float(units.convert(1, unit.lower(), "s"))


def seconds_per_unit(time_units: str, calendar: str) -> float:
    """For "hours since 2020-01-01", or for plain "days"; NaN if they are no units of time."""
    parts = _SINCE.fullmatch(time_units)
    try:
        return _seconds_in(parts[1] if parts else time_units, calendar_of(calendar))
    except (ValueError, KeyError):
        return np.nan


def _origin_of(text: str, calendar: str) -> float:
    """Read the origin of a time axis.

    Some versions of cftime would drop a zone, or anything else that they cannot read, in silence.
    """
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)(?![-\d])", r"\1-\2-\3", text)
    parts = _ORIGIN.fullmatch(text)
    if not parts:
        raise ValueError
    year, month, day, hour, minute, second, sign, zone_hours, zone_minutes = parts.groups()
    midnight = cftime.date2num(
        cftime.datetime(int(year), int(month), int(day or 1), calendar=calendar), EPOCH, calendar
    )
    zone = (3600 * int(zone_hours or 0) + 60 * int(zone_minutes or 0)) * (-1 if sign == "-" else 1)
    return float(midnight) + 3600 * int(hour or 0) + 60 * int(minute or 0) + float(second or 0) - zone


def decode_times(values: Array, time_units: str, calendar: str) -> Times:
    """A CF time coordinate (section 4.4); plain numbers if its units name no date that can be read."""
    values = np.asarray(values, float)
    parts = _SINCE.fullmatch(time_units)
    if not parts:
        return Times(values, None)
    name = calendar_of(calendar)
    is_julian_before_1582 = name == STANDARD and calendar.lower() != STANDARD
    try:
        origin = _origin_of(parts[2], "standard" if is_julian_before_1582 else name)
        return Times(origin + values * _seconds_in(parts[1], name), name)
    except (ValueError, TypeError, OverflowError, KeyError):
        return Times(values, None)
