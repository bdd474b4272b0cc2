"""The Held-Suarez model's climate, and the time in which its small errors double.

Expected at T31 L15: jets of 35 to 37 m/s near 45° and σ 0.23, and surface westerlies of 8.5 to 9.6 m/s, as Dinosaur
gives. Hamill's model, whose forcing differs a little, doubles errors in about 3.1 days at T51.
"""

from pathlib import Path
from typing import Any

import numpy as np

from parenkf.config.loading import load_config
from parenkf.diagnostics.figures import new_figure, save
from parenkf.models.held_suarez.stepper import HeldSuarez
from parenkf.numerics.arrays import Array
from parenkf.state.inference import infer_schema

from common import main


class Run:
    def __init__(self, truncation: int, levels: int, spin_up_days: int) -> None:
        settings = {"name": "held-suarez", "truncation": truncation, "levels": levels, "precision": "float32"}
        config = load_config({"model": settings, "ensemble": {"variables": ["u", "v", "t", "ps"]}})
        self.model = HeldSuarez(config.model)
        self.schema = infer_schema(self.model.catalog(), config)
        self.model.attach(self.schema)
        self.state = next(self.model.climate(24 * spin_up_days, np.random.default_rng(0)))

    def advance(self, states: Array, days: float) -> None:
        self.model.advance(states, range(len(states)), 0, 24 * days)

    def size_of(self, error: Array) -> float:
        """In the total-energy norm."""
        squares = [(error[field.in_vector] ** 2).reshape(-1, field.grid.size).mean(0) for field in self.schema.fields]
        grid = self.schema.fields[0].grid
        return float(np.sqrt(np.average(self.model.norm() @ squares, weights=grid.areas(np.arange(grid.size)))))


def zonal_means(run: Run, days: int) -> Array:
    """(u or t, level, latitude)."""
    total = np.zeros((2, len(run.model.sigma), len(run.model.lat)))
    for _ in range(days // 5):
        run.advance(run.state[None], 5)
        total += [run.schema.by_name[name].view(run.state).mean(-1) for name in ("u", "t")]
    return total / (days // 5)


def doubling_days(run: Run, days: int) -> float:
    """From the leading Lyapunov exponent: a twin is drawn back to a small distance every 5 days."""
    pair = np.array([run.state, run.state])
    growth = []
    run.advance(pair[1:], 0.02)
    for _ in range(days // 5):
        pair[1] = pair[0] + (pair[1] - pair[0]) * 0.02 / run.size_of(pair[1] - pair[0])
        run.advance(pair, 5)
        growth.append(np.log2(run.size_of(pair[1] - pair[0]) / 0.02) / 5)
    return float(1 / np.mean(growth[len(growth) // 4 :]))


def run(folder: Path, quick: bool) -> dict[str, Any]:
    climate = Run(21, 7, 150) if quick else Run(31, 15, 200)
    u, t = zonal_means(climate, 100 if quick else 1000)
    lat = climate.model.lat
    sigma = climate.model.sigma
    figure, (panels,) = new_figure(1, 2, 12, 4.2, sharey=True)
    styles = {"cmap": "RdBu_r", "levels": np.arange(-40, 41, 4)}, {"cmap": "viridis", "levels": np.arange(180, 311, 10)}
    for panel, values, title, style in zip(
        panels, (u, t), ("Eastward wind (m/s)", "Temperature (K)"), styles, strict=True
    ):
        figure.colorbar(panel.contourf(lat, sigma, values, **style), ax=panel)
        panel.set(title=title, xlabel="latitude", ylabel="σ", ylim=(sigma[-1], sigma[0]))
    save(figure, folder / "climate.png")
    numbers = {}
    for name, half in (("south", lat < 0), ("north", lat > 0)):
        level, row = np.unravel_index(u[:, half].argmax(), u[:, half].shape)
        jet = {"jet (m/s)": u[:, half].max(), "latitude": lat[half][row], "sigma": sigma[level]}
        numbers[name] = jet | {"surface westerlies (m/s)": u[-1, half].max()}
    return numbers | {"doubling (days)": doubling_days(climate, 100) if quick else doubling_days(Run(51, 15, 100), 200)}


if __name__ == "__main__":
    main(run)
