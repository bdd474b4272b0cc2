"""Burgers, van Leeuwen and Evensen (1998), figure 1: why observations must be perturbed.

Expected variance at the observations: 1/3 for the Kalman filter and the EnKF, 1/9 without perturbations.
"""

from pathlib import Path
from typing import Any

import numpy as np

import parenkf
from parenkf.diagnostics.figures import new_figure, save
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.geometry.space import Space
from parenkf.models.random_fields import RandomFields

from common import main

PERIOD = 50.0
LENGTH = 5.0
MEMBERS = 1000
OBSERVATIONS = 10
ERROR_VARIANCE = 0.5


def run(folder: Path, quick: bool) -> dict[str, Any]:
    x = np.linspace(0, PERIOD, 200 if quick else 1008, endpoint=False)
    generator = np.random.default_rng(1)
    fields = RandomFields(Rectilinear(Space(False, (PERIOD, 0.0)), x, None), LENGTH)
    truth, error = fields.draw(generator, 2)
    prior = truth + error + fields.draw(generator, MEMBERS)
    seen = ((np.arange(OBSERVATIONS) + 0.5) * len(x) / OBSERVATIONS).astype(int)
    values = truth[seen] + generator.normal(0, ERROR_VARIANCE**0.5, OBSERVATIONS)

    distance = np.abs((x[:, None] - x + PERIOD / 2) % PERIOD - PERIOD / 2)
    exact = parenkf.KalmanFilter(truth + error, np.exp(-((distance / LENGTH) ** 2)))
    exact = exact.analyze(values, np.eye(len(x))[seen], ERROR_VARIANCE)
    results = {"Kalman filter": (exact.mean, exact.covariance.diagonal())}
    for name, perturb in (("EnKF", True), ("unperturbed", False)):
        posterior = parenkf.analyze(
            prior,
            {"x": x[seen], "value": values, "error_sd": ERROR_VARIANCE**0.5},
            coords={"x": x},
            method="batch-enkf",
            settings={"filter": {"perturb": perturb}},
        ).ensemble
        results[name] = posterior.mean(0), posterior.var(0, ddof=1)

    figure, ((states,), (variances,)) = new_figure(2, 1, 8, 6.5, sharex=True)
    states.plot(x, truth, "k", label="truth")
    states.plot(x, prior.mean(0), "k:", label="first guess")
    states.plot(x[seen], values, "kD", label="observations")
    variances.plot(x, prior.var(0, ddof=1), "k:", label="prior ensemble")
    for (name, (mean, variance)), style in zip(results.items(), ("-", "--", "-."), strict=True):
        states.plot(x, mean, style, label=name)
        variances.plot(x, variance, style, label=name)
    states.set(title="Estimates")
    variances.set(title="Error variances", xlabel="x", ylim=(0, 1.2))
    figure.legend(*states.get_legend_handles_labels(), loc="outside lower center", ncols=6, frameon=False)
    save(figure, folder / "figure1.png")
    return {name: variance[seen].mean() for name, (_, variance) in results.items()}


if __name__ == "__main__":
    main(run)
