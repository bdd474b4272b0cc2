"""PREPBUFR, WMO BUFR, MADIS and the World Ocean Database: what their values mean, and what damage does."""

import contextlib
import gzip
import tomllib

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.observations.readers import in_parts
from parenkf.observations.readers.archives import madis, ocean_database, wmo_bufr
from parenkf.observations.readers.archives import prepbufr as ncep

from bufr_support import prepbufr, wmo_message
from support import EAST, NORTH, close, read, run, statuses, summary_in, write_netcdf

NOON = np.datetime64("2020-11-01T12:00:00")
PLACE = {"XOB": 300.0, "YOB": 10.0, "DHR": -1.0, "ELV": 100.0}
SOUNDING = PLACE | {
    "SID": "07072",
    "TYP": 120,
    "levels": [
        {"CAT": 0, "P": [(1003, 2)], "POE": 1, "Z": [(95, 2)], "T": [(20, 14, 7), (20, 2, 1)], "TOE": 1},
        {"CAT": 1, "P": [(500, 2)], "T": [(-8.8, 1, 8), (-8.9, 2, 6), (-8, 2, 1)], "TOE": 0.8, "Z": [(5600, 2)]}
        | {"Q": [(693, 2)], "QOE": 2, "XDR": 300.5, "YDR": 10.25, "HRDR": -0.5},
        {"CAT": 2, "P": [(200, 2)], "Q": [(10, 9), (10, 2)], "QOE": 2},
        {"CAT": 2, "P": [(150, 14)], "T": [(-50, 2, 1)], "TOE": 1},
    ],
}


def of_type(number, level, **more):
    return PLACE | {"SID": f"S{number}", "TYP": number, "levels": [level]} | more


WIND = {"CAT": 6, "P": [(700, 2)], "Z": [(3000, 2)], "W": [(3, -4, 2)], "WOE": 2}
REPORTS = [
    SOUNDING,
    of_type(181, {"CAT": 0, "P": [(990, 2)], "POE": 1, "T": [(18, 9, 8), (16, 9, 4), (16, 2, 1)]}),
    of_type(183, {"CAT": 0, "P": [(990, 2)], "T": [(16, 9, 4), (16, 14, 1)]}, T29=522),
    *(of_type(number, WIND) for number in (233, 245, 223, 287, 210)),
    of_type(153, {"CAT": 6, "PW": [(25, 2)], "PWE": 1}),
]


def rows_of(columns, kind, *names):
    return [columns[name][columns["variable"] == kind] for name in names]


def test_what_the_events_of_prepbufr_mean(tmp_path):
    (tmp_path / "a").write_bytes(prepbufr(REPORTS))
    found = ncep.read(tmp_path / "a")
    value, flag, lon, time = rows_of(found, "RADIOSONDE_TEMPERATURE", "value", "qc", "lon", "time")
    close([value, flag, lon], [[293.15, 264.25, 223.15], [np.inf, 1, np.inf], [-60, -59.5, -60]], 1e-9)
    assert ((time - NOON) / np.timedelta64(1, "h")).tolist() == [-1, -0.5, -1]
    value, flag, error = rows_of(found, "RADIOSONDE_SPECIFIC_HUMIDITY", "value", "qc", "error_sd")
    close([value, flag], [[693e-6, 10e-6], [2, np.inf]], 1e-12)
    close(error[0], 0.2 * 0.622 * 312 / 50000, 1e-5)  # saturation over water at -8.9 °C is 312 Pa
    close(rows_of(found, "RADIOSONDE_SURFACE_PRESSURE", "value", "error_sd", "elevation (m)"), [[100300], [100], [95]])
    close(rows_of(found, "LAND_SFC_TEMPERATURE", "value", "qc", "pressure (Pa)"), [[289.15], [9], [np.nan]], 1e-9)
    assert rows_of(found, "MARINE_SFC_TEMPERATURE", "qc") == [np.inf] and "MARINE_SFC_PRESSURE" not in found["variable"]
    winds = [kind for kind in found["variable"] if "_V_" in kind]
    expected = ["ACARS_V_WIND_COMPONENT", "SAT_V_WIND_COMPONENT", "PROFILER_V_WIND_COMPONENT", "METAR_V_10_METER_WIND"]
    assert winds == [*expected, "REPORT_TYPE_210_V_WIND_COMPONENT"]
    close(rows_of(found, expected[2], "value", "pressure (Pa)", "height (m)"), [[-4], [np.inf], [3000]])
    close(rows_of(found, "GPS_PRECIPITABLE_WATER", "value", "error_sd"), [[25], [1]])


