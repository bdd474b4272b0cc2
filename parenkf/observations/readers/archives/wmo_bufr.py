"""WMO's BUFR, as soundings, stations, ships, buoys, aircraft and satellites' winds are exchanged.

One descriptor has several meanings in a report, by the qualifiers before it: a temperature may be that at 2 m or at
5 cm. So values are found by descriptor and position, for any template. The numbers are those of WMO's table B.
"""

import mmap
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from parenkf.numerics.arrays import Array, Floats, Indices, Mask, offsets
from parenkf.observations.readers.archives.decoding import Decoded, Undecodable, decode
from parenkf.observations.readers.archives.messages import Message, first_category, mapped, messages_in, share_of
from parenkf.observations.readers.archives.reports import Columns, Measurement, Reports, as_columns, winds
from parenkf.observations.readers.shares import WHOLE, Share
from parenkf.observations.standard_atmosphere import pressure_at
from parenkf.observations.table import FLAGGED_BAD, Labels
from parenkf.state.meanings import GRAVITY
from parenkf.storage.formats.grib_handle import quiet_eccodes

_PLATFORMS = ("LAND_SFC", "MARINE_SFC", "RADIOSONDE", "DROPSONDE", "PROFILER", "AIRCRAFT", "SAT")
_LAND, _SEA, _SONDE, _DROPSONDE, _PROFILER, _AIRCRAFT, _SATELLITE = range(len(_PLATFORMS))
_BY_CATEGORY = {0: _LAND, 1: _SEA, 2: _SONDE, 4: _AIRCRAFT, 5: _SATELLITE}
_DROPSONDE_SEQUENCE = 309053
_AIRCRAFT_PROFILES = {311008, 311009}
_OF_A_PROFILER = (11006, 21030)  # the vertical wind, and the ratio of signal to noise

_LAT, _LON = (5001, 5002), (6001, 6002)
_DATE = (4001, 4002, 4003, 4004, 4005, 4006)
_ELEVATION, _BAROMETER, _SENSOR_HEIGHT = (7030, 7001), 7031, 7032
_PRESSURE_LEVEL, _GEOPOTENTIAL_LEVEL, _HEIGHT_LEVELS, _FLIGHT_LEVELS = 7004, 7003, (7009, 7007, 7002), (7010, 7002)
_TEMPERATURE, _DEW_POINT = (12101, 12001, 12104, 12004), (12103, 12003, 12106, 12006)
_SPEED, _DIRECTION = (11002, 11012), (11001, 11011)
_SURFACE_BITS = {8042: 1 << 17, 8001: 1 << 6}  # of a sounding's level, in the new code and in the old
_ASSOCIATED, _ITS_MEANING = 999999, 31021
# By the meaning of an associated field and its value. What is only suspected gets NCEP's mark for that.
_SUSPECT = 3.0
_FLAGS = {(1, 1): FLAGGED_BAD, (2, 1): _SUSPECT, (2, 2): FLAGGED_BAD, (2, 3): FLAGGED_BAD, (8, 1): _SUSPECT}
_STANDARD_LEVELS = 100.0 * np.array([1000, 925, 850, 700, 500, 400, 300, 250, 200, 150, 100, 70, 50, 30, 20, 10])
_LOWEST_SCREEN = 1.0  # m; below it a thermometer measures the air at the grass
_BATCH_VALUES = 1 << 19


