"""Weather reports, with several measurements at each level, as one row for each measurement under DART's type."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.readers.winds import wind_components
from parenkf.observations.table import STATION, Labels

# What a report may hold, by the end of its type's name, with the units in which the readers give it
UNITS = {
    "PRESSURE": "Pa",
    "ALTIMETER": "Pa",
    "SEA_LEVEL_PRESSURE": "Pa",
    "GEOPOTENTIAL_HGT": "m",
    "TEMPERATURE": "K",
    "VIRTUAL_TEMPERATURE": "K",
    "SPECIFIC_HUMIDITY": "kg kg-1",
    "DEWPOINT": "K",
    "RELATIVE_HUMIDITY": "%",
    "U_WIND_COMPONENT": "m s-1",
    "V_WIND_COMPONENT": "m s-1",
    "PRECIPITABLE_WATER": "kg m-2",
    "SST": "K",
}
AT_THE_SURFACE = ("LAND_SFC", "MARINE_SFC", "METAR", "QKSWND", "ASCAT", "GPS")
ALOFT = ("RADIOSONDE", "DROPSONDE", "AIRCRAFT", "ACARS", "PROFILER", "VADWND", "RASS", "SAT")
_IRREGULAR = {
    "RADIOSONDE_PRESSURE": "RADIOSONDE_SURFACE_PRESSURE",
    "DROPSONDE_PRESSURE": "DROPSONDE_SURFACE_PRESSURE",
    "METAR_PRESSURE": "METAR_SURFACE_PRESSURE",
    "METAR_U_WIND_COMPONENT": "METAR_U_10_METER_WIND",
    "METAR_V_WIND_COMPONENT": "METAR_V_10_METER_WIND",
    **{
        f"METAR_{name}": f"METAR_{name}_2_METER"
        for name in ("TEMPERATURE", "SPECIFIC_HUMIDITY", "DEWPOINT", "RELATIVE_HUMIDITY")
    },
}


class Columns(dict[str, Any]):
    """Observations by heading. `skipped` has the number of each message that was left out, and the reason."""

    skipped: tuple[tuple[int, str], ...] = ()


class Measurement(NamedTuple):
    """One value for each level of the reports, or NaN. A `flag` is as a table's `qc`."""

    value: Floats
    flag: Floats | float = np.nan
    error_sd: Floats | float = np.nan


class Reports(NamedTuple):
    """One entry for each level of each report. A station's report has one level, with no pressure or height."""

    platform: Labels
    station: Array  # bytes
    lon: Floats
    lat: Floats
    time: Floats  # in seconds since 1970
    elevation: Floats | float
    measurements: Mapping[str, Measurement]  # by the keys of `UNITS`
    pressure: Floats | float = np.nan
    height: Floats | float = np.nan  # for the levels that have no pressure
    barometer: Floats | None = None  # its elevation, where that may differ from the ground's
    further: Mapping[str, Array] = {}


def type_of(platform: str, measurement: str) -> str:
    """Return DART's name for a platform's measurement, or one like DART's."""
    return _IRREGULAR.get(f"{platform}_{measurement}", f"{platform}_{measurement}")


def winds(speed: Floats, direction: Floats, flag: Floats | float = np.nan) -> dict[str, Measurement]:
    """Return the two components of a wind."""
    east, north = wind_components(speed, direction)
    return {"U_WIND_COMPONENT": Measurement(east, flag), "V_WIND_COMPONENT": Measurement(north, flag)}


def _columns_of(reports: Reports) -> dict[str, Array]:
    names = [name for name in UNITS if name in reports.measurements]
    count = len(reports.lon)
    values, flags, errors = (
        np.column_stack([np.broadcast_to(reports.measurements[name][part], count) for name in names])
        for part in range(3)
    )
    has_value = ~np.isnan(values)
    row, which = np.nonzero(has_value)  # level by level, so that what shares a place lies together

    def by_row(column: Any) -> Array:
        return np.broadcast_to(column, count)[row]

    platform = reports.platform.code[row]
    types = np.array(
        [[type_of(platform_name, name) for name in names] for platform_name in reports.platform.names], object
    )
    is_station = np.isin(reports.platform.names, AT_THE_SURFACE)[platform]
    is_station |= np.isin(names, ("PRESSURE", "PRECIPITABLE_WATER"))[which]
    # A pressure of infinity stands for a level that is not a pressure. NaN would put the observation at the surface.
    pressure = np.where(reports.pressure > 0, reports.pressure, np.inf)
    elevation = by_row(reports.elevation)
    if reports.barometer is not None:
        elevation = np.where(np.equal(names, "PRESSURE")[which], reports.barometer[row], elevation)
    return {
        "variable": types.reshape(-1, len(names))[platform, which],
        "lon": by_row(np.where(reports.lon > 180, reports.lon - 360, reports.lon)),
        "lat": by_row(reports.lat),
        "pressure (Pa)": np.where(is_station, np.nan, by_row(pressure)),
        "height (m)": np.where(is_station, np.nan, by_row(reports.height)),
        "elevation (m)": np.where(is_station, elevation, np.nan),
        "time": by_row(np.rint(reports.time).astype("datetime64[s]")),
        "value": values[has_value],
        "units": np.array([UNITS[name] for name in names], object)[which],
        "error_sd": errors[has_value],
        "qc": flags[has_value],
        STATION: by_row(reports.station),
    } | {name: by_row(column) for name, column in reports.further.items()}


def as_columns(batches: Sequence[Reports], skipped: Sequence[tuple[int, str]] = ()) -> Columns:
    """Return the observations of some batches of reports, in their order."""
    parts = [_columns_of(reports) for reports in batches] or [{"variable": np.empty(0, object), "value": np.empty(0)}]
    columns = Columns({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    columns.skipped = tuple(skipped)
    return columns
