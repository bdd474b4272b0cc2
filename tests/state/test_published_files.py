"""The layouts, units and codings of files as models and data centres publish them."""

import netCDF4
import numpy as np
import pytest

from parenkf.errors import InputError
from parenkf.observations.quantities.atmosphere import geopotential_height
from parenkf.state import units

from support import (
    EAST,
    NORTH,
    OFFSETS,
    close,
    members_in,
    merged,
    observe,
    read,
    three_members,
    write_fv3,
    write_netcdf,
)

GRID = {"lon": ("lon", [10.0, 11, 12], EAST), "lat": ("lat", [0.0, 1, 2], NORTH)}
ONES = np.ones((3, 3))
AT_THE_MIDDLE = {"lon": 11, "lat": 1}


@pytest.mark.parametrize(
    ("spelt", "usual", "factor"),
    [
        ("m s^{-1}", "m/s", 1),
        ("m MSL", "km", 1e-3),
        ("msu (g/g)", "g/kg", 1e3),
        ("ppmV   ", "ppbv", 1e3),
        (" K ", "K", 1),
    ],
)
def test_units_as_models_spell_them(spelt, usual, factor):
    assert units.convert(1, spelt, usual) == pytest.approx(factor)


def test_a_thickness_may_be_a_mass(tmp_path):
    layers = {"t": ("z lat lon", np.array([20 * ONES, 10 * ONES])), "z": ("z", [1.0, 2.0])}
    found = []
    for unit, size in (("m", 10.0), ("kg m-2", 10350.0)):
        settings = three_members(
            tmp_path, GRID | layers | {"h": ("z lat lon", [size * ONES] * 2, {"units": unit})}, ["t"]
        )
        found += observe(settings, {"variable": "t", "depth (m)": 13, **AT_THE_MIDDLE}, grid={"thickness": "h"})[0]
    assert 10 < found[0] < 15 and found[1] == pytest.approx(found[0])


def test_fvcoms_layers_and_triangles(tmp_path):
    sigma = {"standard_name": "ocean_sigma/general_coordinate", "formula_terms": "sigma: siglay eta: zeta depth: h"}
    variables = {
        "lon": ("node", [0.0, 1, 0, 1, 2], EAST),
        "lat": ("node", [0.0, 0, 1, 1, 0], NORTH),
        "nv": ("three nele", np.array([[1, 2, 3], [2, 5, 4]]).T),  # the triangle 2, 4, 3 is land
        "siglay": ("siglay node", np.outer([-0.25, -0.75], np.ones(5)), sigma),
        "h": ("node", np.full(5, 40.0), {"units": "m"}),
        "zeta": ("node", np.zeros(5), {"units": "m"}),
        "temp": ("siglay node", np.outer([20.0, 10.0], np.ones(5))),
    }
    places = {"variable": "temp", "lon": [0.2, 0.8], "lat": [0.2, 0.8], "depth (m)": 15}
    assert observe(three_members(tmp_path, variables, ["temp"]), places)[0] == [pytest.approx(17.5), "outside"]


@pytest.mark.parametrize("joined", [True, False])
def test_an_mpas_ocean_without_triangles_is_not_interpolated_across_land(tmp_path, joined):
    row, column = (part.ravel() for part in np.mgrid[:5, :7])
    x, y = (column + row % 2 / 2)[row != 2], (row * 0.75**0.5)[row != 2]
    is_beside = np.isclose(np.hypot(x - x[:, None], y - y[:, None]), 1)
    neighbours = np.array([np.pad(np.flatnonzero(own) + 1, (0, 6 - own.sum())) for own in is_beside])
    variables = {
        "lonCell": ("nCells", np.radians(x)),
        "latCell": ("nCells", np.radians(y)),
        "ssh": ("nCells", 0 * x + 5),
    }
    variables |= {"cellsOnCell": ("nCells maxEdges", neighbours)} if joined else {}
    places = {"variable": "ssh", "lon": 3.1, "lat": [0.4, 1.7]}
    assert observe(three_members(tmp_path, variables, ["ssh"]), places)[0] == [pytest.approx(5), "outside"]


def test_cmaqs_dates_and_lambert_grid(tmp_path):
    flags = np.array([[[2022341, 0]], [[2022341, 10000]]], np.int32)
    ozone = np.arange(1.0, 19).reshape(2, 1, 3, 3)
    variables = {"TFLAG": ("TSTEP VAR DATE-TIME", flags), "O3": ("TSTEP LAY ROW COL", ozone, {"units": "ppmV  "})}
    attrs = {"GDTYP": 2, "P_ALP": 33.0, "P_BET": 45.0, "P_GAM": -97.0, "XCENT": -97.0, "YCENT": 40.0}
    attrs |= {"XORIG": -18000.0, "YORIG": -18000.0, "XCELL": 12000.0, "YCELL": 12000.0}
    centre = {"variable": "O3", "lon": -97, "lat": 40, "time": "2022-12-07T00:30"}
    found, _ = observe(three_members(tmp_path, variables, ["O3"], attrs), centre, localization={"cutoff_km": 50.0})
    assert found == [pytest.approx(9.5)]
    assert np.diff(read(tmp_path / "posterior/mean.nc", "TSTEP")) == 3600


