"""H of a program's forecasts, from the histories that it has written."""

from collections.abc import Mapping

import numpy as np

from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.observing.at_own_times import observe_at_own_times
from parenkf.engine.observing.priors import Priors
from parenkf.errors import warn
from parenkf.storage.histories import HistoryReader, StateHistory
from parenkf.workflows.forecasting.experiment import Experiment


def _warn_of_gaps(state: StateHistory, times: list[float], cycle_length: float) -> None:
    for name, records in state.history.items():
        recorded = np.array([record.time for record in records])
        usual = np.median(np.diff(recorded)) if len(records) > 1 else cycle_length / 2
        if any(np.abs(recorded - time).min() > 1.001 * usual for time in times):
            warn(f"the history of {name} does not cover the cycle, so some observations meet a record far from them")


def observe_histories(
    experiment: Experiment,
    ensemble: Ensemble,
    priors: Priors,
    cycle: int,
    by_state: Mapping[int, StateHistory],
    states: range,
) -> None:
    """Collective: fill the `priors` of some states. Each rank gives the histories that it knows of."""
    assert experiment.source
    first = experiment.source.first
    timeline = experiment.timeline
    known = {state: history for theirs in experiment.world.gather(by_state) for state, history in theirs.items()}
    times = [timeline.at(cycle - 1, slot) for slot in priors.network.operator.slots]
    for state in sorted(known)[:1]:
        _warn_of_gaps(known[state], times, timeline.cycle_length)
    observe_at_own_times(
        ensemble, priors, states, lambda slot: HistoryReader(known, first, timeline.at(cycle - 1, slot))
    )