HEAD = [1001, 1002, 301011, 301012, 301021]
STATION = {"blockNumber": 1, "stationNumber": 2, "latitude": 10.0, "longitude": -60.0}


def synop(edition=4):
    """Two stations with unequal replications. The first has a thermometer at 5 cm before that at 2 m."""
    values = {key: [value] * 2 for key, value in STATION.items()} | {"stationNumber": [2, 3]}
    values |= {"heightOfStationGroundAboveMeanSeaLevel": [20, 30], "heightOfBarometerAboveMeanSeaLevel": [25, np.nan]}
    values |= {
        "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform": [0.05, 2, 0.05],
        "airTemperature": [270, 280, 271],
    }
    values |= {"nonCoordinatePressure": [99000, 98000], "windDirection": [90, 0], "windSpeed": [2, 3]}
    descriptors = [*HEAD, 7030, 7031, 10004, 102000, 31001, 7032, 12101, 11001, 11002]
    return wmo_message(0, descriptors, values, 2, replications={"": [2, 1]}, edition=edition)


def temp():
    values = STATION | {"heightOfStationGroundAboveMeanSeaLevel": 20, "timePeriod": [0, 600], "pressure": [1e5, 5e4]}
    values |= {"extendedVerticalSoundingSignificance": [1 << 17, 1 << 16], "longitudeDisplacement": [0, 0.25]}
    values |= {"airTemperature": [290, 260], "nonCoordinateGeopotentialHeight": [20, 5500]}
    return wmo_message(2, [309052], values, replications={"Extended": [2], "": [0]})


def aircraft():
    values = {"latitude": [10, 11], "longitude": -60.0, "flightLevel": [1387, 11000], "windDirection": [247, 360]}
    values |= {"windSpeed": [5.7, 9], "aircraftRollAngleQuality": [0, 1], "aircraftTailNumber": ["D-A", "D-B"]}
    return wmo_message(4, [1110, *HEAD[2:], 7010, 11001, 11002, 2064], values, 2, compressed=True)


def satellite():
    values = {"latitude": 10.0, "longitude": -60.0, "pressure": 3e4, "windDirection": 180, "windSpeed": 20.0}
    return wmo_message(5, [1007, *HEAD[2:], 7004, 11001, 11002, 12001], values | {"airTemperature": 230.0})


@pytest.mark.parametrize("edition", [3, 4])
def test_a_descriptor_means_what_its_qualifiers_say(tmp_path, edition):
    (tmp_path / "a").write_bytes(b"ZCZC 001\r\r\nISMD01 EDZW\r\r\n" + synop(edition) + b"\r\r\nNNNN" + temp())
    found = wmo_bufr.read(tmp_path / "a")
    assert [own.tolist() for own in rows_of(found, "LAND_SFC_TEMPERATURE", "value", "station")] == [[280], [b"01002"]]
    close(rows_of(found, "LAND_SFC_PRESSURE", "value", "elevation (m)"), [[99000, 98000], [25, 30]])
    close(rows_of(found, "LAND_SFC_U_WIND_COMPONENT", "value", "elevation (m)"), [[-2], [20]])
    value, pressure, lon, time = rows_of(found, "RADIOSONDE_TEMPERATURE", "value", "pressure (Pa)", "lon", "time")
    close([value, pressure, lon, (time - NOON).astype(float)], [[290, 260], [1e5, 5e4], [-60, -59.75], [0, 600]], 1e-9)
    close(
        [
            *rows_of(found, "RADIOSONDE_SURFACE_PRESSURE", "value"),
            *rows_of(found, "RADIOSONDE_GEOPOTENTIAL_HGT", "value"),
        ],
        [[1e5], [5500]],
    )


def test_aircraft_and_satellites(tmp_path):
    (tmp_path / "a").write_bytes(aircraft() + satellite())
    found = wmo_bufr.read(tmp_path / "a")
    value, pressure, flag, station = rows_of(
        found, "AIRCRAFT_V_WIND_COMPONENT", "value", "pressure (Pa)", "qc", "station"
    )
    close([value, pressure / 1e4, flag], [[2.227, -9], [8.573, 2.263], [np.nan, np.inf]], 1e-3)
    assert station.tolist() == [b"D-A", b"D-B"] and "SAT_TEMPERATURE" not in found["variable"]
    close(rows_of(found, "SAT_V_WIND_COMPONENT", "value", "pressure (Pa)"), [[20], [3e4]])


