"""NCEP's PREPBUFR, the checked conventional observations of the GFS and of NCEP's reanalyses.

Each value is a stack of events with the newest first, each with a quality mark and the program that made it. The
meanings here follow NCEP's code tables, and GSI's read_prepbufr.f90. The package earth2bufr decodes the bits.
"""

import mmap
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError, library_for
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.observations.quantities.atmosphere import EPSILON, FREEZING, saturation_pressure
from parenkf.observations.quantities.usual_names import UNNAMED_PLATFORM
from parenkf.observations.readers.archives.messages import (
    TABLES,
    Message,
    first_category,
    mapped,
    messages_in,
    share_of,
)
from parenkf.observations.readers.archives.reports import Columns, Measurement, Reports, as_columns
from parenkf.observations.readers.shares import WHOLE, Share
from parenkf.observations.table import FLAGGED_BAD, Labels

WORST_GOOD_MARK = 3
UNUSED_MARK = 9  # which NCEP gives, among others, to all that its own table has no error for
_VIRTUAL_PROGRAM = 8  # VIRTMP, which turns a temperature into a virtual one
_DEEPEST_STACK = 20
_BATCH_BYTES = 32 << 20
# By report type (NCEP's tables 2 and 4). That of a wind is 100 more than that of the same platform's other values.
_PLATFORMS = {
    "RADIOSONDE": (120, 220, 221),
    "DROPSONDE": (132, 232),
    "AIRCRAFT": (130, 131, 134, 135, 230, 231, 234, 235),
    "ACARS": (133, 233),
    "RASS": (126,),
    "PROFILER": (223, 227, 228, 229),
    "VADWND": (224,),
    "SAT": tuple(range(240, 261)),
    "GPS": (153,),
    "MARINE_SFC": (180, 182, 194, 280, 282, 294),
    "LAND_SFC": (181, 183, 188, 192, 195, 281, 284, 288, 292, 295),
    "METAR": (187, 193, 287, 293),
    "QKSWND": (285,),
    "ASCAT": (290,),
}
_BY_TYPE = {number: name for name, numbers in _PLATFORMS.items() for number in numbers}
_WITHOUT_PRESSURE = (183, 192, 193, 194, 195)  # theirs was estimated from a standard atmosphere
_BY_HEIGHT = (*_PLATFORMS["PROFILER"], *_PLATFORMS["VADWND"], *_PLATFORMS["RASS"])  # and so was theirs
_MARINE_INPUTS = (522, 523, 531, 532, 534, 561, 562, 563, 564)  # T29, which tells ships among the types 183 and 284


class _Stack(NamedTuple):
    """One mnemonic at every level: where its newest event lies among all `values`, and how many events there are."""

    values: Any  # an Arrow array
    first: Indices
    events: Indices


def _children(array: Any) -> Iterator[tuple[str, Any]]:
    return ((field.name, array.field(k)) for k, field in enumerate(array.type))


def _is_list(array: Any) -> bool:
    return hasattr(array, "offsets")


class Mnemonics:
    """The fields of a batch of reports, by NCEP's mnemonics, with one entry for each level of each report."""

    def __init__(self, batch: Any) -> None:
        """`batch` is an Arrow RecordBatch, in which each replicated sequence is a list of structs."""
        fields = list(zip(batch.schema.names, batch.columns, strict=True))
        levels = next(
            (field for _, field in fields if _is_list(field) and "CAT" in dict(_children(field.values))), None
        )
        offsets = np.arange(batch.num_rows + 1) if levels is None else levels.offsets.to_numpy()
        self.report = np.repeat(np.arange(batch.num_rows), np.diff(offsets))
        # For each mnemonic: whether it lies within the levels, and the lists on the way to its array
        self._ways: dict[str, tuple[bool, tuple[Any, ...]]] = {}
        self._levels = np.arange(offsets[0], offsets[-1])
        if levels is not None:
            self._note(list(_children(levels.values)), True, ())
        self._note([field for field in fields if field[1] is not levels], False, ())

    def _note(self, fields: list[tuple[str, Any]], by_level: bool, way: tuple[Any, ...]) -> None:
        for name, array in sorted(fields, key=lambda field: _is_list(field[1])):
            if _is_list(array):
                self._note(list(_children(array.values)), by_level, (*way, array))
            else:
                self._ways.setdefault(name, (by_level, (*way, array)))

    def has(self, *names: str) -> bool:
        """Return whether the reports' template has all of these."""
        return all(name in self._ways for name in names)

    def _stack(self, name: str) -> _Stack:
        by_level, (*lists, values) = self._ways[name]
        first = self._levels if by_level else self.report
        count = np.ones(len(first), np.int32)
        for array in lists:
            offsets = np.append(array.offsets.to_numpy(), 0)
            first, count = offsets[first], np.where(count > 0, offsets[first + 1] - offsets[first], 0)
            first = np.where(count > 0, first, 0)
        return _Stack(values, first, count)

    def events(self, name: str, most: int = _DEEPEST_STACK) -> Floats:
        """Return (events, levels), newest first, with NaN where there is none."""
        if not self.has(name):
            return np.full((1, len(self.report)), np.nan)
        values, first, count = self._stack(name)
        numbers = np.append(values.to_numpy(zero_copy_only=False).astype(float, copy=False), np.nan)
        depth = np.arange(min(max(count.max(initial=0), 1), most))[:, None]
        return numbers[np.where(depth < count, first + depth, -1)]  # type: ignore[no-any-return]

    def __getitem__(self, name: str) -> Floats:
        """Return the newest event at each level."""
        return self.events(name, 1)[0]  # type: ignore[no-any-return]

    def text(self, name: str) -> Array:
        """Return a field of the reports' heading, as bytes."""
        words = self._stack(name).values.to_pylist()
        return np.array([(word or "").strip().encode() for word in words], bytes)[self.report]


