"""Evensen (2003), sections 4 and 5 and appendices C and E: the analysis as A·X5, and what goes with it.

Expected: columns of X5 that sum to 1; the dense formula and the in-memory answer to round-off; random fields with
variance 1 and correlation 1/e at their length; a spline that keeps each layer's mean.
"""

from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

import parenkf
from parenkf.diagnostics.figures import new_figure, save
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.geometry.space import Space
from parenkf.models.random_fields import RandomFields
from parenkf.numerics.arrays import Array
from parenkf.observations.spline import layered_value

from common import main, read

MEMBERS = 50
LENGTH = 10
ERROR = 0.5


def _x5(prior: Array, observations: dict[str, Any]) -> tuple[Array, dict[str, float]]:
    """A state that is the identity comes out as X5 itself."""
    seen = prior[:, observations["y"], observations["x"]]
    given = {"variable": "h", "value": observations["value"], "error_sd": ERROR}
    x5 = parenkf.analyze(np.eye(MEMBERS), given, precomputed=seen, method="batch-enkf").ensemble.T
    a = prior.reshape(MEMBERS, -1).T
    s = (seen - seen.mean(0)).T
    gain = (a - a.mean(1, keepdims=True)) @ s.T @ np.linalg.inv(s @ s.T + (MEMBERS - 1) * ERROR**2 * np.eye(len(s)))
    dense = a.mean(1) + gain @ (observations["value"] - seen.mean(0))
    return x5, {
        "columns of X5 from 1": np.abs(x5.sum(0) - 1).max(),
        "mean of A X5 from the dense formula": np.abs((a @ x5).mean(1) - dense).max(),
    }


def _block_update(folder: Path, prior: Array, observations: dict[str, Any]) -> float:
    with netCDF4.Dataset(folder / "prior.nc", "w") as dataset:
        for name, size in zip(("member", "y", "x"), prior.shape, strict=True):
            dataset.createVariable(name, float, dataset.createDimension(name, size))[:] = np.arange(size)
        dataset.createVariable("h", float, ("member", "y", "x"))[:] = prior
    rows = (
        f"h,{x},{y},{value},{ERROR}\n" for x, y, value in zip(*map(observations.get, ("x", "y", "value")), strict=True)
    )
    (folder / "obs.csv").write_text("variable,x,y,value,error_sd\n" + "".join(rows))
    for name, limit in (("in_memory", {}), ("in_blocks", {"memory_mb": prior.nbytes / 3 / 2**20})):
        settings = {
            "folder": folder,
            "ensemble": {"files": "prior.nc", "variables": "h", **limit},
            "observations": {"files": "obs.csv"},
            "filter": {"method": "batch-enkf"},
            "output": {"directory": name},
        }
        parenkf.analyze_files(settings, overwrite=True)
    whole, blocks = (read(folder / name / "members" / "prior.nc", "h") for name in ("in_memory", "in_blocks"))
    return float(np.abs(whole - blocks).max())


def run(folder: Path, quick: bool) -> dict[str, Any]:
    axis = np.arange(64.0 if quick else 256.0)
    generator = np.random.default_rng(0)
    fields = RandomFields(Rectilinear(Space(False), axis, axis), LENGTH).draw(generator, 8 * MEMBERS)
    fields = fields.reshape(-1, len(axis), len(axis))
    lags = np.arange(3 * LENGTH)
    covariance = np.array([np.mean(fields[..., lag:] * fields[..., : len(axis) - lag]) for lag in lags])
    y, x = np.divmod(generator.choice(len(axis) ** 2, 200, replace=False), len(axis))
    observations = {"x": x, "y": y, "value": fields[-1, y, x] + generator.normal(0, ERROR, len(x))}
    x5, numbers = _x5(fields[:MEMBERS], observations)

    thickness = np.array([40.0, 30, 60, 120, 250])
    means = np.array([18.0, 15, 11, 7, 4])
    depth = (np.arange(5000) + 0.5) / 10
    profile = layered_value(np.tile(thickness, (len(depth), 1)), np.tile(means, (len(depth), 1)), depth)
    layer = np.searchsorted(np.cumsum(thickness), depth)

    figure, ((field, correlation, matrix, spline),) = new_figure(1, 4, 15, 3.8)
    field.imshow(fields[0], cmap="RdBu_r", vmin=-3, vmax=3)
    correlation.plot(lags, covariance, "o", lags, np.exp(-((lags / LENGTH) ** 2)), "k:")
    matrix.imshow(x5, cmap="RdBu_r", vmin=-0.5, vmax=0.5)
    spline.plot(means[layer], -depth, "k:", profile, -depth)
    for panel, title in zip(
        figure.axes, ("A random field", "Covariance by distance", "X5", "Layers and spline"), strict=True
    ):
        panel.set_title(title)
    save(figure, folder / "analysis.png")
    return numbers | {
        "block update from the in-memory one": _block_update(folder, fields[:MEMBERS], observations),
        "variance of the fields": covariance[0],
        "correlation at their length": covariance[LENGTH] / covariance[0],
        "spline from the layer means": np.abs(np.bincount(layer, profile) / np.bincount(layer) - means).max(),
    }


if __name__ == "__main__":
    main(run)
