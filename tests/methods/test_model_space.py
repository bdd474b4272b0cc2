"""`localization.vertical_modes` against the Kalman formulas for each column."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.kernels.local.model_space import square_root_gain_by_poles
from parenkf.methods.model_space import half_gain, square_root_gain

from oracles import gaspari_cohn
from support import STILL, Globe, close, merged, run, write_csv

CUTOFF = 7000


def in_model_space(modes=2, **more):
    return {"vertical_cutoff": 0.9, "vertical_modes": modes, "surface_level": 0.9} | more


def by_the_formulas(globe, method, modes, most=None):
    level = globe.coords["level"]
    values, vectors = np.linalg.eigh(gaspari_cohn(np.abs(level[:, None] - level) / 0.9))
    root = vectors[:, -modes:] * np.sqrt(values[-modes:])
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    x, hx = globe.x, globe.hx
    columns = x.shape[1] // 4
    root = np.repeat(root[[0, 1, 2, 2]], columns, axis=0)
    covariance = np.cov(x.T) * (root @ root.T)
    hp = globe.interpolate(covariance).T
    hph = globe.interpolate(hp)
    posterior = x.copy()
    for column, taper in enumerate(globe.tapers(CUTOFF)[0].T[:columns]):
        taper[np.argsort(-taper, kind="stable")[most or len(taper) :]] = 0
        own = np.flatnonzero(taper > 0)
        scale = np.sqrt(taper[own]) / globe.sd[own]
        values, vectors = np.linalg.eigh(scale[:, None] * hph[np.ix_(own, own)] * scale + np.eye(len(own)))
        turned = vectors.T @ (scale[:, None] * hp[own, column::columns])
        divisors = values, 2 * values if method == "denkf" else values + np.sqrt(values)
        gain, reduced = (scale[:, None] * (vectors / divisor) @ turned for divisor in divisors)
        posterior[:, column::columns] += (globe.values - hx.mean(0))[own] @ gain - (hx - hx.mean(0))[:, own] @ reduced
    return posterior


@pytest.mark.parametrize("method", ["letkf", "denkf"])
@pytest.mark.parametrize(("count", "stations", "most"), [(30, None, None), (200, None, 40), (200, 20, None)])
def test_each_way_to_solve(method, count, stations, most):
    globe = Globe(members=7, count=count, columns=12)
    for name in ("lon", "lat") if stations else ():
        globe.observations[name] = np.repeat(globe.observations[name][:: count // stations], count // stations)
    found = globe.analyze(method, CUTOFF, localization=in_model_space(max_observations=most))
    close(found, by_the_formulas(globe, method, 2, most), 1e-8)


@pytest.mark.parametrize("method", ["letkf", "denkf"])
@pytest.mark.parametrize(
    "more",
    [
        {"localization": {"stride": 2}},
        {"inflation": {"prior": {"u": 1.2}, "rtps": 0.8}},
        {"inflation": {"adaptive": True, "initial": 1.3}},
        {"localization": {"updates": {"ps": ["ps"]}}},
    ],
)
def test_one_mode_is_no_vertical_localization(globe, method, more):
    found = globe.analyze(method, CUTOFF, **merged({"localization": in_model_space(1, vertical_cutoff=5)}, **more))
    close(found, globe.analyze(method, CUTOFF, **more), 1e-8)


def test_a_stride_single_precision_and_a_share_of_the_variance():
    globe = Globe(columns=48)
    exact = globe.analyze("denkf", 12000, localization=in_model_space())
    close(globe.analyze("denkf", 12000, localization=in_model_space(0.8)), exact, 0)
    close(globe.analyze("denkf", 12000, localization=in_model_space(), filter={"precision": "float32"}), exact, 1e-3)
    strided = globe.analyze("denkf", 12000, localization=in_model_space(stride=2))
    assert 0 < (strided - exact).std() < 0.15 * (exact - globe.x).std()


def test_an_operator_is_linearized(globe):
    is_u = globe.observations["variable"] == "u"
    plain = globe.analyze("letkf", CUTOFF, localization=in_model_space(), inflation={"prior": 1.1})
    globe.observations["variable"] = np.where(is_u, "mine", "ps")
    more = {"operators": {"mine": lambda at: at("u")}}
    close(globe.analyze("letkf", CUTOFF, more, localization=in_model_space(), inflation={"prior": 1.1}), plain, 1e-8)
    with pytest.raises(InputError, match=r"at\.state"):
        whole = {"operators": {"mine": lambda at: at("u") + at.state["u"].mean()}}
        globe.analyze("letkf", CUTOFF, whole, localization=in_model_space())


def test_files_a_cycle_and_check(tmp_path, globe):
    settings = {
        "filter": {"method": "denkf"},
        "localization": in_model_space(cutoff_km=CUTOFF),
        "inflation": {"prior": 1.1},
    }
    expected = globe.analyze(**settings)
    config = globe.write(tmp_path, ensemble={"memory_mb": 0.02}, **settings)
    parenkf.analyze_files(config)
    close(globe.stored(tmp_path / "posterior"), expected, 0)
    assert "Vertical modes: 2, which keep 8" in run("check", config)
    write_csv(tmp_path / "obs.csv", globe.observations | {"time": 1})
    files = {"ensemble": {"files": "prior/*.nc", "variables": ["u", "ps"]}, "observations": {"files": "obs.csv"}}
    parenkf.cycle({"folder": tmp_path, **files, **STILL, **settings}, overwrite=True)
    close(globe.stored(tmp_path / "posterior"), expected)


@pytest.mark.parametrize(
    ("method", "localization", "cause"),
    [
        ("ensrf", in_model_space(), "'letkf' or 'denkf'"),
        ("letkf", in_model_space(2.5), "whole number"),
        ("letkf", in_model_space(vertical_cutoff=None, surface_level=None), "needs localization.vertical_cutoff"),
        ("letkf", in_model_space(vertical_cutoff=0.1), "leave some"),
        ("letkf", in_model_space(surface_level=None), "surface_level"),
    ],
)
def test_what_is_refused(globe, method, localization, cause):
    with pytest.raises(InputError, match=cause):
        globe.analyze(method, CUTOFF, localization=localization)


def test_precomputed_values_are_refused(globe):
    with pytest.raises(InputError, match="precomputed"):
        globe.analyze("letkf", CUTOFF, {"precomputed": globe.hx}, localization=in_model_space())


@pytest.mark.parametrize(("size", "largest"), [(1, 3.0), (2, 1e-6), (90, 1.0), (90, 300.0)])
def test_the_poles_give_what_the_eigenvectors_do(size, largest):
    root, columns = np.random.default_rng(0).standard_normal((2, size, 8))
    matrix = np.eye(size) + largest * root @ root.T
    close(square_root_gain_by_poles(np.tril(matrix), columns), square_root_gain(matrix, columns))
    close(half_gain(np.tril(matrix), columns), np.linalg.solve(matrix, columns[:, -1:] - columns[:, :-1] / 2))