def _platforms(report_type: Indices, input_type: Floats) -> Labels:
    is_marine = np.isin(report_type, (183, 284)) & np.isin(input_type, _MARINE_INPUTS)
    numbers, code = np.unique(np.where(is_marine, 180, report_type), return_inverse=True)
    return Labels(tuple(_BY_TYPE.get(number, f"{UNNAMED_PLATFORM}{number}") for number in numbers.tolist()), code)


def _report_types(fields: Mnemonics) -> Indices:
    """In a file of aircraft profiles, the hundreds 3 to 5 say only whether the aircraft climbs or descends."""
    number = np.nan_to_num(fields["TYP"]).astype(int)
    return np.where(number >= 300, 100 + number % 100, number)


def _flag(fields: Mnemonics, mark: str, error: Floats, is_misplaced: Array) -> Floats:
    """Return the newest mark if it is good, and else FLAGGED_BAD.

    The mark 9 stays where it says only that NCEP does not use such values: they have no error, and no other bad mark.
    """
    marks = fields.events(mark)
    is_bad = marks > WORST_GOOD_MARK
    is_unused = np.isnan(error) & ~(is_bad & (marks != UNUSED_MARK)).any(0)
    return np.where((is_bad[0] & ~is_unused) | is_misplaced, FLAGGED_BAD, marks[0])


def _temperatures(fields: Mnemonics, is_acoustic: Array) -> tuple[Floats, Floats]:
    """Return the temperatures in K as they were reported, and the virtual ones of which there is no other form."""
    events = fields.events("TOB") + FREEZING
    is_made_virtual = fields.events("TPC") == _VIRTUAL_PROGRAM
    beneath = np.vstack([events, np.full(events.shape[1], np.nan)])[
        np.where(is_made_virtual.any(0), len(is_made_virtual) - is_made_virtual[::-1].argmax(0), 0),
        np.arange(events.shape[1]),
    ]
    reported = np.where(is_acoustic, np.nan, beneath)
    return reported, np.where(np.isnan(reported), events[0], np.nan)


