"""The posterior of rows H·x that cannot be taken anew from the members: they are updated as if they were state."""

import numpy as np

from parenkf.engine.observing.priors import Priors, RowStore
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.engine.update.filters import Update
from parenkf.engine.update.state_update import Pipeline
from parenkf.kernels.arrays.inflation import moments
from parenkf.numerics.arrays import Floats


def _by_member(rows: RowStore) -> Floats:
    return np.ascontiguousarray(rows.store[rows.index].T)


class FollowedRows:
    """A copy of this rank's rows, to be made before the sweep changes them."""

    def __init__(self, priors: Priors, checked: CheckedObservations) -> None:
        self._owners = priors.network.observations
        self._static = _by_member(priors.static.rows) if priors.static else None
        # The filter that ranks the members needs them as they are. The others keep more digits in deviations.
        if priors.members_as_read is None:
            self._rows = _by_member(priors.rows)
            self._origin = checked.mean[priors.network.own_table_rows]
        else:
            self._rows = np.ascontiguousarray(priors.members_as_read.T)
            self._origin = np.zeros(len(priors.members_as_read))

    def posterior(self, pipeline: Pipeline, update: Update | None) -> tuple[Floats, Floats]:
        """The mean and the spread of each row after the update. Call it once."""
        if update:
            places = self._owners.places_of(self._owners.mine)
            pipeline.follow(self._rows, places, self._owners.tiles, update.exact or update, self._static)
        mean, spread = moments(self._rows)
        return self._origin + mean, spread
