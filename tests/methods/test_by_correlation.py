"""Localization by correlation, against the textbook loop and the dense formulas with the same 0 or 1 as a taper."""

import numpy as np
import pytest
from scipy.linalg import sqrtm

import parenkf
from parenkf import InputError

from support import Globe, close, perturbations

CASE = Globe(members=25, count=300)
LIMIT = 2.5


def selected(x, hx, limit=LIMIT):
    """(observations, elements)."""
    correlation = np.corrcoef(hx.T, x.T)[: hx.shape[1], hx.shape[1] :]
    return np.abs(correlation) >= limit / np.sqrt(len(x))


def serial(x, hx, tapers, draws=None):
    """The EnSRF; or the EnKF, with `draws` of the observations' errors."""
    both, taper = np.hstack([x, hx]), np.hstack(tapers)
    for j, (value, sd) in enumerate(zip(CASE.values, CASE.sd, strict=True)):
        prior = both[:, x.shape[1] + j].copy()
        total = prior.var(ddof=1) + sd**2
        gain = taper[j] * ((prior - prior.mean()) @ both) / (len(x) - 1) / total
        square_root = value - prior.mean() - (prior - prior.mean()) / (1 + np.sqrt(sd**2 / total))
        both += np.outer(square_root if draws is None else value + sd * draws[j] - prior, gain)
    return both[:, : x.shape[1]]


def local(x, hx, taper, method, draws):
    members = len(x)
    posterior = x.copy()
    for i in np.flatnonzero(taper.any(0)):
        root = np.sqrt(taper[:, i]) / CASE.sd
        s = (hx - hx.mean(0)) * root
        inverse = np.linalg.inv(np.eye(members) + s @ s.T / (members - 1))
        deviations = x[:, i] - x[:, i].mean()
        gain = deviations @ inverse @ s / (members - 1)
        mean = x[:, i].mean() + gain @ (root * (CASE.values - hx.mean(0)))
        if method == "letkf":
            posterior[:, i] = mean + sqrtm(inverse).real @ deviations
        elif method == "denkf":
            posterior[:, i] = mean + deviations - s @ gain / 2
        else:
            posterior[:, i] = mean + deviations + (draws.T * np.sqrt(taper[:, i]) - s) @ gain
    return posterior


def tapers(cutoff):
    on_state, on_rows = CASE.tapers(cutoff) if cutoff else (1, 1)
    return selected(CASE.x, CASE.hx) * on_state, selected(CASE.hx, CASE.hx) * on_rows


@pytest.mark.parametrize("cutoff", [None, 6000.0])
@pytest.mark.parametrize("method", ["ensrf", "enkf"])
def test_serial_filters(method, cutoff):
    draws = perturbations(CASE.hx, CASE.values, CASE.sd) if method == "enkf" else None
    found = CASE.analyze(method, cutoff, localization={"correlation": LIMIT})
    close(found, serial(CASE.x, CASE.hx, tapers(cutoff), draws), 1e-9)


@pytest.mark.parametrize("cutoff", [None, 4000.0])
@pytest.mark.parametrize("method", ["letkf", "denkf", "batch-enkf"])
def test_local_filters(method, cutoff):
    """Without a cutoff most elements have more observations than members, and with one they have fewer."""
    draws = perturbations(CASE.hx, CASE.values, CASE.sd)
    found = CASE.analyze(method, cutoff, localization={"correlation": LIMIT})
    close(found[:, ::7], local(CASE.x[:, ::7], CASE.hx, tapers(cutoff)[0][:, ::7], method, draws), 1e-9)


@pytest.mark.parametrize("method", ["double-enkf", "rhf", "qceff", "etkf", "enoi"])
def test_a_tiny_limit_gives_the_filter_itself(method):
    case = Globe(members=12, count=20)
    close(case.analyze(method, localization={"correlation": 1e-9}), case.analyze(method), 1e-7)


def test_what_is_not_correlated_keeps_its_bits():
    is_reached = selected(CASE.x, CASE.hx, 4.3).any(0)
    found = CASE.analyze(localization={"correlation": 4.3})
    assert 0.05 < is_reached.mean() < 0.95
    np.testing.assert_array_equal((found != CASE.x).any(0), is_reached)


def test_a_parameter_beside_a_cutoff_takes_its_observations_at_once():
    rate = CASE.members["ps"].mean((1, 2)) + 0.5 * np.random.default_rng(1).standard_normal(25)
    settings = {"localization": {"correlation": LIMIT, "cutoff_km": 3000.0}}
    result = parenkf.analyze(CASE.members | {"rate": rate}, CASE.observations, coords=CASE.coords, settings=settings)
    taper = 1.0 * selected(rate[:, None], CASE.hx)
    close(result.ensemble["rate"], local(rate[:, None], CASE.hx, taper, "letkf", None)[:, 0], 1e-9)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"localization": {"correlation": 5}}, "nothing would be updated"),
        ({"localization": {"correlation": 2, "sampling_error_correction": True}}, "with localization.correlation"),
    ],
)
def test_refusals(settings, words):
    with pytest.raises(InputError, match=words):
        CASE.analyze(**settings)
