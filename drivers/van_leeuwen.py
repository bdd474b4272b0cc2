"""van Leeuwen (1999): the bias of the analysed variance at the first analysis, against ensemble size.

Expected: negative for the EnKF and positive for the double EnKF, both falling as 1/N. For one observation
with P = R = 1, the second-order terms give -1/(2 (N - 1)) and +1/(N - 2) of the true variance.
"""

from pathlib import Path
from typing import Any

import numpy as np

import parenkf
from parenkf.diagnostics.figures import new_figure, save
from parenkf.numerics.arrays import Array

from common import main

TRUE_VARIANCE = 0.5


def _bias(prior: Array, method: str) -> float:
    """Each point is a trial of its own: it has one observation, and the cutoff keeps the others away."""
    x = np.arange(prior.shape[1], dtype=float)
    observations = {"x": x, "value": 0 * x, "error_sd": 1.0}
    posterior = parenkf.analyze(prior, observations, coords={"x": x}, method=method, cutoff=0.5).ensemble
    halves = np.split(posterior, 2 if method == "double-enkf" else 1)
    # The prior's own sampling error has a known linear effect; taking it out spares most of the trials.
    luck = np.mean([half.var(0, ddof=1) for half in np.split(prior, len(halves))]) - 1
    return float(np.mean([half.var(0, ddof=1) for half in halves]) - luck / 4) / TRUE_VARIANCE - 1


def run(folder: Path, quick: bool) -> dict[str, Any]:
    sizes, trials = ([8, 32], 8_000) if quick else ([8, 16, 32, 64, 128], 200_000)
    priors = [np.random.default_rng(size).standard_normal((size, trials)) for size in sizes]
    biases = {method: [_bias(prior, method) for prior in priors] for method in ("enkf", "double-enkf")}
    figure, ((panel,),) = new_figure(1, 1, 6.5, 4.2)
    members = np.geomspace(sizes[0], sizes[-1])
    theory = -1 / (2 * (members - 1)), 1 / (2 * (members / 2 - 1))
    for (method, bias), expected, colour in zip(biases.items(), theory, ("C0", "C1"), strict=True):
        panel.semilogx(sizes, bias, "o", color=colour, label=method)
        panel.semilogx(members, expected, ":", color=colour, label="to second order")
    panel.axhline(0, color="black", linewidth=0.5)
    panel.set(xlabel="members", ylabel="bias of the analysed variance, over the true one")
    panel.set_xticks(sizes, map(str, sizes))
    panel.set_xticks([], minor=True)
    panel.legend(frameon=False)
    save(figure, folder / "bias.png")
    return {"members": sizes, **biases}


if __name__ == "__main__":
    main(run)
