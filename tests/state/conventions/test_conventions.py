"""Small files in the form that each model writes, with values that show where each point was taken to lie."""

import netCDF4
import numpy as np
import pytest

import parenkf
from parenkf.cli.suggest import suggest_config
from parenkf.config.loading import load_config

import oracles
from support import (
    EAST,
    NORTH,
    OFFSETS,
    close,
    cubed_sphere,
    observe,
    read,
    smooth_on_the_sphere,
    summary_in,
    three_members,
    write_fv3,
    write_netcdf,
)

LON, LAT = np.meshgrid([10.0, 11, 12, 13], [40.0, 41, 42])
WET = np.arange(4) < 3 * np.ones((3, 1))  # land in the east
FLOOR = np.array([2, 1, 1, 0]) * np.ones((3, 1), int)
DEEP = np.array([LON, LON + 100]) * (np.arange(2)[:, None, None] < FLOOR)
POINTS = np.radians([LON.ravel(), LAT.ravel()])
CUTOFF = {"localization": {"cutoff_km": 300.0}}


def on_grid(dims, lon, lat, shift=0.0):
    return {lon: (dims, LON + shift, EAST), lat: (dims, LAT, NORTH)}


# By family: the member's variables, of which the first is analysed; the grid file's; and the member's attributes.
SURFACES = {
    "ROMS": (
        {"zeta": ("eta_rho xi_rho", LON)},
        on_grid("eta_rho xi_rho", "lon_rho", "lat_rho") | {"mask_rho": ("eta_rho xi_rho", WET * 1.0)},
        {},
    ),
    "MOM6": (
        {
            "u": ("lath lonq", LON),
            "lonq": ("lonq", [1.0, 2, 3, 4], EAST),
            "lath": ("lath", [1.0, 2, 3], NORTH),
            "lonh": ("lonh", [0.0, 1, 2, 3], EAST),
        },
        on_grid("yh xq", "geolon_u", "geolat_u")
        | on_grid("yh xh", "geolon", "geolat", -0.5)
        | {"wet_u": ("yh xq", WET * 1.0), "wet": ("yh xh", 1 + 0 * LON)},
        {},
    ),
    "NEMO": (
        {"ssu_m": ("y x", LON * WET), **on_grid("y x", "nav_lon", "nav_lat", -0.5)},
        {
            "glamu": ("t y x", LON[None]),
            "gphiu": ("t y x", LAT[None]),
            "umask": ("t z y x", (DEEP > 0)[None].astype("i1")),
        },
        {},
    ),
    "CICE": (
        {"uvel": ("nj ni", LON * WET), "aicen": ("ncat nj ni", DEEP)},
        on_grid("nj ni", "TLON", "TLAT", -0.5) | on_grid("nj ni", "ULON", "ULAT") | {"umask": ("nj ni", WET * 1.0)},
        {},
    ),
    "Noah-MP": (
        {
            "TG": ("south_north west_east", LON),
            "SOIL_T": ("south_north soil_layers_stag west_east", np.where(WET, 280, -1e33)[:, None].repeat(2, 1)),
        },
        on_grid("south_north west_east", "XLONG", "XLAT"),
        {"TITLE": "RESTART FILE FROM HRLDAS v20150506"},
    ),
    "ICON": (
        {"zos": ("ncells", LON.ravel())},
        {"clon": ("cell", POINTS[0]), "clat": ("cell", POINTS[1]), "wet_c": ("cell", WET.ravel() * 1.0)},
        {"uuidOfHGrid": "0"},
    ),
    "CLM": (
        {
            "TSOI": ("levgrnd lat lon", np.where(WET, LON, 1e36)[None]),
            "lon": ("lon", LON[0], EAST),
            "lat": ("lat", LAT[:, 0], NORTH),
        },
        None,
        {},
    ),
}
COLUMNS = {
    "POP": (
        {"TEMP_CUR": ("k j i", DEEP)},
        on_grid("nlat nlon", "TLONG", "TLAT")
        | on_grid("nlat nlon", "ULONG", "ULAT", 0.5)
        | {"KMT": ("nlat nlon", FLOOR), "z_t": ("z_t", [500.0, 1500], {"units": "centimeters"})},
        {},
    ),
    "NEMO": (
        {"tn": ("t z y x", DEEP[None]), "nav_lev": ("z", [5.0, 15]), **on_grid("y x", "nav_lon", "nav_lat")},
        {"tmask": ("time_counter nav_lev y x", (DEEP > 0)[None].astype("i1"))},
        {},
    ),
    "FESOM": (
        {"temp": ("nod2 nz1", DEEP.reshape(2, -1).T), "nz1": ("nz1", [5.0, 15], {"units": "m", "positive": "down"})},
        {
            "lon": ("nod2", LON.ravel(), EAST),
            "lat": ("nod2", LAT.ravel(), NORTH),
            "nlevels_nod2D": ("nod2", FLOOR.ravel() + 1),
        },
        {},
    ),
}