class _Values:
    """The values of many reports in a row. A profile is cut into levels, and any other report is one level."""

    def __init__(self, messages: Sequence[Decoded], is_profile: Mask) -> None:
        self.code = np.concatenate([message.descriptors for message in messages])
        self.value = np.append(np.concatenate([message.values for message in messages]), np.nan)
        lengths = [length for message in messages for length in message.lengths]
        self.report = np.repeat(np.arange(len(lengths), dtype=np.int32), lengths)
        short = np.minimum(self.code, 65535).astype(np.uint16)  # which numpy sorts in one pass
        self._order = np.argsort(short, kind="stable")
        self._bounds = offsets(np.bincount(short, minlength=65536))
        begins = np.append(True, np.diff(self.report) > 0)
        for code in {_PRESSURE_LEVEL, _GEOPOTENTIAL_LEVEL, *_HEIGHT_LEVELS, *_FLIGHT_LEVELS}:
            begins[self.places(code)] |= is_profile[self.report[self.places(code)]]
        self.level = np.cumsum(begins, dtype=np.int32) - 1
        self.starts = np.flatnonzero(begins)
        self.report_of_level = self.report[self.starts]

    def places(self, code: int) -> Indices:
        """Return where a descriptor stands, rising."""
        return self._order[self._bounds[code] : self._bounds[code + 1]]

    def before(self, code: int, places: Indices) -> Floats:
        """Return the qualifier that is in force at some places: its latest value in the same report."""
        described = self.places(code)
        latest = np.append(described, -1)[np.searchsorted(described, places) - 1]
        return self.value[np.where(self.report[latest] == self.report[places], latest, -1)]  # type: ignore[no-any-return]

    def _first_places(self, codes: Sequence[int], group: Indices, at_screen_height: bool = False) -> Indices:
        """Return each group's first place of the first of the `codes` that has a value there, or -1."""
        found = np.full(group[-1] + 1, -1)
        for code in reversed(codes):
            places = self.places(code)
            if at_screen_height:
                is_statistic = ~np.isnan(self.before(8023, places))
                places = places[~(self.before(_SENSOR_HEIGHT, places) < _LOWEST_SCREEN) & ~is_statistic]
            places = places[np.diff(group[places], prepend=-1) > 0]
            places = places[~np.isnan(self.value[places])]
            found[group[places]] = places
        return found

    def of_report(self, *codes: int) -> Floats:
        """Return, at each level, the first value of its report."""
        return self.value[self._first_places(codes, self.report)][self.report_of_level]  # type: ignore[no-any-return]

    def of_level(self, *codes: int) -> Floats:
        """Return the first value within each level."""
        return self.value[self._first_places(codes, self.level)]  # type: ignore[no-any-return]

    def measured(self, *codes: int, at_screen_height: bool = False) -> Measurement:
        """Return the same, with the flag of any field that is associated with it."""
        places = self._first_places(codes, self.level, at_screen_height)
        has_field = (places > 0) & (self.code[places - 1] == _ASSOCIATED)
        meaning, field = self.before(_ITS_MEANING, places), self.value[places - 1]
        cases = [has_field & (meaning == flag) & (field == value) for flag, value in _FLAGS]
        return Measurement(self.value[places], np.select(cases, list(_FLAGS.values()), np.nan))


def _either(first: Floats, second: Floats | float) -> Floats:
    return np.where(np.isnan(first), second, first)


def _only(is_wanted: Mask, measurement: Measurement) -> Measurement:
    return measurement._replace(value=np.where(is_wanted, measurement.value, np.nan))


def _times(values: _Values) -> Floats:
    year, month, day, hour, minute, second = map(values.of_report, _DATE)
    is_date = (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31) & (year > 0)
    months = np.where(is_date, 12 * (year - 1970) + month - 1, 0).astype("datetime64[M]")
    seconds = months.astype("datetime64[s]").astype(float) + 86400 * (day - 1) + 3600 * hour
    since_launch = values.before(4086, values.starts)
    return np.where(is_date, seconds + np.nan_to_num(60 * minute) + np.nan_to_num(second), np.nan) + np.nan_to_num(
        since_launch
    )


def _stations(values: _Values, names: list[str]) -> Array:
    """Return each level's station: its WMO number, or a buoy's or a satellite's, or else its name."""
    firsts = np.flatnonzero(np.diff(values.report_of_level, prepend=-1))
    wmo = 1000 * values.of_report(1001) + values.of_report(1002)
    numbers = _either(wmo, values.of_report(1087, 1005, 1007))[firsts].tolist()
    words = (name if number != number else f"{number:05.0f}" for name, number in zip(names, numbers, strict=True))
    return np.array([word.encode() for word in words], bytes)[values.report_of_level]


def _winds(values: _Values, is_surface: Mask) -> dict[str, Measurement]:
    speed, direction = values.measured(*_SPEED), values.measured(*_DIRECTION)
    # At a station north is 360, and 0 with some speed is a variable wind.
    angle = np.where(is_surface & (direction.value == 0), np.nan, direction.value)
    is_banking, is_doubted = values.of_level(2064) == 1, values.of_level(33002) == 1
    of_the_level = np.select([is_banking, is_doubted & ~is_surface], [FLAGGED_BAD, _SUSPECT], np.nan)
    found = winds(speed.value, angle, np.fmax(of_the_level, np.fmax(speed.flag, direction.flag)))
    stated = values.of_level(11003), values.of_level(11004)
    return {
        name: column._replace(value=_either(column.value, other))
        for (name, column), other in zip(found.items(), stated, strict=True)
    }


def _platform_of(category: int, message: Decoded) -> int:
    platform = _BY_CATEGORY[category]
    if platform == _SONDE and _DROPSONDE_SEQUENCE in message.sequences:
        return _DROPSONDE
    return _PROFILER if platform == _SONDE and np.isin(_OF_A_PROFILER, message.descriptors).any() else platform


