"""The posterior in observation space.

Where it can be, H is applied to the posterior members. The other rows are *followed*: updated as if they were state.
"""

import numpy as np

from parenkf.engine.decomposition.remote_values import Values
from parenkf.engine.observing.priors import Priors
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.full_update import FullUpdate
from parenkf.kernels.arrays.inflation import inflate, moments
from parenkf.numerics.arrays import Floats, Indices


class PosteriorRows:
    """The posterior's H(x). It copies the rows that are to be followed, so make it before the sweep overwrites them."""

    def __init__(self, priors: Priors, mean: Floats, augmentation: Augmentation | None, follow_all: bool) -> None:
        """Copy the rows that are needed. `priors` hold the inflated deviations from `mean`."""
        self._priors = priors
        self._rows: Floats | None = None
        self._origin: Floats | float = mean
        self._expanded: Floats | None = None
        self._is_followed = np.zeros(len(mean), bool)
        ranked = priors.members_as_read
        is_linear = ranked is None and not priors.plan.scheme.localization.correlation
        if follow_all or priors.network.operator.has_precomputed or (not is_linear and priors.drift is not None):
            # The filter that ranks the members needs them as they are. The others keep more digits in deviations.
            self._rows = priors.rows.by_member() if ranked is None else np.ascontiguousarray(ranked.T)
            self._origin = mean if ranked is None else 0.0
            self._expanded = augmentation.expand_rows(priors).rows.by_member() if augmentation else None

    def _follow(self, rows: Floats, expanded: Floats | None, update: FullUpdate | None) -> Floats:
        owners = self._priors.plan.observations
        if update:
            update.apply(rows, owners.places_of(owners.mine), owners.tiles, expanded)
        return rows

    def followed(self, update: FullUpdate | None) -> tuple[Floats, Floats]:
        """The mean and the spread of each row, found without H. Call this or `observed`, once."""
        assert self._rows is not None
        self._is_followed[:] = True
        mean, spread = moments(self._follow(self._rows, self._expanded, update))
        return self._origin + mean, spread

    def _posterior_drift(self, drift: Floats, update: FullUpdate | None) -> Floats:
        if update is None:
            return drift
        inflate(drift, self._priors.factor)
        if self._rows is None:  # the update is linear, so a difference can be followed as it is
            return self._follow(drift, update.expand(drift, None), update)
        at_analysis = self._rows - drift
        return self._follow(self._rows, None, update) - self._follow(at_analysis, None, update)

    def observed(self, update: FullUpdate | None, posterior: Values) -> tuple[Floats, Floats]:
        """Collective: return each row's mean and spread, from H of the `posterior` members.

        It overwrites the rows that the update reads.
        """
        priors = self._priors
        operator = priors.network.operator
        followed = self.followed(update) if operator.has_precomputed else None
        drift = None if priors.drift is None else self._posterior_drift(priors.drift, update)
        priors.observe(posterior, range(priors.members))
        if drift is not None:
            priors.rows.store[priors.rows.index] += drift.T
        mean, spread = priors.rows.moments()
        if followed:
            own = operator.precomputed
            mean[own], spread[own] = followed[0][own], followed[1][own]
            self._is_followed[:] = False
            self._is_followed[own] = True
        return mean, spread

    def members(self, own: Indices) -> Floats:
        """Return each member's H(x) for some of this rank's rows, as (rows, members).

        Call `followed` or `observed` first.
        """
        rows = self._priors.rows
        found = rows.store[rows.index[own]].astype(float)
        is_followed = self._is_followed[own]
        if self._rows is not None:
            origin = np.broadcast_to(self._origin, len(self._is_followed))
            found[is_followed] = origin[own[is_followed], None] + self._rows.T[own[is_followed]]
        return found
