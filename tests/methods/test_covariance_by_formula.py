"""`[covariance]` against the dense Kalman formulas."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.engine.update.formula import vertical_modes
from parenkf.geometry.bumps import Bumps, bump_centres, patterns_of, separation
from parenkf.geometry.space import SPHERE, Space

from oracles import gaspari_cohn, great_circle_km
from support import Globe, close


def bumps_over(space, xyz, length, cutoff=np.inf, is_line=False):
    centres = bump_centres(space, lambda change: np.array([change(xyz).min(0), change(xyz).max(0)]), length, is_line)
    return Bumps(space, length, centres, patterns_of(space, centres, separation(length, cutoff, False), 10**4))


@pytest.mark.parametrize(
    ("lon", "lat", "km"), [((0, 360), (-90, 90), 5000), ((170, 190), (-5, 9), 400), ((0, 360), (80, 90), 700)]
)
def test_the_bumps_give_the_correlation_on_the_sphere(lon, lat, km):
    x, y = (np.random.default_rng(k).uniform(*ends, 400) for k, ends in enumerate((lon, lat)))
    xyz = SPHERE.embed(x, y)
    distance = great_circle_km(x[:, None], y[:, None], x, y)
    patterns = bumps_over(SPHERE, xyz, SPHERE.length(km)).at(xyz)
    close(patterns @ patterns.T, gaspari_cohn(distance / km), 0.07)
    shared = bumps_over(SPHERE, xyz, SPHERE.length(km), SPHERE.length(km)).at(xyz)
    close(gaspari_cohn(distance / km) * (shared @ shared.T - patterns @ patterns.T), 0, 0.01)
    assert shared.shape[1] < 55 < patterns.shape[1]


@pytest.mark.parametrize("period", [(0, 0), (30, 0), (30, 20)])
@pytest.mark.parametrize("is_line", [False, True])
def test_and_on_a_line_or_plane(period, is_line):
    x, y = np.random.default_rng(0).uniform(0, [[30], [0 if is_line else 20]], (2, 300))
    gaps = [np.abs(own[:, None] - own) for own in (x, y)]
    distance = np.hypot(*(np.minimum(gap, size - gap) if size else gap for gap, size in zip(gaps, period, strict=True)))
    space = Space(False, period)
    patterns = bumps_over(space, space.embed(x, y), 6.0, is_line=is_line).at(space.embed(x, y))
    close(patterns @ patterns.T, gaspari_cohn(distance / 6), 0.07)


def test_vertical_modes():
    levels = np.geomspace(5, 3000, 40)
    modes = vertical_modes(levels, 800.0)
    close(modes @ modes.T, gaspari_cohn(np.abs(levels[:, None] - levels) / 800), 0.1)
    assert modes.shape[1] < 15


def formula(globe, sd, km, vertical_length=np.inf):
    lon, lat, level = globe.coords.values()
    z, y, x = (part.ravel() for part in np.meshgrid(np.append(level, 9), lat, lon, indexing="ij"))
    size = np.where(z == 9, sd["ps"], sd["u"])
    across = gaspari_cohn(great_circle_km(x[:, None], y[:, None], x, y) / km)
    up = gaspari_cohn(np.abs(z[:, None] - z) / vertical_length) * ((z[:, None] == 9) == (z == 9))
    return np.outer(size, size) * across * up


def increment(globe, covariance, taper=1.0):
    h = globe.interpolate(np.eye(len(covariance))).T
    on_state, on_rows = taper if isinstance(taper, list) else (1.0, 1.0)
    among = on_rows * (h @ covariance @ h.T) + np.diag(globe.sd**2)
    return (on_state * (h @ covariance)).T @ np.linalg.solve(among, globe.values - globe.hx.mean(0))


@pytest.mark.parametrize(
    ("method", "members", "vertical_length"),
    [("ensrf", 11, None), ("etkf", 11, 0.8), ("batch-enkf", 11, None), ("denkf", 1, None), ("ensrf", 1, 0.8)],
)
def test_the_mean_is_that_of_the_dense_formulas(method, members, vertical_length):
    globe = Globe(members=members)
    sd = {"u": 1.5, "ps": 0.7}
    covariance = formula(globe, sd, 12000, vertical_length or np.inf) + (np.cov(globe.x.T) if members > 1 else 0)
    settings = {"sd": sd, "length_km": 12000, "vertical_length": vertical_length}
    found = globe.analyze(method, covariance=settings).mean(0) - globe.x.mean(0)
    expected = increment(globe, covariance)
    assert (found - expected).std() < 0.12 * expected.std()


def test_one_state_with_shared_patterns_is_localized_optimal_interpolation():
    globe = Globe(members=1, count=30, columns=48)
    sd = {"u": 1.5, "ps": 0.7}
    found = globe.analyze(None, 5000, covariance={"sd": sd, "length_km": {"u": 5000, "ps": 5000}})[0] - globe.x[0]
    expected = increment(globe, formula(globe, sd, 5000), globe.tapers(5000))
    assert (found - expected).std() < 0.12 * expected.std()


@pytest.mark.parametrize(
    "more",
    [
        {"filter": {"method": "letkf"}},
        {"filter": {"priors": "recomputed"}},
        {"filter": {"method": "denkf"}, "localization": {"stride": 2}},
        {"inflation": {"adaptive": True, "initial": 1.2}},
    ],
)
def test_a_tiny_formula_changes_nothing(globe, more):
    tiny = {"sd": {"ps": 1e-8}, "length_km": 6000}
    close(globe.analyze(None, 4000, covariance=tiny, **more), globe.analyze(None, 4000, **more), 1e-6)


def test_an_operator_sees_the_formula_about_the_mean():
    coords = {"x": np.arange(20.0)}
    settings = {"covariance": {"sd": {"h": 0.01}, "length": 8}}
    given = {"variable": "square", "x": 10, "value": 9.06, "error_sd": 0.06}
    operators = {"square": lambda at: at("h") ** 2}
    result = parenkf.analyze({"h": np.full((1, 20), 3.0)}, given, coords=coords, settings=settings, operators=operators)
    close(result.ensemble["h"][0], 3 + 0.005 * gaspari_cohn(np.abs(coords["x"] - 10) / 8), 3e-4)


@pytest.mark.parametrize(
    ("covariance", "more", "cause"),
    [
        ({"sd": {"u": 1}}, {}, "needs a covariance.length_km"),
        ({"sd": {"u": 1}, "length": 3}, {}, "on the sphere"),
        ({"sd": {"uu": 1}, "length_km": 3000}, {}, "not in ensemble.variables"),
        ({"sd": {"u": 1}, "length_km": {"u": 3000, "ps": 9}}, {}, "has no covariance.sd"),
        ({"sd": {"u": 1}, "length_km": 0.3}, {}, "bumps"),
        ({"sd": {"u": 1}, "length_km": 500}, {}, "static states"),
        (
            {"sd": {"u": 1}, "length_km": 9000},
            {"filter": {"method": "rhf"}},
            r"\[covariance\] cannot be used with .*rhf",
        ),
    ],
)
def test_what_is_refused(globe, covariance, more, cause):
    with pytest.raises(InputError, match=cause):
        globe.analyze(covariance=covariance, **more)
