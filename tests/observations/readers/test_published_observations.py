"""Flags, positions and settings that a reader must use, or else name."""

import numpy as np
import pytest

from parenkf.errors import InputError

from support import EAST, NORTH, close, obs_sequence, observe, read, summary_in, three_members, write_netcdf

GRID = {"lon": ("lon", [-20.0, -10], EAST), "lat": ("lat", [0.0, 10], NORTH)}
PLACES = {"lon": ("obs", [-17.0, -16, -15], EAST), "lat": ("obs", [1.0, 2, 3], NORTH)}
VALUES = np.array([5.0, 6, 7])


def fates(folder, variables, /, file_attrs=None, **observations):
    model = GRID | {"t": ("lat lon", np.full((2, 2), 5.0), {"standard_name": "air_temperature"})}
    write_netcdf(folder / "obs.nc", variables, file_attrs=file_attrs)
    return observe(
        three_members(folder, model, ["t"]),
        None,
        observations={"files": "obs.nc", "error_sd": {"t": 1.0}, **observations},
    )


@pytest.mark.parametrize(
    ("flags", "file_attrs"),
    [
        ({"tDD": ("obs", np.array([b"V", b"X", b"C"]))}, {"DD_value_X": "Failed QC stage 1", "DD_value_V": "Passed"}),
        ({"f": ("obs", np.array([b"G", b"B", b"G"]), {"flag_values": "G B", "flag_meanings": "good bad"})}, {}),
        ({"f": ("obs", np.array([1, 3, 0], "i1"), {"flag_masks": [1, 2], "flag_meanings": "night failed_check"})}, {}),
    ],
    ids=["MADIS", "letters", "bits"],
)
def test_flags_that_say_bad(tmp_path, flags, file_attrs):
    found, _ = fates(tmp_path, PLACES | flags | {"t": ("obs", VALUES, {"ancillary_variables": "f"})}, file_attrs)
    assert found == [5, "quality_control", 5]


def test_two_forms_of_one_measurement_count_once(tmp_path):
    both = PLACES | {
        name: ("obs", VALUES + k, {"standard_name": "air_temperature"}) for k, name in enumerate(("raw", "smooth"))
    }
    with pytest.raises(InputError, match="raw, smooth"):
        fates(tmp_path, both)
    fates(tmp_path, both, variables={"smooth": "t"})
    close(read(tmp_path / "posterior/observations.nc", "value"), VALUES + 1)


@pytest.mark.parametrize("count", [1, 3])
def test_positions_on_dimensions_of_their_own(tmp_path, count):
    variables = {
        "TIME": ("TIME", [0.0, 1, 2], {"units": "days since 2020-01-01"}),
        "LONGITUDE": ("LONGITUDE", PLACES["lon"][1][:count], EAST),
        "LATITUDE": ("LATITUDE", PLACES["lat"][1][:count], NORTH),
        "t": ("TIME DEPTH", VALUES[:, None]),
    }
    assert fates(tmp_path, variables)[0] == [5, 5, 5]
    close(read(tmp_path / "posterior/observations.nc", "lon"), np.resize(PLACES["lon"][1][:count], 3))


def test_each_pixels_offset_in_time(tmp_path):
    times = {
        "time": ("time", [0.0], {"units": "days since 1970-01-02"}),
        "dtime": ("obs", [0.0, 1, 2], {"units": "minutes"}),
    }
    fates(tmp_path, PLACES | times | {"t": ("time obs", VALUES[None])})
    close(read(tmp_path / "posterior/observations.nc", "time"), 86400 + 60 * np.arange(3))


def test_positions_in_km_on_a_grid_in_m(tmp_path):
    axes = {name: (name, [0.0, 2000.0], {"units": "m"}) for name in "xy"}
    settings = three_members(tmp_path, axes | {"t": ("y x", np.array([[2.0, 4], [6, 8]]))}, ["t"])
    assert observe(settings, {"variable": "t", "x (km)": 1, "y (m)": 500})[0] == [4]


def test_one_report_from_two_feeds(tmp_path):
    lon = [-17.23, 342.77, float(np.float32(342.77)), -17.2302]
    variables = {
        "lon": ("obs", lon, EAST),
        "lat": ("obs", [1.1] * 4, NORTH),
        "t": ("obs", [5.1, 5.1, np.float32(5.1), 5.1]),
    }
    assert fates(tmp_path, variables, duplicates="drop")[0] == [
        pytest.approx(5),
        "duplicate",
        "duplicate",
        pytest.approx(5),
    ]


@pytest.mark.parametrize("form", ["text", "<"])
def test_an_obs_seq_names_what_it_does_not_use(tmp_path, form):
    settings = three_members(tmp_path, GRID | {"t": ("lat lon", np.full((2, 2), 5.0))}, ["t"])
    ray = [("gpsroref", 1) if form == "text" else (1,), (6.4e6, 5e3, 2e4, 1.0, 0.0, 0.0, "GPSEXC")]
    (tmp_path / "obs.csv").write_bytes(obs_sequence([(345, 5, 5e4, 5.0, 1.0)], form, extra=ray))
    observations = {"variables": {"RADIOSONDE_U": "t"}, "columns": {"value": "truth"}}
    found, warnings = observe(settings, None, observations=observations)
    assert found == ["quality_control"]
    assert all(any(word in warning for warning in warnings) for word in ("observations.columns.value", "excess phase"))


def test_an_observation_with_no_posterior_is_left_out_of_its_statistics(tmp_path):
    def unless_moved(at):
        return np.where((at("t") > 6.5) & (at.lon > -16), np.nan, at("t"))

    settings = three_members(tmp_path, GRID | {"t": ("lat lon", np.full((2, 2), 5.0))}, ["t"])
    rows = {"variable": "seen", "lon": [-17, -15], "lat": 1, "value": [9, 8], "error_sd": 1}
    observe(settings, rows, observations={"operators": {"seen": unless_moved}}, output={"obs_seq": True})
    posterior = read(tmp_path / "posterior/observations.nc", "posterior_mean")
    assert np.isnan(posterior[1])
    assert summary_in(tmp_path / "posterior")["innovations"]["seen"]["posterior_rms"] == pytest.approx(9 - posterior[0])
    assert (tmp_path / "posterior/obs_seq.final").read_text().split("OBS 2")[1].split()[6] == "2.0"
