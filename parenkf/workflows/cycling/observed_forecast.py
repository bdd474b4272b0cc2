"""One cycle's forecast, and H of it at each observation's own time."""

import numpy as np

from parenkf.engine.decomposition.remote_values import Values
from parenkf.engine.observing.priors import Priors
from parenkf.numerics.arrays import Floats
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.histories import StateHistory
from parenkf.workflows.cycling.forecast_jobs import take_forecasts
from parenkf.workflows.cycling.states import States
from parenkf.workflows.forecasting.forecaster import states_in
from parenkf.workflows.forecasting.histories import observe_histories
from parenkf.workflows.forecasting.replacement import replace_members
from parenkf.workflows.windows.twin_feed import observation_errors
from parenkf.workflows.windows.window import Window


class ObservedForecast:
    """Every method is collective."""

    def __init__(self, states: States, wants_posterior: bool) -> None:
        self.states = states
        self.experiment = states.experiment
        self.engine = states.engine
        self.wants_posterior = wants_posterior
        self.replaced: list[int] = []  # the members whose last forecasts failed
        self._recurring: tuple[Window, Priors] | None = None

    def room_for(self, window: Window) -> Priors:
        """Room for H·x of a window's observations."""
        self.engine.clock.enter("sweep")
        if self._recurring and self._recurring[0] is window:
            self.engine.set_bias(self._recurring[1])
            return self._recurring[1]
        priors = self.engine.new_priors(self.engine.plan_for(window.observed, window.recurs))
        if window.recurs:
            self._recurring = window, priors
        return priors

    def advance(self, cycle: int, priors: Priors) -> dict[int, str]:
        """Forecast the ensemble, and fill `priors` with H(x) at each observation's own time.

        Returns how any members failed.
        """
        experiment = self.experiment
        states = self.states
        forecaster = states.forecaster
        clock = self.engine.clock
        lost: dict[int, str] = {}
        histories: dict[int, StateHistory] = {}
        states.begin_forecast()
        for turn, round_ in enumerate(states.rounds):
            clock.enter("transpose")
            store = states.to_groups(turn)
            clock.enter("forecast")
            for slot in forecaster.run(store, forecaster.members_in(round_), cycle, priors.network.operator.slots):
                clock.enter("transpose")
                states.from_groups(turn, store)
                clock.enter("observe")
                priors.observe(states.seen_by(priors.plan, states_in(round_)), states_in(round_), slot)
                clock.enter("forecast")
            lost |= experiment.program.lost if experiment.program else {}
            histories |= experiment.program.histories if experiment.program else {}
            clock.enter("transpose")
            states.from_groups(turn, store)
        clock.enter("observe")
        if experiment.has_history:
            observe_histories(experiment, self.engine.ensemble, priors, cycle, histories, experiment.moving)
        else:
            priors.observe(states.seen_by(priors.plan, experiment.moving), experiment.moving, experiment.timeline.slots)
        if not experiment.config.model.replace_failed:
            return {}
        return {state: failure for theirs in experiment.world.gather(lost) for state, failure in theirs.items()}

    def values_at_own_times(self, cycle: int, own_time: Priors) -> Floats:
        """What this rank's observations measured. A twin's are drawn from its truth."""
        twin = self.experiment.config.twin
        network = own_time.network
        if twin:
            return own_time.beyond[-1] + observation_errors(network, twin.seed, cycle)
        return network.screened.table.value[network.own_table_rows]

    def _observed_values(self, cycle: int, own_time: Priors, priors: Priors) -> Floats | None:
        """Simulated or time-shifted values, or else None."""
        experiment = self.experiment
        if priors is own_time or experiment.config.cycle.timing == "analysis-time":
            return self.values_at_own_times(cycle, own_time) if experiment.config.twin else None
        value = self.values_at_own_times(cycle, own_time)
        with np.errstate(invalid="ignore"):  # Hunt's time interpolation: the innovation is that of its own time
            if experiment.background is not None:
                return value + priors.beyond[0] - own_time.beyond[0]
            return value + priors.rows.moments()[0] - own_time.rows.moments()[0]

    def _drift(self, priors: Priors, values: Values) -> Floats:
        at_end = self.engine.new_priors(priors.plan)
        at_end.observe(values, range(priors.members))
        with np.errstate(invalid="ignore"):
            return np.nan_to_num(priors.rows.by_member() - at_end.rows.by_member(), posinf=0, neginf=0)

    def _is_simultaneous(self, priors: Priors) -> bool:
        """Return whether H sees just the states that end the forecast."""
        return priors.network.operator.slots <= {self.experiment.timeline.slots} and not self.experiment.has_history

    def run(self, cycle: int, window: Window, priors: Priors, forecasts_of: Checkpoint | None = None) -> Priors:
        """Advance the ensemble, or take the forecasts that jobs have made of a checkpoint.

        Returns H·x at each observation's own time. That is `priors`, unless the analysis takes it at another.
        """
        experiment = self.experiment
        engine = self.engine
        is_apart = experiment.observes_at_end and not self._is_simultaneous(priors)
        own_time = engine.new_priors(priors.plan) if is_apart else priors
        if forecasts_of:
            engine.clock.enter("transpose")
            lost = take_forecasts(self.states, forecasts_of, window, own_time)
        else:
            lost = self.advance(cycle, own_time)
        self.replaced = sorted(lost)
        if lost:
            lenders = replace_members(experiment, engine, cycle, lost, own_time)
            with experiment.world.together():
                for state, lender in lenders.items():
                    if experiment.program and experiment.world.is_root:
                        experiment.program.borrow_files(cycle, state, lender)
        return own_time

    def complete(self, cycle: int, priors: Priors, own_time: Priors) -> None:
        """After `run`: make the `priors` ready for the analysis."""
        experiment = self.experiment
        ensemble = self.engine.ensemble
        if experiment.background is not None:
            ensemble.recentre(ensemble.values[experiment.background])
        values = self.states.seen_by(priors.plan, range(experiment.moving.stop))
        if priors is not own_time or experiment.background is not None:
            priors.observe(values, range(experiment.moving.stop))
        priors.read_stencils(values)
        are_held = self._is_simultaneous(priors) or experiment.observes_at_end
        priors.drift = self._drift(priors, values) if self.wants_posterior and not are_held else None
        priors.value = self._observed_values(cycle, own_time, priors)
        self.engine.complete(priors, are_held, values)
