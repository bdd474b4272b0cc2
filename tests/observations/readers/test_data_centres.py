"""Observation files in the form in which data centres serve them."""

import numpy as np
import pytest

import parenkf

from support import EAST, NORTH, close, observe, read, three_members, write_netcdf

OCEAN = {
    "t": ("z lat lon", np.reshape([20.0, 10.0], (2, 1, 1)) * np.ones((2, 2)), {"units": "degC"}),
    "z": ("z", [5.0, 105.0], {"units": "dbar"}),
    "lon": ("lon", [0.0, 20.0], EAST),
    "lat": ("lat", [0.0, 20.0], NORTH),
}
NOON = 1591012800  # 2020-06-01 12:00 UTC


def analysed(folder, variables, /, model=OCEAN, **observations):
    """The fates, and a function that gives a column of the result."""
    path = folder / "obs.file"
    path.write_text(variables) if isinstance(variables, str) else write_netcdf(path, variables)
    found, _ = observe(three_members(folder, model, ["t"]), None, observations={"files": path, **observations})
    return found, lambda name: read(folder / "posterior/observations.nc", name)


def letters(*words):
    return np.array([list(word) for word in words], "S1").squeeze()


def test_argo(tmp_path):
    """A real-time profile, one in delayed mode, and one with a bad position."""
    levels = "N_PROF N_LEVELS"
    celsius = {"units": "degree_Celsius", "_FillValue": 99999.0}
    variables = {
        "JULD": ("N_PROF", [25719.5] * 3, {"units": "days since 1950-01-01 00:00:00 UTC"}),
        "LONGITUDE": ("N_PROF", [5.0, 6, 7]),
        "LATITUDE": ("N_PROF", [5.0] * 3),
        "POSITION_QC": ("N_PROF", letters("184")),
        "DATA_MODE": ("N_PROF", letters("RDR")),
        "PRES": (levels, [[5.0, 55, 105]] * 3, {"units": "decibar"}),
        "PRES_QC": (levels, letters("114", "111", "111")),
        "PRES_ADJUSTED": (levels, [[99999.0] * 3, [15.0, 55, 105], [99999.0] * 3], {"_FillValue": 99999.0}),
        "PRES_ADJUSTED_QC": (levels, letters("   ", "111", "   ")),
        "TEMP": (levels, np.full((3, 3), 15.0), celsius),
        "TEMP_QC": (levels, letters("131", "111", "111")),
        "TEMP_ADJUSTED": (levels, [[99999.0] * 3, [16.0, 99999, 17], [99999.0] * 3], celsius),
        "TEMP_ADJUSTED_QC": (levels, letters("   ", "142", "   ")),
    }
    found, column = analysed(tmp_path, variables, variables={"TEMP": "t"}, error_sd={"TEMP": 5.0})
    bad = "quality_control"
    assert found == pytest.approx([20, bad, bad, 19, bad, 10, bad, bad, bad])
    close(column("value")[[0, 3, 5]], [15, 16, 17])
    close(column("time"), NOON)


def test_ghrsst(tmp_path):
    pixels = "time nj ni"
    packed = {"scale_factor": 0.01, "add_offset": 273.15, "_FillValue": np.int16(-32768)}
    variables = {
        "lon": ("nj ni", [[1.0, 2, 3, 4]], EAST),
        "lat": ("nj ni", [[5.0] * 4], NORTH),
        "time": ("time", [0], {"units": "seconds since 2020-06-01 12:00"}),
        "sea_surface_temperature": (pixels, np.int16([[[2100, -32768, 2200, 2300]]]), {"units": "kelvin", **packed}),
        "sst_dtime": (pixels, [[[0, 1, 2, 3]]], {"units": "second"}),
        "quality_level": (pixels, np.int8([[[5, 0, 1, 3]]])),
        "sses_standard_deviation": (pixels, [[[0.3, 0.4, 0.5, 0.6]]], {"units": "kelvin"}),
        "sses_bias": (pixels, [[[0.5] * 4]], {"units": "kelvin"}),
    }
    mapped = {"variables": {"sea_surface_temperature": "t"}}
    found, column = analysed(tmp_path, variables, **mapped)
    assert found == pytest.approx([20, "quality_control", "quality_control"])
    close(
        [column("value"), column("error_sd"), column("time") - NOON], [[21, 22, 23], [0.3, 0.5, 0.6], [0, 2, 3]], 1e-6
    )
    found, column = analysed(tmp_path, variables, min_quality=2, columns={"bias": "sses_bias"}, **mapped)
    assert found == pytest.approx([20, "quality_control", 20]) and column("value")[0] == pytest.approx(20.5)


