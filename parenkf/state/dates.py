"""Dates as people spell them."""

import datetime
import re
from collections.abc import Iterable, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.state.clock import STANDARD, decode_times, names_a_date, recalendar, seconds_of

_YEAR_FIRST = re.compile(
    r"(\d{4})(?:[-/. ](\d\d?)[-/. ](\d\d?)|(\d\d)(\d\d))"
    r"(?:[T _]*(\d\d?)(?::?(\d\d)(?::?(\d\d(?:[.,]\d+)?))?)?)? *(?:Z|UTC|GMT)?"
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{2,4})\b")
_DIGITS_ONLY = re.compile(r"(1[89]|2[01])\d\d[01]\d[0-3]\d(\d\d){0,3}")
_BLANK = ("", "na", "n/a", "nan", "nat", "null", "none", "-", "#n/a")


class Moments(NamedTuple):
    """The times of some observations, in the columns that a table has for them."""

    time: Floats
    dated: bool
    time_problem: str


def has_year_last(texts: Iterable[str]) -> bool:
    """Return whether some of these dates can be read only in the light of the others."""
    return any(_YEAR_LAST.match(text.strip()) for text in texts)


def _day_first(texts: Sequence[str]) -> bool:
    """Which comes first in dates such as 03/04/2020, as far as any of them tells."""
    found = list(filter(None, map(_YEAR_LAST.match, texts)))
    days, months = (any(int(match[group]) > 12 for match in found) for group in (1, 3))
    days |= not months and any(match[2] == "." for match in found)
    doubtful = [match.string for match in found if int(match[1]) != int(match[3])]
    if doubtful and days == months:
        raise ValueError(f"{doubtful[0]!r} could be day first or month first; set observations.date_format")
    return days


def _parse(text: str, layout: str | None, day_first: bool) -> Any:
    if layout:
        return datetime.datetime.strptime(text, layout)
    match = _YEAR_FIRST.fullmatch(text)
    if match:  # not through datetime, which knows no 30 February
        year, month, day, hour, minute, second = (
            float(p.replace(",", ".")) for p in [*filter(None, match.groups()), *"000"][:6]
        )
        if hour > 24 or minute > 59 or second > 61:
            raise ValueError
        return SimpleNamespace(
            year=int(year), month=int(month), day=int(day), hour=hour, minute=minute, second=second, microsecond=0
        )
    from dateutil import parser

    text = re.sub(r"(?:UTC|GMT) *(?=[-+]\d)", "", text)  # dateutil would turn the sign of UTC+3 round, as POSIX does
    day_first &= bool(_YEAR_LAST.match(text))
    first, second = (
        parser.parse(text, default=datetime.datetime(2000 + 4 * k, 1 + 2 * k, 1 + k), dayfirst=day_first, tzinfos=_zone)
        for k in (0, 1)
    )
    if first != second:  # a part of the date was left out
        raise ValueError
    return first


def _zone(name: str | None, offset: int | None) -> int | None:
    if name and offset is None:
        raise ValueError  # a zone known only by its initials is ambiguous
    return offset


def _in_bulk(texts: Sequence[str], calendar: str) -> Array | None:
    """ISO dates, which are most of the large files, at numpy's speed."""
    plain = [text.removesuffix("Z") for text in texts]
    if calendar != STANDARD or not all(len(text) == 19 and text[13] == ":" and text[16] == ":" for text in plain):
        return None
    try:
        return np.array(plain, "datetime64[s]").astype(float)
    except ValueError:
        return None


def _read_distinct(texts: list[str], calendar: str, layout: str | None) -> tuple[Floats, bool]:
    if layout == "" or not (layout or any(_DIGITS_ONLY.fullmatch(text) for text in texts[:100])):
        try:
            return np.array([text.replace(",", ".") for text in texts], float), False
        except ValueError:
            seconds = _in_bulk(texts, calendar)
            if seconds is not None:
                return seconds, True
    day_first = not layout and _day_first(texts)
    seconds = np.empty(len(texts))
    for k, text in enumerate(texts):
        try:
            seconds[k] = seconds_of(_parse(text, layout, day_first), calendar)
        except (ValueError, OverflowError, re.error):
            raise ValueError(f"{text[:60]!r} is not a date that can be read; set observations.date_format") from None
    return seconds, True


def _counted_from_a_date(moments: Moments, time_units: str, calendar: str, where: str) -> Moments:
    if moments.dated or moments.time_problem:
        return moments
    times = decode_times(moments.time, time_units, "")
    if times.calendar is None:
        return Moments(np.full(len(moments.time), np.nan), False, f"{where}: cannot read times in {time_units!r}")
    return Moments(recalendar(times.values, STANDARD, calendar), True, "")


def read_times(given: Any, calendar: str, layout: str | None = None, where: str = "") -> Moments:
    """Texts, dates or plain numbers. A blank, or a day that the calendar lacks, becomes NaN.

    `layout` is as for strptime, or CF units such as "days since 1899-12-30"; if empty, digits are never a date.
    """
    if isinstance(given, np.ndarray) and given.dtype.kind == "M":
        return Moments(
            recalendar((given - np.datetime64(0, "s")) / np.timedelta64(1, "s"), STANDARD, calendar), True, ""
        )
    if layout and names_a_date(layout):
        return _counted_from_a_date(read_times(given, calendar, "", where), layout, calendar, where)
    if isinstance(given, np.ndarray) and given.dtype.kind in "fiu":
        return Moments(given.astype(float), False, "")
    items = given.tolist() if isinstance(given, np.ndarray) else list(given)
    texts = {item: str(item).strip() for item in dict.fromkeys(items)}
    texts = {item: text for item, text in texts.items() if text.lower() not in _BLANK}
    try:
        seconds, dated = _read_distinct(list(texts.values()), calendar, layout)
    except ValueError as error:
        return Moments(np.full(len(items), np.nan), False, f"{where}: {error}")
    known = dict(zip(texts, seconds.tolist(), strict=True))
    return Moments(np.array([known.get(item, np.nan) for item in items], float), dated, "")
