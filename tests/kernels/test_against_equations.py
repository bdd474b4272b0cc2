"""Each compiled path against a plain loop over its method's file in methods/."""

import numpy as np
import pytest

from parenkf.config.tables import Filter
from parenkf.methods.batch import Scaled
from parenkf.methods.registry import METHODS
from parenkf.scheme.solver import Solver

from support import Globe, close, perturbations


def by_serial_equations(globe, settings, on_state, on_rows):
    both = np.hstack([globe.x, globe.hx])
    size = globe.x.shape[1]
    errors = globe.sd[:, None] * perturbations(globe.hx, globe.values, globe.sd)
    for j, taper in enumerate(np.hstack([on_state, on_rows])):
        value = globe.values[j] + errors[j] if settings.traits.perturbed else globe.values[j]
        y, w = Solver.of(settings).equations(both[:, size + j], value, globe.sd[j] ** 2)
        both += w.T @ (y @ both) * taper
    return both[:, :size]


def by_batch_equations(globe, settings, on_state, on_rows):
    x = globe.x
    hx = globe.hx
    errors = perturbations(globe.hx, globe.values, globe.sd)
    observations = Scaled(((hx - hx.mean(0)) / globe.sd).T, (globe.values - hx.mean(0)) / globe.sd, errors, errors)
    for i in np.flatnonzero(on_state.any(0)):
        near = np.flatnonzero(on_state[:, i])
        transform = Solver.of(settings).equations(observations.tapered(near, on_state[near, i]))
        x[:, i] += (x[:, i] - x[:, i].mean()) @ transform.increment()
    return x


@pytest.mark.parametrize("cutoff", [None, 6000.0])
@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if not method.probits])
def test_every_method_of_the_registry(name, cutoff):
    """One that works on probits has a loop of its own, in tests/methods/test_rank_histograms.py."""
    globe = Globe(count=140, columns=8)
    settings = Filter(method=name)
    cutoff = cutoff if settings.traits.local else None
    plain = by_serial_equations if settings.traits.serial else by_batch_equations
    close(globe.analyze(name, cutoff), plain(globe, settings, *globe.tapers(cutoff or np.inf)))


@pytest.mark.parametrize("name", ["letkf", "batch-enkf", "enoi"])
def test_local_filters_with_levels_and_more_observations_than_are_summed_at_once(name):
    globe = Globe(members=19, count=700, columns=6)
    settings = Filter(method=name, alpha=0.6 if name == "enoi" else 1.0)
    found = globe.analyze(name, 15000, localization={"vertical_cutoff": 0.6}, filter={"alpha": settings.alpha})
    close(found, by_batch_equations(globe, settings, *globe.tapers(15000, 0.6)))