@pytest.mark.parametrize("corners", [4, 3], ids=["symmetric", "not symmetric"])
def test_mom6s_velocities_by_its_geometry_file(tmp_path, corners):
    edges = np.array([-0.5, 0.5, 1.5, 2.5])[-corners:]
    lon, lat = np.meshgrid(20 + np.arange(3.0), np.arange(3.0))
    corner_lon, corner_lat = np.meshgrid(20 + edges, edges)
    geometry = {"geolon": ("lath lonh", lon), "geolat": ("lath lonh", lat), "wet": ("lath lonh", (lat < 2) * 1.0)}
    write_netcdf(
        tmp_path / "geometry.nc",
        geometry | {"geolonb": ("latq lonq", corner_lon), "geolatb": ("latq lonq", corner_lat)},
    )
    axes = {
        "lonh": ("lonh", np.arange(3.0), EAST),
        "lath": ("lath", np.arange(3.0), NORTH),
        "lonq": ("lonq", edges, EAST),
    }
    settings = three_members(tmp_path, axes | {"u": ("lath lonq", corner_lon[:3])}, ["u"])
    found, _ = observe(settings, {"variable": "u", "lon": 21.2, "lat": [0.5, 1.8]}, grid={"file": "geometry.nc"})
    assert found == [pytest.approx(21.2, abs=1e-3), "masked"]


def test_winds_along_a_cubes_edges_are_refused(tmp_path):
    settings = merged(write_fv3(tmp_path), ensemble={"standard_names": {"u": "x_wind", "T": "y_wind"}})
    with pytest.raises(InputError, match="skewed cells"):
        observe(
            settings,
            {"variable": "w", "elevation": 0, **AT_THE_MIDDLE},
            observations={"quantities": {"w": "wind_speed"}},
        )


def test_geopotential_heights():
    """Gravity is the standard one near 45.5°, where 20 km are 19,937 m in the U.S. Standard Atmosphere of 1976."""
    assert geopotential_height(np.array(20000.0), np.array(45.5425)) == pytest.approx(19937, abs=1)


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_land_and_increments_outlast_least_significant_digit(tmp_path, form):
    for k, offset in enumerate(OFFSETS):
        path = write_netcdf(
            tmp_path / f"prior/m{k}.nc",
            GRID | {"t": ("lat lon", np.where(np.eye(3)[0], -999.9, 20 + offset) * ONES, {"_FillValue": -999.9})},
            form,
        )
        with netCDF4.Dataset(path, "a") as file:
            file["t"].setncattr("least_significant_digit", 0)
    settings = {
        "folder": tmp_path,
        "ensemble": {"files": "prior/*", "variables": ["t"]},
        "observations": {"files": "obs.csv"},
    }
    observe(settings, {"variable": "t", "value": 20.2, "error_sd": 1, **AT_THE_MIDDLE}, output={"writers": "one"})
    posterior = members_in(tmp_path / "posterior", "t")
    assert np.isnan(posterior[:, :, 0]).all() and posterior[:, 1, 1].mean() == pytest.approx(20.1)
    with netCDF4.Dataset(tmp_path / "posterior/members/m0.nc") as file:
        assert file["t"].least_significant_digit == 0


@pytest.mark.parametrize("coding", [{"significant_digits": 2}, {}], ids=["quantized", "integers"])
def test_increments_that_are_rounded_away_are_warned_of(tmp_path, coding):
    settings = three_members(tmp_path, GRID | {"t": ("lat lon", 20 * ONES)}, ["t"])
    for k, offset in enumerate(OFFSETS):
        path = write_netcdf(tmp_path / f"prior/mem{k}.nc", GRID)
        with netCDF4.Dataset(path, "a") as file:
            file.createVariable("t", "f4" if coding else "i2", ("lat", "lon"), **coding)[:] = 20 + offset
    for error_sd, is_lost in ((30, True), (0.01, False)):
        _, warnings = observe(settings, {"variable": "t", "value": 25, "error_sd": error_sd, **AT_THE_MIDDLE})
        assert any("rounded away" in warning for warning in warnings) == is_lost


def test_attributes_that_cannot_be_followed_are_named(tmp_path):
    observation = {"variable": "t", **AT_THE_MIDDLE}
    _, (warning,) = observe(
        three_members(tmp_path, GRID | {"t": ("lat lon", ONES, {"Scale": 0.1})}, ["t"]), observation
    )
    assert "Scale" in warning and "scale_factor" in warning
    with pytest.raises(InputError, match="valid_range of t ends at 0"):
        observe(three_members(tmp_path, GRID | {"t": ("lat lon", ONES, {"valid_range": [9.0, 0]})}, ["t"]), observation)


