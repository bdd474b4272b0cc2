"""IODA in its three layouts, and CF's points and profiles."""

import netCDF4
import numpy as np
import pytest

from parenkf import InputError
from parenkf.observations.table import Level

from support import EAST, NORTH, close, table_reader, write_netcdf

NOON = np.datetime64("2020-01-01T12", "s").astype(float)
FILL = np.float32(-3.368795e38)


@pytest.mark.parametrize("layout", [1, 2, 3])
def test_ioda(tmp_path, layout):
    dim, pressure = ("Location", "pressure") if layout == 3 else ("nlocs", "air_pressure")
    text = np.array([list("2020-01-01T12:00:00Z")] * 2, "S1")
    variables = {
        "MetaData/longitude": (dim, [10.0, 20]),
        "MetaData/latitude": (dim, [30.0, 40]),
        f"MetaData/{pressure}": (dim, [500.0, 850], {"units": "hPa"}),
        "MetaData/dateTime": (dim, [0, 0], {"units": "seconds since 2020-01-01T12:00:00Z"})
        if layout == 3
        else (f"{dim} chars", text),
        "ObsValue/u": (dim, np.array([5, FILL], np.float32), {"_FillValue": FILL}),
        "ObsError/u": (dim, [1.5, 2]),
        "PreQC/u": (dim, [0, 2]),
    }
    if layout == 1:
        variables = {"@".join(name.split("/")[::-1]): variable for name, variable in variables.items()}
    table = table_reader(tmp_path)(write_netcdf(tmp_path / "ioda.nc", variables))
    found = [table.x, table.y, table.level, table.value, table.error_sd, table.qc, table.time]
    close(found, [[10, 20], [30, 40], [5e4, 8.5e4], [5, np.nan], [1.5, 2], [0, 2], [NOON, NOON]])
    assert (table.level_kind == Level.PRESSURE).all()


STATIONS = {"lon": ("station", [10.0, 20], EAST), "lat": ("station", [30.0, 40], NORTH)}
SAMPLES = {"z": ("obs", [5.0, 6, 7], {"axis": "Z"}), "u": ("obs", [1.0, 2, 3]), "u_error": ("obs", [0.5] * 3)}


@pytest.mark.parametrize(
    "variables",
    [
        {"lon": ("obs", [10.0, 10, 20], EAST), "lat": ("obs", [30.0, 30, 40], NORTH), **SAMPLES},
        {**STATIONS, **SAMPLES, "count": ("station", [2, 1], {"sample_dimension": "obs"})},
        {**STATIONS, **SAMPLES, "which": ("obs", [0, 0, 1], {"instance_dimension": "station"})},
        {
            **STATIONS,
            "z": ("station k", [[5.0, 6], [7, 8]], {"axis": "Z"}),
            "u": ("station k", [[1.0, 2], [3, 4]]),
            "u_error": ("", 0.5),
        },
    ],
    ids=["points", "contiguous", "indexed", "padded"],
)
def test_cf_sampling_geometries(tmp_path, variables):
    table = table_reader(tmp_path)(write_netcdf(tmp_path / "points.nc", variables))
    found = np.array([table.x, table.y, table.level, table.value, table.error_sd])[:, :3]
    close(found, [[10, 10, 20], [30, 30, 40], [5, 6, 7], [1, 2, 3], [0.5] * 3])


def test_a_false_size_allocates_nothing(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as dataset:
        dataset.createDimension("obs", 10**11)
        for name in ("lon", "lat", "u"):
            dataset.createVariable(name, float, "obs", chunksizes=[1000])
    with pytest.raises(InputError, match="huge.nc.*limit"):
        table_reader(tmp_path)(tmp_path / "huge.nc")


def test_an_adjusted_value_replaces_its_raw_one_and_a_failing_bit_leaves_one_out(tmp_path):
    def measured(values, level):
        return "n", values, {"standard_name": "u", "coordinates": f"lon lat {level}", "ancillary_variables": "checks"}

    bits = {"flag_masks": np.array([1, 2], "i1"), "flag_meanings": "no_failure_of_power spike_test_fails"}
    variables = {
        "lon": ("n", [1.0, 2, 3], EAST),
        "lat": ("n", [1.0, 2, 3], NORTH),
        "checks": ("n", np.array([1, 0, 2], "i1"), bits),
    }
    variables |= {"U1": measured([1.0, 2, 3], "PRES"), "U1_ADJUSTED": measured([1.5, np.nan, 3.5], "PRES_ADJUSTED")}
    table = table_reader(tmp_path)(write_netcdf(tmp_path / "float.nc", variables))
    assert table.value[np.isfinite(table.value) & ~np.isinf(table.qc)].tolist() == [2, 1.5]