def family(folder, variables, grid, attrs):
    settings = three_members(folder, variables, [next(iter(variables))], attrs) | CUTOFF
    return settings | ({"grid": {"file": write_netcdf(folder / "grid.nc", grid)}} if grid else {})


@pytest.mark.parametrize("name", SURFACES)
def test_true_positions_and_land(tmp_path, name):
    analysed = next(iter(SURFACES[name][0]))
    found, warnings = observe(
        family(tmp_path, *SURFACES[name]), {"variable": analysed, "lon": [11.25, 12.5], "lat": 41.0}
    )
    assert found == pytest.approx([11.25, "masked"], abs=1e-2) and not warnings
    assert (
        read(tmp_path / "posterior/members/mem1.nc", analysed).ravel()[3] == SURFACES[name][0][analysed][1].ravel()[3]
    )


@pytest.mark.parametrize("name", COLUMNS)
def test_depths_and_the_sea_floor(tmp_path, name):
    given = {"variable": next(iter(COLUMNS[name][0])), "lon": [10, 11, 11], "lat": 41, "depth (m)": [10, 5, 10]}
    found, warnings = observe(family(tmp_path, *COLUMNS[name]), given)
    assert found[:2] == pytest.approx([60, 11]) and found[2] in ("masked", "outside") and not warnings


def test_results_have_the_positions_that_came_from_a_grid_file(tmp_path):
    observe(family(tmp_path, *SURFACES["MOM6"]), {"variable": "u", "lon": 11, "lat": 41})
    close(read(tmp_path / "posterior/mean.nc", "lon_1"), LON)


def test_mpas_ocean_layers(tmp_path):
    variables = {
        "temperature": ("nCells nVertLevels", np.where(DEEP > 0, 7.0, 0).reshape(2, -1).T),
        "layerThickness": ("nCells nVertLevels", np.full((12, 2), 10.0)),
        "lonCell": ("nCells", POINTS[0]),
        "latCell": ("nCells", POINTS[1]),
        "maxLevelCell": ("nCells", FLOOR.ravel()),
    }
    given = {"variable": "temperature", "lon": [10, 11], "lat": 41, "depth (m)": 15}
    assert observe(family(tmp_path, variables, None, {}), given)[0] == pytest.approx([7, "outside"])


def test_cam_hybrid_levels_and_a_pressure_without_units(tmp_path):
    variables = {
        "T": ("lev lat lon", np.array([LON, LON + 100])),
        "lev": ("lev", [300.0, 900], {"units": "level"}),
        "hyam": ("lev", [0.2, 0.1]),
        "hybm": ("lev", [0.1, 0.8]),
        "PS": ("lat lon", 5e4 + 0 * LON, {"units": "Pa"}),
        "lon": ("lon", LON[0], EAST),
        "lat": ("lat", LAT[:, 0], NORTH),
    }
    settings = family(tmp_path, variables, None, {})
    place = {"variable": "T", "lon": 11, "lat": 41}
    assert observe(settings, place | {"pressure (hPa)": [250, 500]})[0] == pytest.approx([11, 111])
    with pytest.raises(parenkf.InputError, match="pressure without units"):
        observe(settings, place | {"pressure": 500})


