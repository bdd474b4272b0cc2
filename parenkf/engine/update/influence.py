"""How much the analysis takes from the observations: their degrees of freedom for signal (Cardinali and others 2004).

An observation's own is its diagonal element of H K, which is the variance of H x after a square-root update, over that
of its error. It is that of the local square-root filter with the same taper, whatever the method.
"""

import dataclasses
import math

import numpy as np

from parenkf.engine.decomposition.domain import Span
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.filters import augmented, by_method, independent, local_update, plain_update
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.arrays.inflation import moments
from parenkf.methods.registry import LOCAL_SQUARE_ROOT
from parenkf.numerics.arrays import Floats


class Influence:
    """`of_observations` are this rank's own, 0 for those that are left out."""

    def __init__(self, sweep: Sweep, augmentation: Augmentation | None) -> None:
        """Collective, before the sweep has changed the rows."""
        owners = sweep.plan.observations
        scale = math.sqrt(sweep.settings.alpha)
        sweep = independent(augmented(by_method(sweep, LOCAL_SQUARE_ROOT), augmentation))
        rows = sweep.priors.rows
        rows.store *= scale
        own = rows.by_member()
        self._localizer = sweep.plan.localizer
        self._measure = None
        if sweep.plan.localized:
            self._measure = local_update(dataclasses.replace(sweep, priors=sweep.priors.copy()), measures=True)
        plain_update(sweep).apply(own, owners.places_of(owners.mine), owners.tiles, np.zeros(own.shape[1], bool), None)
        self.of_observations = np.where(
            sweep.is_active(owners.mine), (moments(own)[1] / sweep.error_sd(owners.mine)) ** 2, 0
        )

    @property
    def has_maps(self) -> bool:
        """Whether there are local analyses to measure."""
        return self._measure is not None

    def of_elements(self, span: Span, dtype: np.dtype) -> Floats:
        """(2, elements): the signal of each one's local analysis, and the number of its observations."""
        assert self._measure
        found = np.zeros((2, len(span.order)), dtype)
        self._measure.apply(found, self._localizer.places_of(span), span.tiles, np.zeros(len(span.order), bool), None)
        return found
