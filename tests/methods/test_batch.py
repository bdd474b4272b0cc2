"""The methods that recombine members, against the dense formulas."""

import numpy as np
import pytest

import parenkf

import oracles
from support import Globe, close, perturbations


@pytest.mark.parametrize("count", [1, 4, 150])
@pytest.mark.parametrize("method", ["ensrf", "etkf", "letkf", "enkf", "batch-enkf", "enoi"])
def test_without_localization_each_is_the_kalman_filter(method, count):
    globe = Globe(count=count, columns=8)
    found = globe.analyze(method)
    mean, covariance = oracles.kalman(globe.x, globe.hx, globe.values, np.diag(globe.sd**2))
    if method != "enkf" or count == 1:  # the serial EnKF's later gains come from perturbed members
        close(found.mean(0), mean)
    if method in ("ensrf", "etkf", "letkf"):
        close(np.cov(found.T), covariance)
    if method == "enkf":
        close(
            found,
            oracles.serial(
                globe.x, globe.hx, globe.values, globe.sd, perturbations=perturbations(globe.hx, globe.values, globe.sd)
            ),
        )


def test_the_global_square_root_is_the_symmetric_one(globe):
    close(globe.analyze("etkf"), oracles.letkf(globe.x, globe.hx, globe.values, globe.sd, 1.0))


@pytest.mark.parametrize(("members", "vertical", "accuracy"), [(2, None, 1), (11, 0.5, 1), (37, None, 1e-2)])
def test_letkf(members, vertical, accuracy):
    globe = Globe(members, columns=10)
    globe.sd *= accuracy
    expected = oracles.letkf(globe.x, globe.hx, globe.values, globe.sd, globe.tapers(6000, vertical or np.inf)[0])
    close(globe.analyze("letkf", 6000, localization={"vertical_cutoff": vertical}), expected, 1e-10 / accuracy)


@pytest.mark.parametrize("cutoff", [None, 6000.0])
def test_batch_enkf_and_enoi(cutoff):
    globe = Globe(count=40, columns=8)
    taper = globe.tapers(cutoff or np.inf)[0]
    x = globe.x
    hx = globe.hx
    sd = globe.sd
    perturbed = globe.values + sd * perturbations(globe.hx, globe.values, globe.sd).T
    close(globe.analyze("batch-enkf", cutoff), x + oracles.local_increments(x, hx, perturbed - hx, sd, taper))
    shift = oracles.local_increments(x, hx, (globe.values - hx.mean(0))[None], sd, taper, alpha=0.3)
    close(globe.analyze("enoi", cutoff, filter={"alpha": 0.3}), x + shift)


@pytest.mark.parametrize("count", [1, 5, 150, 2500])
def test_the_ensemble_error_covariance_follows_evensens_pseudo_inverse(count):
    globe = Globe(count=count, columns=8)
    s = ((globe.hx - globe.hx.mean(0)) / globe.sd).T
    errors = perturbations(globe.hx, globe.values, globe.sd)
    vectors, singular, _ = np.linalg.svd(s + errors, full_matrices=False)
    kept = np.searchsorted(np.cumsum(singular**2) / np.sum(singular**2), 0.9) + 1
    basis = vectors[:, :kept] / singular[:kept]
    innovations = ((globe.values - globe.hx) / globe.sd).T + errors
    expected = globe.x + (s.T @ basis @ (basis.T @ innovations)).T @ (globe.x - globe.x.mean(0))
    close(globe.analyze("batch-enkf", filter={"error_covariance": "ensemble", "truncation": 0.9}), expected)


def banded(count):
    """Batches of five that are scattered through the file."""
    group = np.arange(count) % (count // 5)
    place = np.arange(count) // (count // 5)
    return (group[:, None] == group) * 0.6 ** np.abs(place[:, None] - place)


@pytest.mark.parametrize("cutoff", [None, 1e9])
@pytest.mark.parametrize(("method", "way"), [("ensrf", "batch"), ("ensrf", "transform"), ("letkf", "transform")])
def test_correlated_errors(method, way, cutoff):
    globe = Globe(columns=8)
    found = globe.analyze(method, cutoff, {"correlations": banded(150)}, filter={"correlated": way})
    mean, covariance = oracles.kalman(globe.x, globe.hx, globe.values, banded(150) * np.outer(globe.sd, globe.sd))
    close(found.mean(0), mean, 1e-8)
    close(np.cov(found.T), covariance, 1e-8)


def test_a_localized_batch_is_hamills_equation_35():
    globe = Globe(count=10, columns=8)
    correlation = 0.5 ** np.abs(np.subtract.outer(*[np.arange(10)] * 2))
    on_state, on_rows = globe.tapers(9000)
    y = globe.hx - globe.hx.mean(0)
    total = on_rows * (y.T @ y) / 10 + correlation * np.outer(globe.sd, globe.sd)
    mean = globe.x.mean(0) + np.linalg.solve(total, globe.values - globe.hx.mean(0)) @ (on_state * (y.T @ globe.x) / 10)
    for method in ("ensrf", "enkf"):
        close(globe.analyze(method, 9000, {"correlations": correlation}, filter={"correlated": "batch"}).mean(0), mean)


@pytest.mark.parametrize(
    ("matrix", "words"), [([[1, 1], [1, 1]], "positive definite"), ([[1, 0.2], [0.3, 1]], "two values")]
)
def test_impossible_correlations_are_refused(matrix, words):
    with pytest.raises(parenkf.InputError, match=words):
        Globe(count=2).analyze(more={"correlations": np.array(matrix)})


def test_the_extended_kalman_filter_linearizes():
    after = parenkf.KalmanFilter([3.0], 2.0).forecast(np.square, 1.0).analyze([4.0], np.sqrt, 1.0)
    variance = 1 / (1 / (36 * 2 + 1) + 1 / 36)
    close([after.mean[0], after.covariance[0, 0]], [9 + variance / 6, variance], 1e-7)
