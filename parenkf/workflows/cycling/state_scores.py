"""An ensemble's squared error and variance, averaged over the area of each variable."""

import numpy as np

from parenkf.diagnostics.scores import add_squares
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.numerics.arrays import Floats
from parenkf.parallel.sums import ExactSums
from parenkf.state.slabs import Slab


class StateScores:
    """The sums are exact, so spans and slabs give the same bits on any ranks.

    `time_sums` are states: the sums of the mean, of the variance, of the squared error, and for a twin of the error.
    """

    def __init__(self, ensemble: Ensemble) -> None:
        """Collective."""
        self.ensemble = ensemble
        self.domain = domain = ensemble.domain
        self._area = np.zeros(len(domain.xyz))  # by local column
        for grid, own in zip(domain.schema.grids, domain.own, strict=True):
            self._area[own.local_column] = grid.areas(own.rising)
        areas = ExactSums(domain.world, 1, len(domain.schema.fields))
        for span in domain.spans(domain.whole):
            areas.add(self._area[span.places.point][None], span.places.kind)
        self._total_area = areas.totals()

    def new_sums(self) -> ExactSums:
        """Return empty sums for `add_slab`."""
        return ExactSums(self.domain.world, 2, self._total_area.shape[1])

    def add_slab(self, sums: ExactSums, slab: Slab, members: Floats, truth: Floats, time_sums: Floats | None) -> None:
        """Add a slab, whose arrays are (states, planes, columns) with NaN on land. `truth` has one state or none."""
        members, truth = (states.reshape(len(states), slab.size) for states in (members, truth))
        time_sums = np.empty((0, slab.size)) if time_sums is None else time_sums.reshape(-1, slab.size)
        wet = np.flatnonzero(~np.isnan(members[0])).astype(np.int32)
        kind = np.full(len(wet), self.domain.schema.numbers[slab.field.name], np.int32)
        area = slab.field.grid.areas(np.arange(slab.columns.start, slab.columns.stop))
        add_squares(members, truth, (0, slab.size, wet, wet % slab.shape[1], kind), area, sums.digits, time_sums)

    def means(self, sums: ExactSums) -> Floats:
        """Collective: return the mean squared error and the mean variance, as (2, variables)."""
        return sums.totals() / self._total_area

    def of_held(self, members: Floats, truth: Floats, time_sums: Floats | None = None) -> Floats:
        """Collective: return the same for states that are stored as the ensemble's are."""
        sums = self.new_sums()
        time_sums = np.empty((0, 0)) if time_sums is None else time_sums
        for span in self.domain.spans(self.domain.whole):
            listed = span.elements.start, len(span.order), span.order, span.places.point, span.places.kind
            add_squares(members, truth, listed, self._area, sums.digits, time_sums)
            self.ensemble.release()
        return self.means(sums)
