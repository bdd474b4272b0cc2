"""Hamill, figures 1, 3 and 5, section 3 and appendix 3: the filters on small systems.

Expected: for y = 58 and R = 100 the gain is near (0.547, 0.512), and the EnKF near Bayes' rule although the prior
is bimodal; wrong covariances spoil the analysis; both ways with correlated errors equal the dense formula; and the
extended Kalman filter tracks Lorenz-96 well within the observations' error of 1.
"""

from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import multivariate_normal

import parenkf
from parenkf.config.tables import ModelSettings
from parenkf.diagnostics.figures import new_figure, save
from parenkf.models.lorenz96 import Lorenz96
from parenkf.numerics.arrays import Array

from common import main, rms

VALUE = 58.0
VARIANCE = 100.0
MEMBERS = 50
# The paper gives only a sample's covariance. These two equal normals have it between them.
COVARIANCE = np.array([[121.03, 115.47], [115.47, 232.72]])
CENTRE = np.array([44.0, 46.0])
OFFSET = np.array([6.0, 12.5])
MODES = [multivariate_normal(CENTRE + sign * OFFSET, COVARIANCE - np.outer(OFFSET, OFFSET)) for sign in (-1, 1)]
GRID = np.stack(np.meshgrid(*[np.linspace(-20, 110, 261)] * 2), axis=-1)


def _sample(members: int) -> Array:
    return np.concatenate([mode.rvs(members // 2, np.random.default_rng(k)) for k, mode in enumerate(MODES)])


def _enkf(prior: Array) -> Array:
    observation = {"x": 0, "value": VALUE, "error_sd": VARIANCE**0.5}
    return parenkf.analyze(prior, observation, coords={"x": [0, 1]}, method="enkf").ensemble


def _bayes(folder: Path) -> dict[str, Any]:
    prior = sum(mode.pdf(GRID) for mode in MODES)
    likelihood = np.exp(-((GRID[..., 0] - VALUE) ** 2) / (2 * VARIANCE))
    posterior = prior * likelihood
    members = _sample(MEMBERS)
    many = _sample(2000)
    many_after = _enkf(many)
    figure, (upper, lower) = new_figure(2, 3, 12, 8, sharex=True, sharey=True)
    for panel, density, title in zip(
        upper, (prior, likelihood, posterior), ("prior", "likelihood", "posterior"), strict=True
    ):
        panel.contour(*GRID.T.swapaxes(1, 2), density, 6, colors="black", linewidths=0.7)
        panel.set(title=f"Figure 1: {title}", xlim=(0, 90), ylim=(0, 90))
    for panel, density, dots, title in zip(
        lower,
        (prior, posterior, posterior),
        (members, _enkf(members), many_after),
        ("prior", "EnKF", "EnKF, 2000 members"),
        strict=True,
    ):
        panel.contour(*GRID.T.swapaxes(1, 2), density, 6, colors="black", linewidths=0.7)
        panel.plot(*dots.T, ".", markersize=8 if len(dots) == MEMBERS else 2)
        panel.set_title(f"Figure 5: {title}")
    save(figure, folder / "figures1and5.png")
    covariance = np.cov(many.T)
    return {
        "gain of 2000 members": covariance[0] / (covariance[0, 0] + VARIANCE),
        "mean by Bayes' rule": np.tensordot(posterior, GRID) / posterior.sum(),
        "mean of the EnKF": many_after.mean(0),
    }


def _wrong_covariances(folder: Path) -> dict[str, Any]:
    """The true error variances that remain when the gain comes from a wrong background covariance."""
    true = np.array([[1.0, 0.2], [0.2, 1.0]])
    grid = (GRID - 45) / 16
    assumed = {"right": true, "too little variance": true / 5, "too much correlation": np.array([[1, 0.9], [0.9, 1]])}
    figure, (panels,), remaining = *new_figure(1, 3, 12, 4.2, sharey=True), {}
    for panel, (name, covariance) in zip(panels, assumed.items(), strict=True):
        analysis = parenkf.KalmanFilter([0, 0], covariance).analyze([2.0], [1, 0], 1.0)
        gain = analysis.mean / 2
        kept = np.eye(2) - np.outer(gain, [1, 0])
        remaining[name] = (kept @ true @ kept.T + np.outer(gain, gain)).diagonal()
        for mean, spread, colour in (([0, 0], covariance, "grey"), (analysis.mean, analysis.covariance, "C0")):
            panel.contour(*grid.T.swapaxes(1, 2), multivariate_normal(mean, spread).pdf(grid), 3, colors=colour)
        panel.axvline(2, color="black", linestyle=":")
        panel.set_title(f"Figure 3: {name}")
    save(figure, folder / "figure3.png")
    return {"error variances with a covariance that has": remaining}


def _correlated_errors() -> dict[str, float]:
    generator = np.random.default_rng(3)
    x = np.arange(12.0)
    prior = generator.standard_normal((30, len(x))).cumsum(1)
    values = generator.standard_normal(len(x))
    errors = np.exp(-np.abs(x[:, None] - x) / 3)
    misses = {}
    dense = parenkf.KalmanFilter(prior.mean(0), np.cov(prior.T)).analyze(values, np.eye(len(x)), errors)
    for way in ("batch", "transform"):
        given = {"x": x, "value": values, "error_sd": 1.0}
        settings = {"filter": {"correlated": way}}
        found = parenkf.analyze(prior, given, coords={"x": x}, correlations=errors, settings=settings).ensemble
        misses[way] = max(np.abs(found.mean(0) - dense.mean).max(), np.abs(np.cov(found.T) - dense.covariance).max())
    return misses


def _extended_filter(cycles: int) -> float:
    model = Lorenz96(ModelSettings())
    generator = np.random.default_rng(4)

    def step(state: Array) -> Array:
        model.advance(state[None], range(1), 0, model.step)
        return state

    truth = next(model.climate(50, generator))
    errors = []
    estimate = parenkf.KalmanFilter(truth + generator.standard_normal(model.size), 1.0)
    for _ in range(cycles):
        truth = step(truth)
        estimate = estimate.forecast(step)
        estimate = parenkf.KalmanFilter(estimate.mean, 1.12 * estimate.covariance)
        estimate = estimate.analyze(truth + generator.standard_normal(model.size), np.eye(model.size), 1.0)
        errors.append(rms(estimate.mean - truth))
    return float(np.mean(errors[cycles // 4 :]))


def run(folder: Path, quick: bool) -> dict[str, Any]:
    return {
        **_bayes(folder),
        **_wrong_covariances(folder),
        "correlated errors from the dense formula": _correlated_errors(),
        "error of the extended Kalman filter": _extended_filter(200 if quick else 4000),
    }


if __name__ == "__main__":
    main(run)