def reports_of(fields: Mnemonics, cycle_time: Floats) -> Reports:
    """Interpret a batch. `cycle_time` is that of each report's message, in seconds since 1970."""
    report_type = _report_types(fields)
    is_by_height = np.isin(report_type, _BY_HEIGHT)
    pressure, height = 100 * fields["POB"], fields["ZOB"]
    platform = _platforms(report_type, fields["T29"])
    has_own_pressure = ~np.isin(report_type, (*_WITHOUT_PRESSURE, *(number + 100 for number in _WITHOUT_PRESSURE), 284))
    # A value is no better than the pressure that places it. A station is placed without one.
    is_placed_by_pressure = np.isin(platform.names, ("RADIOSONDE", "DROPSONDE", "AIRCRAFT", "ACARS", "SAT"))
    is_misplaced = is_placed_by_pressure[platform.code] & (fields["PQM"] > WORST_GOOD_MARK)

    def measured(value: Floats, mark: str, error: Floats) -> Measurement:
        return Measurement(value, _flag(fields, mark, error, is_misplaced), error)

    temperature, virtual = _temperatures(fields, report_type == 126)
    of_temperature = measured(temperature, "TQM", fields["TOE"])
    vapour = saturation_pressure(np.where(np.isnan(temperature), virtual, temperature))
    saturated = EPSILON * vapour / np.maximum(pressure - (1 - EPSILON) * vapour, EPSILON * vapour)
    of_humidity = measured(1e-6 * fields["QOB"], "QQM", fields["QOE"])
    of_wind = measured(fields["UOB"], "WQM", fields["WOE"])
    is_ground = (fields["CAT"] == 0) & (report_type < 200)
    is_sounding = np.isin(report_type, (120, 132))
    measurements = {
        "PRESSURE": measured(np.where(is_ground & has_own_pressure, pressure, np.nan), "PQM", 100 * fields["POE"]),
        "SEA_LEVEL_PRESSURE": measured(np.where(is_ground, 100 * fields["PMO"], np.nan), "PMQ", np.nan * pressure),
        "GEOPOTENTIAL_HGT": measured(
            np.where(is_sounding & (fields["CAT"] == 1), height, np.nan), "ZQM", fields["ZOE"]
        ),
        "TEMPERATURE": of_temperature,
        "VIRTUAL_TEMPERATURE": of_temperature._replace(value=virtual),
        # Its error is a relative humidity, in tenths.
        "SPECIFIC_HUMIDITY": of_humidity._replace(error_sd=of_humidity.error_sd / 10 * saturated),
        "U_WIND_COMPONENT": of_wind,
        "V_WIND_COMPONENT": of_wind._replace(value=fields["VOB"]),
        "PRECIPITABLE_WATER": measured(fields["PWO"], "PWQ", fields["PWE"]),
    }
    has_drifted = np.isfinite(fields["XDR"] + fields["YDR"])
    hours = fields["HRDR"]
    return Reports(
        platform=platform,
        station=fields.text("SID"),
        lon=np.where(has_drifted, fields["XDR"], fields["XOB"]),
        lat=np.where(has_drifted, fields["YDR"], fields["YOB"]),
        time=cycle_time[fields.report] + 3600 * np.where(np.isnan(hours), fields["DHR"], hours),
        elevation=np.where(is_ground & ~np.isnan(height), height, fields["ELV"]),
        measurements=measurements,
        pressure=np.where(is_by_height, np.nan, pressure),
        height=height,
        further={"report type": report_type},
    )


def recognizes(path: Path) -> bool:
    """Return whether a file is NCEP's BUFR, which begins with its own tables."""
    return first_category(path) == TABLES


def _cycle_time(message: Any) -> float:
    date = f"{message.year:04d}-{message.month:02d}-{message.day:02d}T{message.hour:02d}"
    return float(np.datetime64(date, "s").astype(float)) if message.table_epoch is not None else np.nan


def _decode(content: mmap.mmap, messages: list[Message], path: Path) -> Iterator[Reports]:
    earth2bufr = library_for(path, "BUFR", "earth2bufr")
    with tempfile.NamedTemporaryFile(prefix="parenkf-") as copy:  # the library takes only a whole file
        for message in messages:
            copy.write(content[message.start : message.stop])
        copy.flush()
        with earth2bufr.open_bufr(copy.name) as file:
            times = np.array([_cycle_time(message) for message in file.info.messages])
            for batch in file.iter_batches(target_decoded_bytes=_BATCH_BYTES):
                fields = Mnemonics(batch)
                if not fields.has("SID", "XOB", "YOB", "DHR", "TYP"):
                    raise InputError(f"{path} is NCEP's BUFR, but not PREPBUFR; take the cycle's prepbufr file instead")
                yield reports_of(fields, times[batch.column("_source_message_index").to_numpy()])


def read(path: Path, share: Share = WHOLE) -> Columns:
    """Return the observations of a share of the messages."""
    with mapped(path) as content:
        messages = messages_in(content, path)
        if damaged := [message.number for message in messages if not message.whole]:
            raise InputError(f"{path} is damaged: its message {damaged[0]:,} does not end where it says")
        own = share_of([message for message in messages if message.category != TABLES], share)
        tables = [message for message in messages if message.category == TABLES and own and message < own[-1]]
        try:
            return as_columns(list(_decode(content, sorted(tables + own), path)) if own else [])
        except InputError:
            raise
        except BaseException as error:
            # On damaged tables the library panics, which Python sees as a class that cannot be imported.
            if not isinstance(error, ValueError | RuntimeError) and type(error).__name__ != "PanicException":
                raise
            raise InputError(f"{path} cannot be decoded as PREPBUFR: {str(error)[:200]}") from None
