"""Real data: one withheld month of OSTIA sea temperatures (Met Office), from 100 of its points.

The other 53 months are the ensemble. Expected: the error falls by more than half.
"""

from pathlib import Path
from typing import Any

import iris_sample_data
import numpy as np
import xarray

import parenkf
from parenkf.diagnostics.figures import new_figure, save

from common import main, rms

MONTH = 20
POINTS = 100
ERROR = 0.1
CUTOFF_KM = 6000.0


def run(folder: Path, quick: bool) -> dict[str, Any]:
    with xarray.open_dataset(Path(iris_sample_data.path, "ostia_monthly.nc"), decode_timedelta=False) as dataset:
        months = dataset["surface_temperature"].load()
    truth = months[MONTH]
    prior = months.drop_isel(time=MONTH)
    generator = np.random.default_rng(0)
    row, column = generator.choice(np.argwhere(truth.notnull().values), POINTS, replace=False).T
    observations = {
        "lon": truth["longitude"].values[column],
        "lat": truth["latitude"].values[row],
        "value": truth.values[row, column] + generator.normal(0, ERROR, POINTS),
        "error_sd": ERROR,
    }
    posterior = parenkf.analyze(prior, observations, member_dimension="time", cutoff_km=CUTOFF_KM).ensemble
    first_guess = prior.mean("time")
    analysis = posterior.mean("time")
    maps = {
        f"{str(truth['time'].values)[:7]} less the other months' mean, and the points observed": truth - first_guess,
        "As reconstructed": analysis - first_guess,
        "The error that remains": analysis - truth,
    }
    figure, axes = new_figure(3, 1, 12, 5.5, sharex=True)
    for (panel,), (title, values) in zip(axes, maps.items(), strict=True):
        drawn = panel.pcolormesh(truth["longitude"], truth["latitude"], values, cmap="RdBu_r", vmin=-3.5, vmax=3.5)
        panel.set(title=title, facecolor="#cccccc", ylabel="°N")
    axes[0, 0].plot(observations["lon"], observations["lat"], "k.", markersize=4)
    axes[-1, 0].set_xlabel("°E")
    figure.colorbar(drawn, ax=axes, label="K", pad=0.01)
    save(figure, folder / "maps.png")
    return {"error before (K)": rms((first_guess - truth).values), "error after (K)": rms((analysis - truth).values)}


if __name__ == "__main__":
    main(run)