def test_clm_columns_are_not_taken_for_their_cell(tmp_path):
    variables = {
        "SNOW_DEPTH": ("column", LON.ravel()),
        "cols1d_lon": ("column", LON.ravel(), EAST),
        "cols1d_lat": ("column", LAT.ravel(), NORTH),
    }
    with pytest.raises(parenkf.InputError, match="several values along column"):
        observe(family(tmp_path, variables, None, {}), {"variable": "SNOW_DEPTH", "lon": 11, "lat": 41})


def test_wrf_forecasts_from_moist_theta(tmp_path):
    dims = "south_north west_east"
    variables = {"T": (dims, LON), "THM": (dims, LON), **on_grid(dims, "XLONG", "XLAT")}
    given = {"variable": "T", "lon": 11, "lat": 41}
    assert "THM" in observe(family(tmp_path, variables, None, {"USE_THETA_M": 1}), given)[1][0]
    # WRF 4 starts from THM whether or not that is moist, and only diagnoses T.
    assert 'rule = "increment"' in observe(family(tmp_path, variables, None, {"USE_THETA_M": 0}), given)[1][0]


@pytest.mark.parametrize("supergrid", [False, True])
def test_h_has_no_gap_at_the_edges_or_corners_of_a_cube(tmp_path, supergrid):
    lon, lat = (part.ravel() for part in cubed_sphere(np.arange(-45, 46), [-45, -43.5, -42, 10, 45]))
    given = {"variable": np.repeat(["T", "u"], len(lon)), "lon": np.tile(lon, 2), "lat": np.tile(lat, 2)}
    found, _ = observe(write_fv3(tmp_path, supergrid=supergrid), given)
    close(found, np.tile(smooth_on_the_sphere(lon, lat), 2), 0.012)  # a cell is 0.13 radians wide


def test_six_tiles_are_one_member(tmp_path):
    centres = np.linspace(-41.25, 41.25, 12)
    lon, lat = cubed_sphere(centres, centres)
    given = {"variable": "T", "lon": lon[0, -1, -1], "lat": lat[0, -1, -1], "error_sd": 1}
    observe(write_fv3(tmp_path, supergrid=True), given)
    x = smooth_on_the_sphere(lon, lat).ravel() + np.array(OFFSETS)[:, None]
    taper = oracles.gaspari_cohn(oracles.great_circle_km(given["lon"], given["lat"], lon, lat).ravel() / 3000)
    tiles = sorted(tmp_path.glob("posterior/members/mem*/*.nc"))
    close(np.reshape([read(path, "T") for path in tiles], (3, -1)), oracles.serial(x, x[:, [143]], [10], [1], taper))
    assert summary_in(tmp_path / "posterior")["members"] == 3
    with netCDF4.Dataset(tiles[-1]) as dataset:
        assert "checksum" not in dataset["T"].ncattrs()


def test_a_tile_that_is_missing_is_named(tmp_path):
    settings = write_fv3(tmp_path)
    given = {"variable": "T", "lon": 0, "lat": 0}
    with pytest.raises(parenkf.InputError, match="6 tiles"):
        observe(settings, given, grid={"file": "grid.tile1.nc"})
    (tmp_path / "mem1/fv_core.res.tile4.nc").unlink()
    with pytest.raises(parenkf.InputError, match="mem1.* has the tiles 1, 2, 3, 5, 6"):
        observe(settings, given)


@pytest.mark.parametrize(("name", "state"), [("ROMS", ["zeta"]), ("plain", ["sst"])])
def test_init_proposes_the_state_alone(tmp_path, name, state):
    plain = {
        "sst": ("j i", LON),
        "lsm": ("j i", WET * 1.0),
        "soil_class": ("j i", FLOOR),
        **on_grid("j i", "lon", "lat"),
    }
    roms = SURFACES["ROMS"][0] | SURFACES["ROMS"][1] | {"h": ("eta_rho xi_rho", LAT)}
    three_members(tmp_path, roms if name == "ROMS" else plain, state)
    (tmp_path / "a.toml").write_text(suggest_config([f"{tmp_path}/prior/*.nc"], None))
    assert load_config(tmp_path / "a.toml").ensemble.variables == state
