"""Parameters of the whole model, nearly perfect observations, and observations with no spread."""

import numpy as np
import pytest

import parenkf
from parenkf.errors import InputError
from parenkf.methods.registry import METHODS

from support import close


def kalman_mean(x, hx, value, sd):
    """By least squares on the stacked system, which does not square its condition."""
    members = len(x)
    s = np.vstack([(hx - hx.mean(0)).T / sd[:, None], np.sqrt(members - 1) * np.eye(members)])
    weights = np.linalg.lstsq(s, np.append((value - hx.mean(0)) / sd, np.zeros(members)), rcond=None)[0]
    return x.mean(0) + weights @ (x - x.mean(0))


@pytest.mark.parametrize("method", ["ensrf", "enkf", "rhf", "double-enkf", "letkf"])
def test_a_parameter_takes_all_observations_at_once(method):
    generator = np.random.default_rng(0)
    forcing = generator.normal(size=20)
    field = 0.5 * forcing[:, None] + generator.normal(size=(20, 600))
    value, sd = generator.normal(0.5, 1, 300), np.full(300, 0.7)
    observations = {"variable": "field", "x": np.arange(0, 600, 2), "value": value, "error_sd": sd}
    ensemble = {"field": field, "forcing": forcing}
    found = parenkf.analyze(ensemble, observations, coords={"x": np.arange(600)}, cutoff=5, method=method)
    hx = field[:, ::2]
    cross = np.cov(forcing, hx.T)[0, 1:]
    variance = forcing.var(ddof=1) - cross @ np.linalg.solve(np.cov(hx.T) + np.diag(sd**2), cross)
    close(found.ensemble["forcing"].mean(), kalman_mean(forcing, hx, value, sd))
    close(found.ensemble["forcing"].var(ddof=1), variance)


def precise_case(ratio, method, **settings):
    generator = np.random.default_rng(1)
    x = generator.normal(size=(8, 30))
    seen = np.arange(0, 24, 2)
    value, sd = generator.normal(size=12), np.where(seen < 6, 1 / ratio, 1.0)
    settings = {"localization": {"taper": "boxcar"}, **settings}
    observations = {"x": seen, "value": value, "error_sd": sd}
    found = parenkf.analyze(x, observations, coords={"x": np.arange(30)}, cutoff=99, method=method, settings=settings)
    return found.ensemble.mean(0), kalman_mean(x, x[:, seen], value, sd)


@pytest.mark.parametrize("method", ["letkf", "denkf", "batch-enkf", "enoi"])
@pytest.mark.parametrize("ratio", [1e4, 1e6, 1e9])
def test_a_local_filter_gives_the_kalman_mean_for_tiny_errors(method, ratio):
    close(*precise_case(ratio, method), 1e-5)


@pytest.mark.parametrize(("precision", "ratio"), [("float64", 1e14), ("float32", 1e8)])
def test_errors_that_the_rows_cannot_resolve_are_refused(precision, ratio):
    with pytest.raises(InputError, match="error_sd of 3 observations"):
        precise_case(ratio, "denkf", filter={"precision": precision})


@pytest.mark.parametrize("method", list(METHODS))
def test_an_observation_with_no_spread_changes_nothing(method):
    x = np.random.default_rng(0).normal(size=(6, 5))
    x[:, 2] = 1.0
    cutoff = 3 if METHODS[method].local else None
    observations = {"x": 2, "value": 4, "error_sd": 1}
    settings = {"output": {"influence": True}}
    found = parenkf.analyze(
        x, observations, coords={"x": np.arange(5)}, cutoff=cutoff, method=method, settings=settings
    )
    close(found.ensemble, x)
    close(found.observations["dfs"], 0)
