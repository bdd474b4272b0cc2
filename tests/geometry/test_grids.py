"""Each kind of grid, found from its file: interpolation gives back a linear field and never reads land."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull, Delaunay

import parenkf
from parenkf.state.projections import rotated_pole

import oracles
from support import EAST, NORTH, analyze_in, close, read, statuses, write_netcdf

RANDOM = np.random.default_rng(0).random((2, 400))


def members(field):
    return np.stack([field - 1, field + 1])


def linear(x, y):
    return 3 + 0.5 * x - 0.2 * y


def seen(folder, variables, x, y, **changes):
    result = analyze_in(
        folder, variables, {"variable": "h", "lon": x, "lat": y, "value": 0, "error_sd": 1e3}, **changes
    )
    return read(result / "observations.nc", "prior_mean"), statuses(result)


def regional_grids():
    lon, lat = np.linspace(0, 1, 12) ** 1.3 * 40 - 20, np.linspace(60, 20, 9)
    x, y = np.meshgrid(lon, lat)
    bent = x + 2 * np.sin(y / 9), y + 0.1 * x
    points = np.random.default_rng(1).uniform(-0.4, 0.4, (2, x.size)) + [x.ravel(), y.ravel()]
    topology = {"cf_role": "mesh_topology", "node_coordinates": "node_x node_y", "face_node_connectivity": "faces"}
    rotated = {"grid_north_pole_longitude": 180.0, "grid_north_pole_latitude": 50.0}
    return {
        "uneven, transposed, with a singleton": {
            "lon": ("lon", lon, EAST),
            "lat": ("lat", lat, NORTH),
            "h": ("member lon time lat", members(linear(x, y).T[:, None])),
        },
        "plain names": {"longitude": ("i", lon), "latitude": ("j", lat), "h": ("member j i", members(linear(x, y)))},
        "plane": {"x": ("x", lon), "y": ("y", lat), "h": ("member y x", members(linear(x, y)))},
        "curvilinear": {
            "nav_lon": ("j i", bent[0], EAST),
            "nav_lat": ("j i", bent[1], NORTH),
            "h": ("member j i", members(linear(*bent))),
        },
        "rotated pole": {
            "rlon": ("rlon", lon, {"standard_name": "grid_longitude"}),
            "rlat": ("rlat", lat - 40, {"standard_name": "grid_latitude"}),
            "pole": ("", 0, rotated),
            "h": (
                "member rlat rlon",
                members(linear(*rotated_pole(180, 50).to_degrees(x, y - 40))),
                {"grid_mapping": "pole"},
            ),
        },
        "staggered": {
            "XLONG": ("j i", x[:, 1:] - 1, EAST),
            "XLAT": ("j i", y[:, 1:], NORTH),
            "XLONG_U": ("j i_stag", x, EAST),
            "XLAT_U": ("j i_stag", y, NORTH),
            "t": ("member j i", members(0 * x[:, 1:])),
            "h": ("member j i_stag", members(linear(x, y))),
        },
        "scattered": {
            "lon": ("ncol", points[0], EAST),
            "lat": ("ncol", points[1], NORTH),
            "h": ("member ncol", members(linear(*points))),
        },
        "UGRID": {
            "mesh": ("", 0, topology),
            "node_x": ("node", points[0], EAST),
            "node_y": ("node", points[1], NORTH),
            "faces": ("face three", Delaunay(points.T).simplices + 1, {"start_index": 1}),
            "h": ("member node", members(linear(*points))),
        },
    }


@pytest.mark.parametrize("name", regional_grids())
def test_a_linear_field_inside_and_nothing_outside(tmp_path, name):
    x, y = np.append(RANDOM[0] * 24 - 12, [45, 0]), np.append(RANDOM[1] * 24 + 28, [40, 5])
    values, fates = seen(tmp_path, regional_grids()[name], x, y)
    close(values[:-2], linear(x, y)[:-2], 1e-9)
    assert fates[-2:] == ["outside"] * 2


@pytest.mark.parametrize("name", regional_grids())
def test_land_is_never_read_or_changed(tmp_path, name):
    variables = regional_grids()[name]
    h = variables["h"][1]
    land = np.abs(h.mean(0) - linear(0, 40)) < 1.5
    h[:, land] = np.nan
    x, y = RANDOM[0] * 24 - 12, RANDOM[1] * 24 + 28
    values, fates = seen(tmp_path, variables, x, y)
    wet = np.array(fates) == "assimilated"
    assert set(fates) == {"assimilated", "masked"}
    close(values[wet], linear(x, y)[wet], 1e-9)
    assert np.array_equal(np.isnan(read(tmp_path / "posterior" / "members" / "prior.nc", "h")), np.isnan(h))


@pytest.mark.parametrize("turns", range(4))
def test_cells_that_meet_in_a_point_are_triangles(tmp_path, turns):
    radius, angle = np.meshgrid(np.linspace(0, 12, 5), np.linspace(0.1, 2.3, 7))
    lon, lat = np.rot90(0.3 + radius * np.cos(angle), turns), np.rot90(20.7 + radius * np.sin(angle), turns)
    variables = {"lon": ("j i", lon, EAST), "lat": ("j i", lat, NORTH), "h": ("member j i", members(linear(lon, lat)))}
    distance, bearing = np.random.default_rng(0).uniform([0.01, -0.6], [5, 3], (4000, 2)).T
    x, y = 0.3 + distance * np.cos(bearing), 20.7 + distance * np.sin(bearing)
    values, fates = seen(tmp_path, variables, x, y)
    inside = (bearing > 0.1) & (bearing < 2.3)
    assert fates == np.where(inside, "assimilated", "outside").tolist()
    close(values[inside], linear(x, y)[inside], 1e-9)


def test_a_rotated_pole_lies_where_cf_says():
    close(
        rotated_pole(-162.0, 39.25).to_degrees(np.array([0.0, 0.0]), np.array([0.0, 90.0])),
        [[18, -162], [50.75, 39.25]],
    )


def smooth(lon, lat):
    return np.cos(np.radians(lat)) * np.cos(np.radians(lon - 30)) + np.sin(np.radians(lat))


EVERYWHERE = np.append(RANDOM[0] * 540 - 180, [0, 360, 12, 359.99]), np.append(RANDOM[1] * 180 - 90, [90, -90, 89.9, 0])


def test_a_gaussian_grid_has_no_outside(tmp_path):
    lon, lat = np.arange(-180, 180, 3.0), np.degrees(np.arcsin(np.polynomial.legendre.leggauss(60)[0]))
    variables = {
        "lon": ("lon", lon, EAST),
        "lat": ("lat", lat, NORTH),
        "h": ("member lat lon", members(smooth(lon, lat[:, None]))),
    }
    close(seen(tmp_path, variables, *EVERYWHERE)[0], smooth(*EVERYWHERE), 2e-3)


def test_mpas_with_its_mesh_in_radians_in_another_file(tmp_path):
    k = np.arange(3000) + 0.5
    lon, lat = k * np.pi * (3 - 5**0.5) % (2 * np.pi), np.arcsin(1 - 2 * k / 3000)
    triangles = ConvexHull(
        np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    ).simplices
    mesh = {"lonCell": ("nCells", lon), "latCell": ("nCells", lat), "cellsOnVertex": ("nVertices three", triangles + 1)}
    write_netcdf(tmp_path / "mesh.nc", mesh)
    variables = {"h": ("member nCells", members(smooth(np.degrees(lon), np.degrees(lat))))}
    close(seen(tmp_path, variables, *EVERYWHERE, grid={"file": "mesh.nc"})[0], smooth(*EVERYWHERE), 6e-3)


@pytest.mark.parametrize("halo", [False, True])
def test_a_tripolar_fold(tmp_path, halo):
    """Confocal ellipses around the pole, whose last row runs out and back beside the line between two foci."""
    angle, width = np.meshgrid((np.arange(72) + 0.5) * np.pi / 36, (np.arange(20)[::-1] + 0.5) * 0.08)
    place = 20 * np.cosh(width + 1j * angle)
    if halo:
        place = np.vstack([place, place[-1, ::-1]])
        place = np.hstack([place[:, -1:], place, place[:, :1]])
    lon, lat = np.degrees(np.angle(place)), 90 - np.abs(place)
    variables = {
        "nav_lon": ("y x", lon, EAST),
        "nav_lat": ("y x", lat, NORTH),
        "h": ("member y x", members(smooth(lon, lat))),
    }
    x, y = np.append(RANDOM[0] * 360, [0, 180, 0]), np.append(RANDOM[1] * 35 + 55, [80, 75, 60])
    close(seen(tmp_path, variables, x, y, localization={"cutoff_km": 900})[0], smooth(x, y), 3e-3)
    if halo:
        posterior = read(tmp_path / "posterior" / "mean.nc", "h")
        close(posterior[:, 0], posterior[:, -2], 1e-14)


def test_a_doubly_periodic_plane():
    prior = np.random.default_rng(0).standard_normal((5, 10, 10))
    axis = np.arange(10.0)
    found = parenkf.analyze(
        prior,
        {"x": 9.5, "y": 0, "value": 2, "error_sd": 1},
        coords={"x": axis, "y": axis},
        cutoff=4,
        settings={"grid": {"period": [10, 10]}},
    )
    taper = oracles.gaspari_cohn(np.hypot(np.minimum(axis + 0.5, 9.5 - axis), np.minimum(axis, 10 - axis)[:, None]) / 4)
    expected = oracles.serial(prior.reshape(5, -1), prior[:, 0, [0, 9]].mean(1, keepdims=True), [2], [1], taper.ravel())
    close(found.ensemble.reshape(5, -1), expected)


def test_a_cutoff_without_coordinates_is_an_error(tmp_path):
    with pytest.raises(parenkf.InputError, match="no coordinates.*grid.lon"):
        seen(tmp_path, {"h": ("member a b", members(np.zeros((3, 4))))}, 0, 0, localization={"cutoff_km": 100})


def test_small_coordinates_without_units_are_not_guessed(tmp_path):
    variables = {"lon": ("i", [0.0, 1]), "lat": ("j", [0.0, 1]), "h": ("member j i", members(np.array([[0, 1.0]] * 2)))}
    with pytest.raises(parenkf.InputError, match="grid.radians"):
        seen(tmp_path, variables, 0.5, 0.5)
    close(seen(tmp_path, variables, 0.5, 0.5, grid={"radians": True})[0], np.radians(0.5))
