"""Units by what the field means, and times in every spelling."""

import numpy as np
import pytest

import parenkf
from parenkf.state import units
from parenkf.state.clock import STANDARD, decode_times
from parenkf.state.dates import read_times

from support import EAST, NORTH, analyze_in, close, read

NOON = 1591012800  # 2020-06-01 12:00 UTC
PLACES = {"lon": ("lon", [10.0, 20.0], EAST), "lat": ("lat", [40.0, 50.0], NORTH)}


def converted(folder, name, attrs, units):
    """The value 20 and its error of 2, in the model's units."""
    members = {name: ("member lat lon", np.arange(12.0).reshape(3, 2, 2), attrs)}
    given = {"variable": name, "lon": 15, "lat": 45, "value": 20, "error_sd": 2, "units": units}
    result = analyze_in(folder, PLACES | members, given) / "observations.nc"
    return [read(result, column)[0] for column in ("value", "error_sd")]


@pytest.mark.parametrize(
    ("name", "attrs", "units", "expected"),
    [
        ("x1", {"units": "1"}, "PSU", [20, 2]),
        ("so", {"units": "1e-3"}, "1", [20, 2]),
        ("s", {"units": "ppt", "long_name": "Salinity"}, "g/kg", [20, 2]),
        ("SALT_CUR", {"units": "gram/gram"}, "psu", [0.02, 0.002]),
        ("q", {"units": "1"}, "g/kg", [0.02, 0.002]),
        ("t", {"units": "K"}, "degree Celsius", [293.15, 2]),
        ("t", {"units": "deg_C"}, "degrees Fahrenheit", [-20 / 3, 10 / 9]),
        ("t", {"units": "K", "units_metadata": "temperature: difference"}, "°C", [20, 2]),
        ("sst_anomaly", {"units": "degC"}, "K", [20, 2]),
        ("co", {"units": "mol mol-1"}, "ppbv", [2e-8, 2e-9]),
        ("ice", {"units": "1"}, "%", [0.2, 0.02]),
    ],
)
def test_a_conversion(tmp_path, name, attrs, units, expected):
    np.testing.assert_allclose(converted(tmp_path, name, attrs, units), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("attrs", "units", "words"),
    [
        ({"units": "kg kg-1"}, "ppmv", "ratio of moles"),
        ({"units": "1", "standard_name": "mole_fraction_of_ozone_in_air"}, "kg/kg", "ratio of mass"),
        ({"units": "m3 m-3"}, "g/g", "of volume"),
        ({"units": "kg/kg", "standard_name": "specific_humidity"}, "%", "relative humidity"),
        ({"units": "1"}, "degrees", "angle"),
    ],
)
def test_what_units_alone_cannot_convert(tmp_path, attrs, units, words):
    with pytest.raises(parenkf.InputError, match=words):
        converted(tmp_path, "c", attrs, units)


@pytest.mark.parametrize(
    ("units", "value"),
    [
        ("hours since 2020-06-01 00:00:00 -6:00", 6),
        ("hours since 2020-6-1 0:0:0 +3", 15),
        ("minutes since 2020-06-01T17:00:00+0530", 30),
        ("milliseconds since 2000-01-01", (NOON - 946684800) * 1000),
        ("ns since 2020-06-01 11:59:59.5 UTC", 5e8),
        ("Days Since 20200601", 0.5),
        ("weeks after 2020-05-25 12:00", 1),
        ("days since 0001-01-01 00:00:0.0", 737578.5),  # NCEP's, from a Julian date
    ],
)
def test_cf_time_units(units, value):
    close(decode_times(np.array([value]), units, "").values, NOON, 1e-3)


@pytest.mark.parametrize("units", ["months since 2020-01-01", "hours since 2020-06-01 00:00 EST", "hours"])
def test_time_units_that_name_no_sure_date(units):
    assert decode_times(np.ones(1), units, "").calendar is None


@pytest.mark.parametrize(
    ("text", "layout"),
    [
        ("2020-06-01 15:00 UTC+3", None),
        ("2020-06-01T06:00-6", None),
        ("43983.5", "days since 1899-12-30"),
        (f"{NOON}", "seconds since 1970-01-01T00:00:00Z"),
    ],
)
def test_a_time_in_a_table(text, layout):
    close(read_times([text], STANDARD, layout).time, NOON, 1e-3)


@pytest.mark.parametrize(
    ("words", "target", "factor"),
    [
        ("grams salt per kilogram seawater", "1e-3", 1),
        ("meter (pressure altitude, msl)", "km", 1e-3),
        ("kg water vapor per kg dry air", "g/kg", 1e3),
        ("m of water equivalent", "mm", 1e3),
        ("meter (in hundreds)", "m", None),
        ("mm (per day)", "m", None),
    ],
)
def test_units_in_words(words, target, factor):
    assert units.convertible(words, target) == (factor is not None)
    assert factor is None or units.convert(1.0, words, target) == pytest.approx(factor)
