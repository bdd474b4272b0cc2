"""The blocked serial filters against the textbook loop."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parenkf
from parenkf.engine.update import filters

import oracles
from support import Globe, close, perturbations


@pytest.mark.parametrize("cutoff", [800.0, 5000.0, 15000.0, 30000.0])
def test_square_root_filter(globe, cutoff):
    close(
        globe.analyze("ensrf", cutoff), oracles.serial(globe.x, globe.hx, globe.values, globe.sd, *globe.tapers(cutoff))
    )


@pytest.mark.parametrize("surface", [None, 1.0])
def test_vertical_localization(globe, surface):
    tapers = globe.tapers(5000, 0.5, surface or np.nan)
    found = globe.analyze("ensrf", 5000, localization={"vertical_cutoff": 0.5, "surface_level": surface})
    close(found, oracles.serial(globe.x, globe.hx, globe.values, globe.sd, *tapers))


@pytest.mark.parametrize("cutoff", [None, 6000.0])
@pytest.mark.parametrize(("method", "groups"), [("enkf", 1), ("double-enkf", 2), ("double-enkf", 5)])
def test_perturbed_observations(globe, method, groups, cutoff):
    draws = perturbations(globe.hx, globe.values, globe.sd)
    tapers = globe.tapers(cutoff or np.inf)
    expected = oracles.serial(globe.x, globe.hx, globe.values, globe.sd, *tapers, draws, groups=groups)
    close(globe.analyze(method, cutoff, filter={"groups": max(groups, 2)}), expected)


@pytest.mark.parametrize("method", ["ensrf", "enkf"])
def test_recomputed_priors(globe, method):
    h = globe.interpolate(np.eye(globe.x.shape[1])).T
    draws = perturbations(globe.hx, globe.values, globe.sd) if method == "enkf" else None
    expected = oracles.serial(globe.x, globe.hx, globe.values, globe.sd, *globe.tapers(5000), draws, recompute=h)
    close(globe.analyze(method, 5000, filter={"priors": "recomputed"}), expected)
    assert np.abs(globe.analyze(method, 5000) - expected).max() > 1e-3


def test_cutoffs_and_variables_by_type(globe):
    surface = globe.observations["variable"] == "ps"
    on_state, on_rows = globe.tapers(np.where(surface, 3000, 7000))
    on_state[surface, : globe.members["u"][0].size] = 0
    on_rows[np.ix_(surface, ~surface)] = 0
    found = globe.analyze("ensrf", 7000, localization={"cutoffs": {"ps": 3000.0}, "updates": {"ps": ["ps"]}})
    close(found, oracles.serial(globe.x, globe.hx, globe.values, globe.sd, on_state, on_rows))


def test_single_precision(globe):
    found = globe.analyze("ensrf", 5000, filter={"precision": "float32"})
    exact = globe.analyze("ensrf", 5000)
    assert 1e-9 < np.abs(found - exact).max() < 2e-5


def test_thousands_of_observations_in_random_order():
    globe = Globe(members=6, count=1500)
    order = np.random.default_rng(0).permutation(1500)
    globe.observations = {name: column[order] for name, column in globe.observations.items()}
    expected = oracles.serial(globe.x, globe.hx, globe.values[order], globe.sd[order], *globe.tapers(7000))
    close(globe.analyze("ensrf", 7000), expected)


@given(st.integers(2, 40), st.integers(2, 500), st.integers(1, 140), st.floats(0.3, 600), st.booleans())
def test_any_shape_on_a_ring(members, size, count, cutoff, perturbed):
    generator = np.random.default_rng([members, size, count])
    x = generator.standard_normal((members, size))
    at = generator.integers(0, size, count)
    values = generator.standard_normal(count)
    sd = generator.uniform(0.5, 2, count)
    taper = oracles.gaspari_cohn(np.abs((at[:, None] - np.arange(size) + size / 2) % size - size / 2) / cutoff)
    found = parenkf.analyze(
        x,
        {"x": at, "value": values, "error_sd": sd},
        coords={"x": np.arange(size)},
        method="enkf" if perturbed else "ensrf",
        cutoff=cutoff,
        settings={"grid": {"period": size}},
    )
    draws = perturbations(x[:, at], values, sd) if perturbed else None
    close(found.ensemble, oracles.serial(x, x[:, at], values, sd, taper, taper[:, at], draws))


@pytest.mark.parametrize("precision", ["float64", "float32"])
@pytest.mark.parametrize(("method", "members"), [("ensrf", 2), ("ensrf", 7), ("enkf", 20), ("double-enkf", 8)])
def test_deep_columns_are_updated_by_their_maps(method, members, precision, monkeypatch):
    generator = np.random.default_rng(members)
    x = generator.standard_normal((members, 70, 45))
    at = generator.integers(0, 30, 140)
    x[:, 30:, ::3] = np.nan
    x[1, 5, 7] = np.nan
    values = generator.standard_normal(140)
    sd = generator.uniform(0.5, 2, 140)
    taper = oracles.gaspari_cohn(np.abs(at[:, None] - np.arange(45)) / 6)
    monkeypatch.setattr(filters, "update_tiles", None)
    found = parenkf.analyze(
        x,
        {"x": at, "level": 0, "value": values, "error_sd": sd},
        coords={"x": np.arange(45), "level": np.arange(70)},
        cutoff=6,
        settings={"filter": {"method": method, "precision": precision}},
    ).ensemble
    draws = None if method == "ensrf" else perturbations(x[:, 0, at].astype(precision).astype(float), values, sd)
    groups = 1 + (method == "double-enkf")
    flat = x.reshape(members, -1)
    expected = oracles.serial(flat, x[:, 0, at], values, sd, np.tile(taper, 70), taper[:, at], draws, groups=groups)
    expected = np.where(np.isnan(expected), flat, expected)
    close(found.reshape(members, -1), expected, 1e-10 if precision == "float64" else 2e-5)