def write_members(folder):
    grid = {"lon": ("lon", [-70.0, -50], EAST), "lat": ("lat", [0.0, 20], NORTH)}
    grid |= {"p": ("p", [1050.0, 500, 100], {"units": "hPa"})}
    grid["ground"] = "lat lon", np.full((2, 2), 50.0), {"standard_name": "surface_altitude", "units": "m"}
    aloft = {
        "t": ("air_temperature", "K", 270, 30),
        "u": ("eastward_wind", "m/s", 0, 9),
        "v": ("northward_wind", "m/s", 0, 9),
    }
    surface = {"t2m": aloft["t"], "ps": ("surface_air_pressure", "Pa", 1e5, 1000)}
    for name, (meaning, units, mean, sd) in (aloft | surface).items():
        dims, shape = ("member p lat lon", (3, 3, 2, 2)) if name in aloft else ("member lat lon", (3, 2, 2))
        values = (mean + sd * np.array([-1.0, 0, 1]) + np.zeros(shape[::-1])).T
        grid[name] = dims, values, {"standard_name": meaning, "units": units}
    write_netcdf(folder / "prior.nc", grid)


def test_init_sets_up_the_archives_whole(tmp_path):
    write_members(tmp_path)
    damaged = temp()[:-4] + b"XXXX"
    (tmp_path / "gts.gz").write_bytes(gzip.compress(temp() + damaged + temp() + aircraft()))
    (tmp_path / "prepbufr").write_bytes(prepbufr(REPORTS))
    text = run("init", "prior.nc", "--observations", "gts.gz", "prepbufr", cwd=tmp_path)
    (tmp_path / "a.toml").write_text(text)
    assert tomllib.loads(text)["observations"]["evaluate"] == ["RADIOSONDE_GEOPOTENTIAL_HGT"] and "ncep_obs_err" in text
    said = run("analyze", tmp_path / "a.toml")
    assert "1 of the messages of" in said and "gts.gz are left out (2)" in said
    value, error = (read(tmp_path / "posterior/observations.nc", name) for name in ("value", "error_sd"))
    fates = np.array(statuses(tmp_path / "posterior"))
    assert fates[value == 260].tolist() == ["assimilated", "duplicate"] and error[value == 260].tolist() == [0.8, 0.8]
    assert fates[value == -4].tolist() == ["assimilated", "assimilated", "invalid", *["unknown_variable"] * 2]
    assert "LAND_SFC_TEMPERATURE" not in summary_in(tmp_path / "posterior")["innovations"]
    run("analyze", tmp_path / "a.toml", "--overwrite", "--set=observations.max_qc=9")
    innovations = summary_in(tmp_path / "posterior")["innovations"]
    assert innovations["LAND_SFC_TEMPERATURE"]["count"] == 1 and "MARINE_SFC_TEMPERATURE" not in innovations


def letters(*words):
    return np.array(words, "S").view("S1").reshape(len(words), -1)


def madis_soundings(path):
    times = {"units": "seconds since (1970-1-1 00:00:0.0)", "_FillValue": 1.7e308}
    variables = {"staLon": ("recNum", [134.5, -60], {"valid_range": [-180.0, -50]}), "staLat": ("recNum", [7.0, 10])}
    variables |= {"staElev": ("recNum", [33.0, 5]), "wmoStaNum": ("recNum", [91408, 1001])}
    variables |= {"synTime": ("recNum", [0.0, 0], times), "relTime": ("recNum", [-3600, 1.7e308], times)}
    for name, values in {"prMan": [1000.0, 500], "tpMan": [300.0, 268], "tdMan": [99999.0, 1.5]}.items():
        variables[name] = "recNum manLevel", [values, values]
    for name, value in {"htSigW": 900.0, "wsSigW": 5.0, "wdSigW": 270.0}.items():
        variables[name] = "recNum sigWLevel", [[value]] * 2
    return write_netcdf(path, variables)


def madis_ships(path):
    variables = {name: ("recNum", [value] * 3) for name, value in {"longitude": -60.0, "latitude": 10.0}.items()}
    variables |= {
        "elevation": ("recNum", [np.nan] * 3),
        "timeObs": ("recNum", [0.0] * 3),
        "dataPlatformType": ("recNum", [0] * 3),
    }
    variables |= {"temperature": ("recNum", [280.0, 281, 3.4e38], {"units": "kelvin"})}
    variables |= {"temperatureDD": ("recNum", letters("VQZ")[0]), "stationName": ("recNum n", letters("AB", "C", "D"))}
    return write_netcdf(path, variables)