def test_a_member_that_blew_up_is_named(tmp_path):
    settings = three_members(tmp_path, GRID | {"t": ("lat lon", 280 * ONES)}, ["t"])
    write_netcdf(tmp_path / "prior/mem1.nc", GRID | {"t": ("lat lon", np.where(np.eye(3), -1e19, 280).astype("f4"))})
    _, warnings = observe(settings, {"variable": "t", "lon": 12, "lat": 0}, filter={"precision": "float32"})
    assert any("member 2" in warning and "1e+19" in warning for warning in warnings)


def test_members_are_matched_by_their_labels(tmp_path):
    x, order = np.random.default_rng(0).normal(size=(4, 3, 3)), np.array([2, 0, 3, 1])
    for name, labels in (("t", np.arange(4)), ("u", order)):
        write_netcdf(
            tmp_path / f"{name}.nc", GRID | {"number": ("number", labels), name: ("number lat lon", x[labels])}
        )
    settings = {
        "folder": tmp_path,
        "ensemble": {"files": "?.nc", "variables": ["t", "u"]},
        "observations": {"files": "obs.csv"},
    }
    assert not observe(settings, {"variable": "t", "value": 1, "error_sd": 1, **AT_THE_MIDDLE})[1]
    t, u = (read(tmp_path / f"posterior/members/{name}.nc", name) for name in "tu")
    assert np.abs(t - x).max() > 0.1
    close(u, t[order])


def test_a_station_on_a_plateau_reaches_the_air_above_it(tmp_path):
    pressure = {"p": ("z lat lon", [70000 * ONES, 40000 * ONES], {"units": "Pa"}), "z": ("z", [1.0, 2.0])}
    fields = {"t": ("z lat lon", np.array([280 * ONES] * 2)), "t2": ("lat lon", 280 * ONES)}
    settings = merged(three_members(tmp_path, GRID | pressure | fields, ["t", "t2"]), grid={"vertical": "p"})
    station = {"variable": "t2", "value": 282, "error_sd": 1, **AT_THE_MIDDLE}
    vertical = {"vertical_coordinate": "log-pressure", "vertical_cutoff": 0.5}
    _, warnings = observe(settings, station, localization=vertical | {"surface_level": 1e5})
    assert any("'ground'" in warning for warning in warnings)
    assert not observe(settings, station, localization=vertical | {"surface_level": "ground"})[1]
    close(read(tmp_path / "posterior/increment.nc", "t")[:, 1, 1], [1, 0])
    close(read(tmp_path / "posterior/increment.nc", "t2"), 1)


def test_croco_has_only_the_mask_of_its_cells(tmp_path):
    lon, lat = np.meshgrid([10.0, 11, 12, 13], [0.0, 1, 2])
    wet = np.where(lon < 12.5, 1.0, 0.0)
    variables = {
        "u": ("eta_rho xi_u", np.ones((3, 3))),
        "lon_u": ("eta_rho xi_u", lon[:, 1:] - 0.5, EAST),
        "lat_u": ("eta_rho xi_u", lat[:, 1:], NORTH),
        "mask_rho": ("eta_rho xi_rho", wet),
    }
    settings = three_members(tmp_path, variables, ["u"])
    found, _ = observe(settings, {"variable": "u", "lon": [11, 12.4], "lat": 1})
    assert found[0] == pytest.approx(1) and found[1] == "masked"


def test_roms_on_a_plane_has_standard_names_that_begin_with_grid(tmp_path):
    x, y = np.meshgrid([0.0, 1000, 2000], [0.0, 1000, 2000])
    variables = {"zeta": ("eta_rho xi_rho", x + 2 * y)}
    for axis, values in (("x", x), ("y", y)):
        attrs = {"standard_name": f"grid_{axis}_location_at_cell_center", "units": "meter"}
        variables[f"{axis}_rho"] = ("eta_rho xi_rho", values, attrs)
    settings = three_members(tmp_path, variables, ["zeta"]) | {"localization": {"cutoff": 5000}}
    close(observe(settings, {"variable": "zeta", "x": 500, "y": 1500})[0], [3500], 1e-6)


@pytest.mark.parametrize("form", ["esmf", "plain names"])
def test_positions_of_a_mesh_without_cf_attributes(tmp_path, form):
    lon, lat = (part.ravel() for part in np.meshgrid([10.0, 11, 12], [0.0, 1, 2]))
    positions = {"face_lon": ("elementCount", lon), "face_lat": ("elementCount", lat)}
    if form == "esmf":
        positions = {"centerCoords": ("elementCount coordDim", np.column_stack([lon, lat]), {"units": "degrees"})}
    settings = three_members(tmp_path, {"t": ("elementCount", lon + lat), **positions}, ["t"])
    close(observe(settings, {"variable": "t", "lon": 11.25, "lat": 0.5})[0], [11.75], 1e-2)


def test_a_direction_is_warned_of(tmp_path):
    attrs = {"units": "degree", "standard_name": "sea_surface_wave_from_direction"}
    settings = three_members(tmp_path, {"VMDR": ("lat lon", ONES, attrs), **GRID}, ["VMDR"])
    assert "is a direction" in observe(settings, {"variable": "VMDR", **AT_THE_MIDDLE})[1][0]
