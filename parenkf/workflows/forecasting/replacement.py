"""New members in the place of those whose forecasts failed."""

import functools
from collections.abc import Mapping

import numpy as np

from parenkf.engine.engine import Engine
from parenkf.engine.observing.priors import Priors
from parenkf.errors import RunError, warn
from parenkf.numerics.arrays import Floats
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.workflows.forecasting.experiment import Experiment


def _combine(by_member: Floats, state: int, survivors: list[int], weights: Floats) -> None:
    """One after another, so that the bits do not depend on how the values are shared out."""
    total = np.zeros(by_member.shape[1])
    with np.errstate(invalid="ignore"):
        for survivor, weight in zip(survivors, weights, strict=True):
            total += weight * by_member[survivor]
    by_member[state] = total


def replacement_weights(seed: int, step: int, state: int, survivors: int) -> Floats:
    """Return the weights on the surviving members that make a new one: their mean, and a random deviation."""
    draws = generator_for(Purpose.REPLACEMENTS, seed, step, state).standard_normal(survivors)
    return 1 / survivors + (draws - draws.mean()) / np.sqrt(survivors - 1)


def replace_members(
    experiment: Experiment, engine: Engine, step: int, lost: Mapping[int, str], priors: Priors
) -> dict[int, int]:
    """Collective. `lost` says how each failed. It becomes the others' mean, plus a random sum of their deviations.

    That keeps the spread on average. A copy of one member would never part from it again.
    Returns the member that each has most of.
    """
    most = experiment.config.model.replace_failed
    ensemble = engine.ensemble
    survivors = [state for state in range(experiment.members) if state not in lost]
    when = f"{experiment.config.step_name} {step}"
    nearest = {}
    if len(lost) > most or len(survivors) < 2:
        raise RunError(
            f"{len(lost)} of {experiment.members} members failed in {when}, and model.replace_failed is {most}: "
            f"{lost[min(lost)]}"
        )
    for state in sorted(lost):
        warn(f"in {when}, {lost[state]}; it is replaced from the others")
        weights = replacement_weights(experiment.config.filter.seed, step, state, len(survivors))
        combine = functools.partial(_combine, state=state, survivors=survivors, weights=weights)
        engine.pipeline.recombine(combine)
        for part in ensemble.slices():  # the auxiliary values
            combine(ensemble.values[:, max(part.start, ensemble.domain.size) : part.stop])
        combine(priors.rows.store.T)
        nearest[state] = survivors[weights.argmax()]
    engine.pipeline.make_consistent()
    return nearest
