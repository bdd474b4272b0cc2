"""The netCDF files of NOAA's MADIS: soundings, stations, ships, aircraft, profilers and satellites' winds.

Their `valid_range` is not heeded, since that of a sounding's longitude leaves out most of the world.
"""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.extra_columns import as_text
from parenkf.observations.readers.archives.reports import Columns, Measurement, Reports, as_columns, winds
from parenkf.observations.readers.point_variables import text_of
from parenkf.observations.readers.shares import WHOLE, Share
from parenkf.observations.standard_atmosphere import pressure_at
from parenkf.observations.table import FLAGGED_BAD, MOST_OBSERVATIONS, Labels
from parenkf.state import units
from parenkf.storage.netcdf import reading

_FAILED = [b"X", b"Q", b"k", b"B"]  # of the letters that sum up MADIS's checks
_LARGEST = 1e30
_NO_LEVEL_VALUE = 99999.0
# The levels of a sounding: mandatory, significant for temperature and for wind, tropopauses, and the strongest winds
_SOUNDING_PARTS = ("Man", "SigT", "SigW", "Trop", "MaxW")


class _Records:
    """A run of a file's records."""

    def __init__(self, dataset: Any, path: Path, share: Share) -> None:
        dataset.set_auto_maskandscale(False)
        dataset.set_auto_chartostring(False)
        self.variables = dataset.variables
        self.path = path
        count = len(dataset.dimensions["recNum"])
        if max(variable.size for variable in self.variables.values()) > 16 * MOST_OBSERVATIONS:
            raise InputError(f"{path} holds more than {MOST_OBSERVATIONS:,} observations")
        self.rows = share.of(count)

    def _stored(self, name: str) -> Array:
        return np.asarray(self.variables[name][self.rows.start : self.rows.stop])

    def numbers(self, *names: str, unit: str = "") -> Floats:
        """Return the first of these variables that the file has, in some `unit`, with NaN where it is missing."""
        name = next((name for name in names if name in self.variables), None)
        if name is None:
            return np.full(len(self.rows), np.nan)
        variable, stored = self.variables[name], self._stored(name)
        codes = [getattr(variable, key, np.nan) for key in ("_FillValue", "missing_value")]
        values = np.where(np.isin(stored, codes) | ~(np.abs(stored) < _LARGEST), np.nan, stored.astype(float))
        stated = text_of(variable, "units")
        return units.convert(values, stated, unit) if units.convertible(stated, unit) else values

    def flags(self, *names: str) -> Floats:
        """Return FLAGGED_BAD where any of these variables failed a check."""
        failed = [np.isin(self._stored(f"{name}DD"), _FAILED) for name in names if f"{name}DD" in self.variables]
        return np.where(np.any(failed, 0), FLAGGED_BAD, np.nan)

    def has_letter(self, name: str, letters: str) -> Array:
        """Return where a variable of single letters, which may be stored as numbers, has one of these."""
        stored = self._stored(name) if name in self.variables else np.zeros(len(self.rows), "S1")
        return np.isin(stored.view(np.uint8) if stored.dtype.kind == "S" else stored, list(letters.encode()))

    def measured(self, name: str, unit: str, *placed_by: str) -> Measurement:
        """Return a variable with its flags, and those of the variables that place it."""
        return Measurement(self.numbers(name, unit=unit), self.flags(name, *placed_by))

    def stations(self, *names: str) -> Array:
        """Return each record's first identifier that is not blank."""
        found = np.zeros(len(self.rows), "S1")
        for name in (name for name in names if name in self.variables):
            if self.variables[name].dtype == "S1":
                words = np.char.strip(netCDF4.chartostring(self._stored(name), encoding="bytes"))
            else:
                words = as_text(f"{number:05.0f}" if number > 0 else "" for number in self.numbers(name).tolist())
            found = np.where(found == b"", words, found)
        return found

    def alike(self, platform: str, levels: int = 1) -> Labels:
        """Return one platform for all levels of all records."""
        return Labels.alike(platform, len(self.rows) * levels)


