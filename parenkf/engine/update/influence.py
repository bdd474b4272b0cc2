"""The observations' degrees of freedom for signal, which say how much the analysis takes from them.

The measure is that of Cardinali and others (2004).

An observation's own is its diagonal element of H K, which is the variance of H x after a square-root update, over that
of its error. It is that of the local square-root filter with the same taper, whatever the method.
"""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from parenkf.engine.decomposition.domain import Span
from parenkf.engine.update import by_correlation
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.filters import by_method, independent, local_update
from parenkf.engine.update.full_update import mix
from parenkf.engine.update.parameters import transform_of_all
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.arrays.inflation import member_mean, moments
from parenkf.methods.registry import LOCAL_SQUARE_ROOT
from parenkf.numerics.arrays import Floats
from parenkf.scheme.scheme import Weights


def _as_square_root(sweep: Sweep, augmentation: Augmentation | None) -> Sweep:
    """Collective: return a sweep of the local square-root filter, on a copy of rows that have the whole covariance."""
    weight = sweep.solver.weight
    sweep = by_method(sweep, LOCAL_SQUARE_ROOT)
    if augmentation:
        rows = augmentation.covariance_rows(sweep.priors)
        sweep = dataclasses.replace(sweep, priors=rows, perturbed_members=sweep.priors.members)
    sweep = independent(sweep)
    sweep.priors.rows.store *= math.sqrt(weight)
    return sweep


def _posterior_rows(sweep: Sweep) -> Floats:
    """Collective: return this rank's rows (states, observations) after the update. It may overwrite the sweep's."""
    owners = sweep.plan.observations
    own = sweep.priors.rows.by_member()
    changed = np.zeros(own.shape[1], bool)
    if sweep.plan.scheme.weights is Weights.BY_CORRELATION:
        by_correlation.local_update(sweep).apply(own, owners.places_of(owners.mine), owners.tiles, changed, None)
    elif sweep.plan.localized:
        local_update(sweep).apply(own, owners.places_of(owners.mine), owners.tiles, changed, None)
    else:
        mix(own, transform_of_all(sweep, ~changed).cheapest(own.dtype))
    return own


def square_root_posterior(sweep: Sweep, augmentation: Augmentation | None) -> Floats:
    """Collective, before the sweep: return deviations (own observations, states) whose products add up to H Pᵃ Hᵀ."""
    rows = _posterior_rows(_as_square_root(sweep, augmentation))
    return (rows - member_mean(rows)).T / math.sqrt(len(rows) - 1)


class Influence:
    """The signal of an analysis.

    `of_observations` is that of this rank's observations, and 0 for those that are left out.
    """

    def __init__(self, sweep: Sweep, augmentation: Augmentation | None) -> None:
        """Collective: measure the signal. Call it before the sweep has changed the rows."""
        owners = sweep.plan.observations
        sweep = _as_square_root(sweep, augmentation)
        self._localizer = sweep.plan.localizer
        self.has_maps = sweep.plan.localized  # whether there are local analyses to measure
        self._by_correlation = None
        self._by_distance = None
        if self.has_maps and sweep.plan.scheme.weights is Weights.BY_CORRELATION:
            self._by_correlation = by_correlation.signal_by_correlation(sweep)
        elif self.has_maps:
            self._by_distance = local_update(dataclasses.replace(sweep, priors=sweep.priors.copy()), measures=True)
        spread = moments(_posterior_rows(sweep))[1]
        self.of_observations = np.where(sweep.is_active(owners.mine), (spread / sweep.error_sd(owners.mine)) ** 2, 0)

    def of_elements(self, span: Span, dtype: np.dtype, prior: Callable[[], Floats]) -> Floats:
        """Return (2, elements): the signal of each one's local analysis, and the number of its observations.

        `prior` gives the span's states as the filter gets them.
        """
        places = self._localizer.places_of(span)
        if self._by_correlation:
            return self._by_correlation(prior(), places, span.tiles).astype(dtype)
        assert self._by_distance
        found = np.zeros((2, len(span.order)), dtype)
        self._by_distance.apply(found, places, span.tiles, np.zeros(len(span.order), bool), None)
        return found
