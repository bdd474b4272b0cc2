"""A stride against maps that are found by the exact filter at its nodes, and interpolated by scipy."""

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

import parenkf
from parenkf.engine.update import stride

import oracles
from support import Globe, close


@pytest.mark.parametrize("method", ["ensrf", "letkf", "batch-enkf"])
def test_the_maps_of_the_nodes_are_interpolated(method, monkeypatch):
    monkeypatch.setattr(stride, "KEPT_MAPS", 30_000)
    globe = Globe(members=5, count=60, columns=14)
    lon, lat = globe.coords["lon"], globe.coords["lat"]
    probed = globe.members | {"identity": np.eye(5)[:, :, None, None] + np.zeros((len(lat), len(lon)))}
    found = parenkf.analyze(
        probed,
        globe.observations,
        coords={"lon": lon, "lat": lat},
        method=method,
        cutoff_km=15000,
        precomputed=globe.hx,
    )
    rows, columns = [0, 3, 6, 9, 12], [0, 3, 6, 9, 12, 13]
    at_nodes = found.ensemble["identity"][..., rows, :][..., columns].transpose(2, 3, 0, 1)
    maps = RegularGridInterpolator((rows, columns), at_nodes)(tuple(np.mgrid[: len(lat), : len(lon)]))
    prior = globe.members["u"]
    expected = prior.mean(0) + np.einsum("yxmj,jkyx->mkyx", maps, prior - prior.mean(0))
    close(globe.result(method, 15000, localization={"stride": 3}).ensemble["u"], expected)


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


def test_a_stride_is_refused_where_a_column_has_no_one_update(globe):
    with pytest.raises(parenkf.InputError, match="localization.stride"):
        globe.analyze("letkf", 4000, localization={"stride": 2, "vertical_cutoff": 0.5})