def _surface(records: _Records) -> Reports:
    has = records.variables.keys()
    platform = "METAR" if "autoStationType" in has else "MARINE_SFC" if "dataPlatformType" in has else "LAND_SFC"
    dew_point, humidity = records.measured("dewpoint", "K"), records.measured("relHumidity", "%")
    direction = records.numbers("windDir")
    measurements = {
        "PRESSURE": records.measured("stationPress" if "stationPress" in has else "stationPressure", "Pa"),
        "ALTIMETER": records.measured("altimeter", "Pa"),
        "SEA_LEVEL_PRESSURE": records.measured("seaLevelPress" if "seaLevelPress" in has else "seaLevelPressure", "Pa"),
        "TEMPERATURE": records.measured("temperature", "K"),
        "DEWPOINT": dew_point,
        "RELATIVE_HUMIDITY": humidity._replace(value=np.where(np.isnan(dew_point.value), humidity.value, np.nan)),
        "SST": records.measured("seaSurfaceTemp", "K"),
        # North is 360, and 0 with some speed is a variable wind.
        **winds(
            records.numbers("windSpeed", unit="m/s"),
            np.where(direction == 0, np.nan, direction),
            records.flags("windSpeed", "windDir"),
        ),
    }
    elevation = records.numbers("elevation", unit="m")
    return Reports(
        records.alike(platform),
        records.stations("stationId", "stationName"),
        lon=records.numbers("longitude"),
        lat=records.numbers("latitude"),
        time=records.numbers("timeObs", "observationTime"),
        elevation=np.nan_to_num(elevation) if platform == "MARINE_SFC" else elevation,
        measurements=measurements,
    )


def _aircraft(records: _Records) -> Reports:
    place = ("latitude", "longitude", "altitude", "timeObs")
    temperature = records.measured("temperature", "K", *place)
    # The letter B says that the aircraft banks, or that both its temperature and its wind are known to be bad.
    has_bad_wind = records.has_letter("rollFlag", "B") | records.has_letter("errorType", "WB")
    wind_flag = np.where(has_bad_wind, FLAGGED_BAD, records.flags("windSpeed", "windDir", *place))
    measurements = {
        "TEMPERATURE": temperature._replace(
            flag=np.where(records.has_letter("errorType", "TB"), FLAGGED_BAD, temperature.flag)
        ),
        "DEWPOINT": records.measured("dewpoint", "K", *place),
        **winds(records.numbers("windSpeed", unit="m/s"), records.numbers("windDir"), wind_flag),
    }
    return Reports(
        records.alike("ACARS"),
        records.stations("tailNumber", "en_tailNumber"),
        lon=records.numbers("longitude"),
        lat=records.numbers("latitude"),
        time=records.numbers("timeObs"),
        elevation=np.nan,
        measurements=measurements,
        pressure=pressure_at(records.numbers("altitude", unit="m")),
    )


def _satellite_winds(records: _Records) -> Reports:
    flags = records.flags("windSpd", "windDir")
    return Reports(
        records.alike("SAT"),
        records.stations("satelliteID"),
        lon=records.numbers("obLon"),
        lat=records.numbers("obLat"),
        time=records.numbers("validTime"),
        elevation=np.nan,
        measurements=winds(records.numbers("windSpd", unit="m/s"), records.numbers("windDir"), flags),
        pressure=records.numbers("pressure", unit="Pa"),
    )


def _profiles(
    records: _Records, platform: str, time: Floats, measured: dict[str, Measurement], pressure: Floats, height: Floats
) -> Reports:
    """Spread what each record has once over its levels. The last three arguments are (records, levels)."""
    levels = height.shape[1]
    by_record = records.stations("wmoStaNum", "staName"), *map(records.numbers, ("staLon", "staLat")), time
    flat = {
        name: Measurement(column.value.ravel(), np.broadcast_to(column.flag, height.shape).ravel())
        for name, column in measured.items()
    }
    station, lon, lat, time, elevation = (
        np.repeat(column, levels) for column in (*by_record, records.numbers("staElev"))
    )
    return Reports(
        records.alike(platform, levels), station, lon, lat, time, elevation, flat, pressure.ravel(), height.ravel()
    )