def test_erddap(tmp_path):
    text = (
        "platform,time,latitude,longitude,pres,t,t_qc,t_error\n"
        ",seconds since 1970-01-01T00:00:00Z,degrees_north,degrees_east,decibar,degree_F,,K\n"
        f"a,{NOON},5,5,55,59,1,2\nb,{NOON},5,5,55,59,4,2\nc,{NOON},5,5,55,NaN,1,2\n"
    )
    found, column = analysed(tmp_path, text, max_qc=2)
    assert found == [15, "quality_control", "invalid"]
    close([column(name)[0] for name in ("value", "error_sd", "time")], [15, 2, NOON], 1e-6)


def test_a_first_row_with_a_typing_error_is_no_row_of_units(tmp_path):
    with pytest.raises(parenkf.InputError, match="line 2, column value"):
        analysed(tmp_path, "variable,lon,lat,level,value,error_sd\nt,5,5,55,15 C,1\n")


POINTS = {
    "lon": ("obs", [5.0, 6.0], EAST),
    "lat": ("obs", [5.0, 6.0], NORTH),
    "p": ("obs", [55.0, 55.0], {"units": "dbar"}),
    "t": ("obs", [15.0, 16.0], {"units": "degC", "coordinates": "lon lat p", "ancillary_variables": "doubt flag"}),
    "doubt": (
        "obs",
        [400.0, 400.0],
        {"standard_name": "x standard_error", "units": "mK", "standard_error_multiplier": 2},
    ),
    "flag": ("obs", [1, 4], {"flag_values": [1, 4], "flag_meanings": "PASS FAIL"}),
}


def test_a_point_file_declares_its_errors_and_flags(tmp_path):
    found, column = analysed(tmp_path, POINTS | {"x": ("obs", [1.0, 2.0], {"axis": "X"})})
    assert found == [15, "quality_control"] and column("error_sd")[0] == pytest.approx(0.2)


def test_two_equal_candidates_for_a_position_are_refused(tmp_path):
    variables = POINTS | {"t": ("obs", [15.0, 16.0]), "lon_2": ("obs", [7.0, 8.0], EAST)}
    with pytest.raises(parenkf.InputError, match="observations.columns.lon"):
        analysed(tmp_path, variables)


def test_ioda_as_jedi_takes_it(tmp_path):
    missing = -3.3687953e38
    variables = {
        "Channel": ("Channel", [7]),
        "MetaData/longitude": ("Location", [5.0] * 3),
        "MetaData/latitude": ("Location", [5.0] * 3),
        "MetaData/pressure": ("Location", [55e4, missing, 55e4], {"units": "Pa"}),
        "MetaData/depth": ("Location", [1.0, 0.0, 1.0], {"units": "m"}),
        "ObsValue/b": ("Location Channel", [[15.0], [16.0], [17.0]]),
        "ObsError/b": ("Location", [9.0] * 3),
        "PreQC/b": ("Location", [0, 0, -1]),
    }
    assert analysed(tmp_path, variables, variables={"b_7": "t"}, max_qc=3)[0] == [15, 20, "quality_control"]


def obs_seq(places, announced=2, last_links="1, 2*-1"):
    head = f"obs_sequence\nobs_type_definitions\n1\n1 T\nnum_copies: 2 num_qc: 3\nnum_obs: {announced} max_num_obs: 9\n"
    head += "NCEP obs index\nobservation\nDART quality control\nReport type\nData QC\nfirst: 1 last: 2\n"
    links = ["-1 2 -1", last_links, "2 -1 -1"]
    records = (
        f"OBS {40 + k}\n99\n15\n7\n120\n1\n{links[k]}\nobdef\n{place}\nkind\n1\n0 0\n81\n"
        for k, place in enumerate(places)
    )
    return head + "".join(records)


@pytest.mark.parametrize(("records", "last_links"), [(2, "1, 2*-1"), (2, "1 3 -1"), (3, "1 3 -1")])
def test_an_obs_seq_as_dart_reads_it(tmp_path, records, last_links):
    """It has other copies and QC values, repeat counts, and was cut by hand."""
    found, column = analysed(tmp_path, obs_seq(["loc3d\n0.1 0.1 2 1"] * records, 2, last_links), max_qc=3)
    assert found == [10, 10] and column("value").tolist() == [15, 15]


def test_darts_line_is_the_unit_circle(tmp_path):
    ring = {"t": ("x", np.arange(1.0, 41)), "x": ("x", np.arange(40.0), {"period": 40.0})}
    assert analysed(tmp_path, obs_seq(["loc1d\n0.25", "loc1d\n0.5"]), model=ring)[0] == [11, 21]
