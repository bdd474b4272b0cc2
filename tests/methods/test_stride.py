"""A stride against maps that are found by the exact filter at its nodes, and interpolated by scipy."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import parenkf
from parenkf.engine.update import stride
from parenkf.geometry.curvilinear import Curvilinear
from parenkf.geometry.nodes import lattices_of
from parenkf.geometry.space import Space
from parenkf.parallel.world import World

import oracles
from support import Basin, Globe, close, read


@pytest.mark.parametrize(
    ("method", "localization"),
    [
        ("ensrf", {}),
        ("letkf", {}),
        ("batch-enkf", {}),
        ("ensrf", {"vertical_cutoff": 0.5}),
        ("denkf", {"vertical_cutoff": 0.5, "updates": {"ps": ["ps"]}}),
    ],
)
def test_the_maps_of_the_nodes_are_interpolated(method, localization, monkeypatch):
    """The exact filter gives a node's maps, when it is applied to members that are the identity in the place of u."""
    monkeypatch.setattr(stride, "KEPT_MAPS", 3000)
    globe = Globe(members=5, count=60, columns=14)
    prior = globe.members["u"]

    def analysed(u, **changes):
        found = parenkf.analyze(
            globe.members | {"u": u},
            globe.observations,
            coords=globe.coords,
            method=method,
            cutoff_km=15000,
            precomputed=globe.hx,
            settings={"localization": localization | changes},
        )
        return found.ensemble["u"]

    rows, columns = [0, 3, 6, 9, 12], [0, 3, 6, 9, 12, 13]
    exact = np.array([analysed(np.eye(5)[j][:, None, None, None] + 0 * prior) for j in range(5)])
    at_nodes = exact[..., rows, :][..., columns].transpose(3, 4, 0, 1, 2)
    maps = RegularGridInterpolator((rows, columns), at_nodes)(tuple(np.mgrid[: prior.shape[2], : prior.shape[3]]))
    close(analysed(prior, stride=3), prior.mean(0) + np.einsum("yxjmk,jkyx->mkyx", maps, prior - prior.mean(0)))


def test_on_a_mesh_a_ninth_is_exact_and_the_rest_is_near():
    generator = np.random.default_rng(0)
    lon, lat = generator.uniform(0, 20, (2, 900))
    x = generator.standard_normal((6, 1)) + 0.1 * generator.standard_normal((6, 900))
    given = {"lon": lon[0], "lat": lat[0], "value": 3.0, "error_sd": 1.0}
    taper = oracles.gaspari_cohn(oracles.great_circle_km(lon[0], lat[0], lon, lat) / 4000)
    exact = oracles.serial(x, x[:, :1], [3.0], [1.0], taper)
    found = parenkf.analyze(
        x, given, coords={"lon": lon, "lat": lat}, cutoff_km=4000, settings={"localization": {"stride": 3}}
    )
    error = np.abs(found.ensemble - exact).max(0)
    assert 100 <= (error < 1e-10).sum() < 300 and error.max() < 0.05 * np.abs(exact - x).max()


@pytest.mark.parametrize(
    ("offset", "shape", "is_staggered"),
    [((0, 0.5), (20, 30), True), ((-0.5, 0), (21, 30), True), ((0.5, 0.5), (19, 29), True), ((0, 4), (20, 30), False)],
)
def test_a_staggered_grid_takes_the_nodes_of_the_first(offset, shape, is_staggered):
    """Either way, interpolating the nodes' positions must give the columns' own."""

    def grid(offset, shape):
        j, i = np.indices(shape) + np.reshape(offset, (2, 1, 1))
        return Curvilinear(Space(spherical=False), i + 0.3 * j, 2.0 * j)

    other = grid(offset, shape)
    first, second = lattices_of([grid((0, 0), (20, 30)), other], 3, World())
    assert (second.nodes is first.nodes) == is_staggered
    inner = np.arange(other.size).reshape(shape)[1:-1, 1:-1].ravel()
    node, weight = second.stencil(inner)
    for at_nodes, own in zip(second.nodes.grid.coordinates(second.nodes.column), other.coordinates(inner), strict=True):
        close((at_nodes[node] * weight).sum(1), own)


def test_levels_that_differ_between_columns_take_the_maps_of_their_own_depth(tmp_path):
    def increment(**changes):
        localization = {"vertical_cutoff": 120.0, "vertical_coordinate": "height", "cutoff_km": 2500.0} | changes
        changes = {"grid": {"thickness": "h"}, "filter": {"method": "letkf"}, "localization": localization}
        parenkf.analyze_files(Basin(count=30).write(tmp_path, **changes), overwrite=True)
        return read(tmp_path / "posterior/increment.nc", "t")

    exact = increment()
    assert np.nanstd(increment(stride=2) - exact) < 0.1 * np.nanstd(exact)
    assert np.nanstd(increment(vertical_cutoff=1e4) - exact) > 0.5 * np.nanstd(exact)