def _profiler(records: _Records) -> Reports:
    height = records.numbers("levels", unit="m") + records.numbers("staElev")[:, None]
    flags = records.flags("uComponent", "vComponent")
    measured = {
        f"{name.upper()}_WIND_COMPONENT": Measurement(records.numbers(f"{name}Component"), flags) for name in "uv"
    }
    return _profiles(records, "PROFILER", records.numbers("timeObs"), measured, np.nan * height, height)


def _soundings(records: _Records) -> Reports:
    """The first mandatory level is the surface. `td` is the depression of the dew point, and not the dew point."""
    widths = {
        part: next(
            variable.shape[1]
            for variable in map(records.variables.get, (f"pr{part}", f"ht{part}"))
            if variable is not None
        )
        for part in _SOUNDING_PARTS
        if records.variables.keys() & {f"pr{part}", f"ht{part}"}
    }

    def joined(prefix: str) -> Floats:
        parts = [
            np.broadcast_to(records.numbers(prefix + part).T, (width, len(records.rows))).T
            for part, width in widths.items()
        ]
        values = np.hstack(parts)
        return np.where(np.abs(values) >= _NO_LEVEL_VALUE, np.nan, values)

    def flags(*prefixes: str) -> Floats:
        by_part = (records.flags(*(prefix + part for prefix in prefixes)) for part in widths)
        shapes = ((len(records.rows), width) for width in widths.values())
        return np.hstack(list(map(np.broadcast_to, by_part, shapes)))

    pressure, height, temperature = 100 * joined("pr"), joined("ht"), joined("tp")
    number = np.arange(pressure.shape[1])
    measured = {
        "PRESSURE": Measurement(np.where(number == 0, pressure, np.nan), flags("pr")),
        "GEOPOTENTIAL_HGT": Measurement(np.where((number > 0) & (pressure > 0), height, np.nan), flags("ht")),
        "TEMPERATURE": Measurement(temperature, flags("tp")),
        "DEWPOINT": Measurement(temperature - joined("td"), flags("tp", "td")),
        **winds(joined("ws"), joined("wd"), flags("ws", "wd")),
    }
    release, synoptic = records.numbers("relTime"), records.numbers("synTime")
    time = np.where(np.abs(release - synoptic) < 6 * 3600, release, synoptic)
    return _profiles(records, "RADIOSONDE", time, measured, pressure, height)


_KINDS = (  # each by some variables that only it has
    ({"prMan", "tpMan", "staLat", "staLon"}, _soundings),
    ({"uComponent", "vComponent", "levels", "staElev"}, _profiler),
    ({"obLat", "obLon", "windSpd", "pressure"}, _satellite_winds),
    ({"altitude", "rollFlag", "timeObs"}, _aircraft),
    ({"temperatureDD", "elevation", "latitude", "longitude"}, _surface),
)


def is_madis(dataset: Any) -> bool:
    """Return whether an open netCDF file is one of MADIS's that can be read."""
    return "recNum" in dataset.dimensions and any(names <= dataset.variables.keys() for names, _ in _KINDS)


def recognizes(path: Path) -> bool:
    """Return the same for the path of a netCDF file."""
    with reading(path) as dataset:
        return is_madis(dataset)


def read(path: Path, share: Share = WHOLE) -> Columns:
    """Return the observations of a share of the records."""
    with reading(path) as dataset:
        records = _Records(dataset, path, share)
        interpret = next(function for names, function in _KINDS if names <= dataset.variables.keys())
        return as_columns([interpret(records)] if records.rows else [])
