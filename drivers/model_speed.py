"""The built-in models on one core, beside Dinosaur's Held-Suarez run if that is installed. Keep the machine quiet."""

import importlib.util
import os
import timeit
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import parenkf
from parenkf.models.held_suarez.atmosphere import Atmosphere
from parenkf.workflows.bench.scaling import matrix_rate

from common import main

STEP_SECONDS = 1800
T51_OPERATIONS = 2.9e11


def _member_day(truncation: int, precision: str) -> float:
    model = Atmosphere(truncation, 15, STEP_SECONDS, True, precision)
    state = model.at_rest(np.random.default_rng(0))
    return float(np.median(timeit.repeat(lambda: model.advance(state, 86400), number=1, repeat=7)))


def _dinosaur_day() -> float:
    """T51 L15 in float32, with the same grid and step, by its own semi-implicit leapfrog."""
    import jax
    from dinosaur import (
        coordinate_systems,
        held_suarez,
        primitive_equations,
        primitive_equations_states,
        scales,
        sigma_coordinates,
        spherical_harmonic,
        time_integration,
    )

    specs = primitive_equations.PrimitiveEquationsSpecs.from_si()
    units = scales.units
    grid = spherical_harmonic.Grid.construct(max_wavenumber=51, gaussian_nodes=40)
    coords = coordinate_systems.CoordinateSystem(grid, sigma_coordinates.SigmaCoordinates.equidistant(15))
    start, extras = primitive_equations_states.isothermal_rest_atmosphere(coords, specs, p1=5e3 * units.pascal)
    reference = extras["ref_temperatures"]
    step = specs.nondimensionalize(STEP_SECONDS * units.s)
    dynamics = primitive_equations.PrimitiveEquations(reference, np.zeros(grid.modal_shape), coords, specs)
    equations = time_integration.compose_equations([dynamics, held_suarez.HeldSuarezForcing(coords, specs, reference)])
    filters = [
        time_integration.exponential_leapfrog_step_filter(grid, step),
        time_integration.robert_asselin_leapfrog_filter(0.05),
    ]
    stepper = time_integration.step_with_filters(time_integration.semi_implicit_leapfrog(equations, step), filters)
    day = jax.jit(time_integration.repeated(stepper, 86400 // STEP_SECONDS))
    state = start(jax.random.PRNGKey(0))
    return float(np.median(timeit.repeat(lambda: jax.block_until_ready(day((state, state))), number=1, repeat=5)))


def _lorenz96_rate(folder: Path, cycles: int) -> float:
    settings = {
        "model": {"name": "lorenz96"},
        "twin": {"members": 28, "error_sd": 1.0},
        "inflation": {"prior": 1.02},
        "output": {"directory": folder},
    }
    _, timed = (parenkf.cycle(settings | {"cycle": {"count": n, "steps": 1}}, overwrite=True) for n in (1, cycles))
    return cycles / timed["wall_seconds"]


def run(folder: Path, quick: bool) -> dict[str, Any]:
    if hasattr(os, "sched_setaffinity") and not quick:
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    with threadpool_limits(1):
        numbers = {
            f"member-day in {kind} (s)": _member_day(10 if quick else 51, kind) for kind in ("float32", "float64")
        }
        numbers["floor of the T51 analysis (s)"] = T51_OPERATIONS / matrix_rate()
        numbers["Lorenz-96 cycles a second"] = _lorenz96_rate(folder, 100 if quick else 20_000)
        if importlib.util.find_spec("dinosaur") and not quick:
            numbers["Dinosaur member-day in float32 (s)"] = _dinosaur_day()
    return numbers


if __name__ == "__main__":
    main(run)