def reports_of(messages: Sequence[tuple[int, Decoded]]) -> Reports:
    """Interpret some decoded messages, each with its data category."""
    counts = [len(message.lengths) for _, message in messages]
    by_report = np.repeat([_platform_of(*pair) for pair in messages], counts)
    is_profile = [category == 2 or bool(_AIRCRAFT_PROFILES & message.sequences) for category, message in messages]
    values = _Values([message for _, message in messages], np.repeat(is_profile, counts))
    platform = by_report[values.report_of_level]
    is_surface, is_sonde = platform <= _SEA, (platform == _SONDE) | (platform == _DROPSONDE)

    pressure = values.of_level(_PRESSURE_LEVEL)
    pressure = _either(pressure, np.where(platform == _AIRCRAFT, pressure_at(values.of_level(*_FLIGHT_LEVELS)), np.nan))
    geopotential_height = _either(values.of_level(10009), values.of_level(10008, 10003) / GRAVITY)
    height = _either(values.of_level(*_HEIGHT_LEVELS), values.of_level(_GEOPOTENTIAL_LEVEL) / GRAVITY)
    height = _either(height, geopotential_height)
    is_placed = is_surface | np.isfinite(pressure) | np.isfinite(height)
    is_in_the_air = is_placed & (platform != _SATELLITE)  # a satellite's temperature is that of a cloud
    significance = values.before(8042, values.starts), values.of_level(8001)
    is_ground = is_sonde & np.any(
        [
            np.nan_to_num(flags).astype(int) & bit
            for flags, bit in zip(significance, _SURFACE_BITS.values(), strict=True)
        ],
        0,
    )
    elevation = _either(values.of_report(*_ELEVATION), np.where(platform == _SEA, 0, np.nan))
    barometer = np.where(is_surface, _either(values.of_report(_BAROMETER), elevation), elevation)
    at_station = values.measured(10004)
    station_pressure = np.where(is_surface, at_station.value, pressure)

    dew_point = _only(is_in_the_air, values.measured(*_DEW_POINT, at_screen_height=True))
    ratio = _only(is_in_the_air & np.isnan(dew_point.value), values.measured(13002))
    has_humidity = ~np.isnan(dew_point.value) | ~np.isnan(ratio.value)
    is_standard = is_sonde & np.isin(pressure, _STANDARD_LEVELS) & ~is_ground
    measurements = {
        "PRESSURE": _only(is_surface | is_ground, at_station._replace(value=station_pressure)),
        "ALTIMETER": _only(is_surface, values.measured(10052)),
        "SEA_LEVEL_PRESSURE": _only(is_surface, values.measured(10051)),
        "GEOPOTENTIAL_HGT": _only(is_standard, Measurement(geopotential_height)),
        "TEMPERATURE": _only(is_in_the_air, values.measured(*_TEMPERATURE, at_screen_height=True)),
        "DEWPOINT": dew_point,
        "SPECIFIC_HUMIDITY": ratio._replace(value=ratio.value / (1 + ratio.value)),
        "RELATIVE_HUMIDITY": _only(is_in_the_air & ~has_humidity, values.measured(13003, at_screen_height=True)),
        "SST": _only(platform == _SEA, values.measured(22049, 22043, 22042)),
        **{name: _only(is_placed, wind) for name, wind in _winds(values, is_surface).items()},
    }
    lat, lon = (
        np.where(
            platform == _AIRCRAFT, _either(values.of_level(*codes), values.of_report(*codes)), values.of_report(*codes)
        )
        + np.nan_to_num(values.of_level(drift)) * is_sonde
        for codes, drift in ((_LAT, 5015), (_LON, 6015))
    )
    names = [name for _, message in messages for name in message.names]
    labels, stations = Labels(_PLATFORMS, platform), _stations(values, names)
    return Reports(labels, stations, lon, lat, _times(values), elevation, measurements, pressure, height, barometer)


def recognizes(path: Path) -> bool:
    """Return whether a file is BUFR."""
    return first_category(path) is not None


def _batches(
    content: mmap.mmap, messages: Sequence[Message], path: Path, skipped: list[tuple[int, str]]
) -> Iterator[Reports]:
    eccodes = quiet_eccodes(path, "BUFR")
    batch: list[tuple[int, Decoded]] = []
    size = 0
    for message in messages:
        try:
            if not message.whole:
                raise Undecodable("it does not end where it says")
            if message.category not in _BY_CATEGORY:
                raise Undecodable(f"its data category, {message.category}, is no sounding, station, aircraft or wind")
            batch.append((message.category, decode(eccodes, content[message.start : message.stop])))
        except Undecodable as reason:
            skipped.append((message.number, str(reason)))
            continue
        size += len(batch[-1][1].values)
        if size > _BATCH_VALUES:
            yield reports_of(batch)
            batch, size = [], 0
    if batch:
        yield reports_of(batch)


def read(path: Path, share: Share = WHOLE) -> Columns:
    """Return the observations of a share of the messages."""
    skipped: list[tuple[int, str]] = []
    with mapped(path) as content:
        return as_columns(list(_batches(content, share_of(messages_in(content, path), share), path, skipped)), skipped)
