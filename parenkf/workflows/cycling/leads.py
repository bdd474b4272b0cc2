"""Forecasts from each analysis, carried on beside the cycles and scored by lead."""

import contextlib

import numpy as np

from parenkf.diagnostics.verification import crps_of, score_sums
from parenkf.engine.observing.plan import Plan
from parenkf.engine.observing.priors import Priors
from parenkf.numerics.arrays import Floats
from parenkf.workflows.cycling.history import History
from parenkf.workflows.cycling.observed_forecast import ObservedForecast

_AT_ONCE = 1 << 14  # observations


class Leads:
    """The first lead is the cycle's own forecast. Every method is collective.

    Forecasts are scored as the model made them: before any inflation, and at every observation that H can see.
    """

    def __init__(self, forecast: ObservedForecast, history: History) -> None:
        self.forecast = forecast
        self.history = history
        self.config = forecast.experiment.config
        self.ensemble = forecast.engine.ensemble
        self.going_on: dict[int, Floats] = {}  # the states of each forecast, by the cycle of its analysis

    def _score(self, cycle: int, lead: int, seen: Priors) -> None:
        network = seen.network
        value = self.forecast.values_at_own_times(cycle, seen)
        is_one_state = self.forecast.experiment.background is not None
        scores = np.empty((3, len(value)))
        for first in range(0, len(value), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            hx = seen.beyond[0, part, None] if is_one_state else seen.rows.store[seen.rows.index[part]].astype(float)
            if is_one_state and seen.bias is not None:
                hx = hx + seen.bias[part, None]
            with np.errstate(invalid="ignore"):
                spread = hx.std(1, ddof=int(hx.shape[1] > 1))
                scores[:, part] = value[part] - hx.mean(1), spread, crps_of(hx, value[part])
        kind = network.screened.table.kind
        sums = score_sums(network.world, kind.names, kind.code[network.own_table_rows], [list(scores)])
        self.history.add_scores(f"lead {lead}", sums)

    def _swap(self, states: Floats) -> None:
        values = self.ensemble.values
        for part in self.ensemble.slices():
            values[:, part], states[:, part] = states[:, part], values[:, part].copy()

    def advance(self, cycle: int, plan: Plan) -> None:
        """Take the earlier forecasts through a cycle, whose observations have this `plan`. The ensemble stays."""
        program = self.forecast.experiment.program
        for start, states in sorted(self.going_on.items()):
            seen = self.forecast.engine.new_priors(plan)
            self._swap(states)
            with program.going_on_from(start) if program else contextlib.nullcontext():
                self.forecast.advance(cycle, seen)
            self._swap(states)
            self._score(cycle, cycle - start, seen)
            if cycle - start == self.config.cycle.leads:
                del self.going_on[start]

    def begin(self, cycle: int, seen: Priors) -> None:
        """Score the cycle's own forecast, which the ensemble now holds, and keep it if it is to go on."""
        start = cycle - 1
        if self.config.cycle.leads and start > self.config.burn_in:
            self._score(cycle, 1, seen)
            if self.config.cycle.leads > 1:
                self.going_on[start] = self.ensemble.copy_of_states()