def ocean_casts(path):
    def ragged(name, sizes, values, **attrs):
        return {f"{name}_row_size": ("casts", sizes), name: (f"{name}_obs", np.array(values, float), attrs)}

    variables = {"lon": ("casts", [1.0, 2, 3]), "lat": ("casts", [0.0] * 3), "wod_unique_cast": ("casts", [7, 8, 9])}
    variables |= {"time": ("casts", [1.5] * 3, {"units": "days since 1770-01-01 00:00:00 UTC"})}
    variables |= {"dataset": ("casts n", letters("bottle/rosette/net", "XBT", "XCTD"))}
    variables |= ragged("z", [2, 1, 2], [0, 10, 5, 0, 20]) | ragged("Salinity", [2, 0, 2], [34, 35, 36, 37])
    variables |= ragged("Temperature", [2, 1, 2], [20, 19, 18, 17, 16], units="degree_C")
    variables |= {
        "Temperature_WODflag": ("Temperature_obs", [0, 3, 0, 0, 0]),
        "Salinity_WODprofileflag": ("casts", [0, 0, 1]),
    }
    return write_netcdf(path, variables)


def test_madis(tmp_path):
    found = madis.read(madis_soundings(tmp_path / "a.nc"))
    value, lon, time, station = rows_of(found, "RADIOSONDE_DEWPOINT", "value", "lon", "time", "station")
    close([value, lon, time.astype(float)], [[266.5, 266.5], [134.5, -60], [-3600, 0]])
    assert station.tolist() == [b"91408", b"01001"]
    close(rows_of(found, "RADIOSONDE_U_WIND_COMPONENT", "value", "height (m)"), [[5, 5], [900, 900]])
    found = madis.read(madis_ships(tmp_path / "b.nc"))
    close(
        rows_of(found, "MARINE_SFC_TEMPERATURE", "value", "qc", "elevation (m)"), [[280, 281], [np.nan, np.inf], [0, 0]]
    )


def test_each_cast_keeps_its_own_depths(tmp_path):
    found = ocean_database.read(ocean_casts(tmp_path / "a.nc"))
    close(rows_of(found, "XCTD_SALINITY", "value", "depth (m)", "qc"), [[36, 37], [0, 20], [np.inf] * 2])
    close(rows_of(found, "BOTTLE_TEMPERATURE", "value", "qc"), [[20, 19], [0, np.inf]])
    assert rows_of(found, "XBT_TEMPERATURE", "time") == [np.datetime64("1770-01-02T12")]


def every_archive(folder):
    (folder / "gts").write_bytes(synop() + temp() + b"BUFR\0\0\x01\x04" + aircraft() + satellite())
    (folder / "prepbufr").write_bytes(prepbufr(REPORTS))
    made = [make(folder / f"{make.__name__}.nc") for make in (madis_soundings, madis_ships, ocean_casts)]
    return [folder / "gts", folder / "prepbufr", *made]


def test_the_parts_of_a_file_add_up_to_the_whole(tmp_path, monkeypatch):
    write_members(tmp_path)
    settings = {"ensemble": {"files": "prior.nc", "variables": ["t"]}, "folder": tmp_path, "output": {"hx": True}}
    settings["observations"] = {"files": every_archive(tmp_path), "skip_unknown": True}
    found = []
    for size in (1 << 20, 100, 3000):
        monkeypatch.setattr(in_parts, "SMALLEST_PART", size)
        monkeypatch.setattr(in_parts, "LARGEST_PART", size)
        warnings = parenkf.analyze_files(settings, overwrite=True)["warnings"]
        columns = ("value", "lon", "level", "time", "variable")
        found.append([warnings, *(read(tmp_path / "posterior/observations.nc", name) for name in columns)])
    np.testing.assert_equal(found[1:], [found[0]] * 2)


@pytest.mark.parametrize("packed", [bytes, gzip.compress])
def test_a_file_that_is_cut_short_is_refused(tmp_path, globe, packed):
    for path in every_archive(tmp_path):
        path.write_bytes(packed(path.read_bytes())[:-9])
        with pytest.raises(InputError, match=f"{path}.*(cut short|HDF error)"):
            parenkf.analyze(globe.members, path, coords=globe.coords)


def test_any_damage_gives_observations_or_a_message(tmp_path):
    generator, outcomes = np.random.default_rng(0), 0
    for reader, sound in ((ncep, prepbufr(REPORTS)), (wmo_bufr, synop() + temp() + aircraft())):
        for _ in range(40):
            content = np.frombuffer(sound, np.uint8).copy()
            content[generator.integers(8, len(content), 2)] = generator.integers(0, 256, 2)
            (tmp_path / "a").write_bytes(content)
            with contextlib.suppress(InputError), np.errstate(all="ignore"):
                outcomes += len(reader.read(tmp_path / "a")["value"]) > 0
    assert outcomes > 30
