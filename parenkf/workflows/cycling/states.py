"""Where a cycling run keeps its states between a forecast and an analysis. Here they are held in the ranks' domains."""

import abc
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from parenkf.diagnostics.timing import Progress, Stopwatch
from parenkf.engine.assimilation import Assimilation
from parenkf.engine.decomposition.ensemble import Stored
from parenkf.engine.decomposition.remote_values import SomeStates, ValueRequest, Values
from parenkf.engine.decomposition.transpose import Transpose
from parenkf.engine.engine import Engine
from parenkf.engine.observing.plan import Plan
from parenkf.engine.update.increments import Increments
from parenkf.numerics.arrays import Floats
from parenkf.state.fields import Field
from parenkf.storage.flat import Store
from parenkf.storage.slab_states import StateArray
from parenkf.storage.sources import Source
from parenkf.workflows.cycling.state_scores import StateScores
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.forecasting.forecaster import Forecaster, MemberTransfer
from parenkf.workflows.forecasting.start import start_ensemble


class Wanted(NamedTuple):
    """What is to be measured during an update."""

    scores: StateScores
    time_sums: StateArray
    adds_to_time_sums: bool
    largest_increments: bool


class UpdateScores(NamedTuple):
    """The `StateScores` before and after an update, and its largest increments if they were wanted."""

    prior: Floats
    posterior: Floats
    largest_increments: dict[str, Any]


class States(abc.ABC):
    """The members, and then any background and truth. Every method is collective."""

    values: StateArray

    def __init__(self, experiment: Experiment, engine: Engine) -> None:
        self.experiment = experiment
        self.engine = engine
        self.ensemble = engine.ensemble
        self.forecaster = Forecaster(experiment, engine.ensemble.dtype)
        self.rounds = self.forecaster.rounds(experiment.moving)
        first = experiment.moving.stop if experiment.truth is None else experiment.truth
        self.truth = slice(first, experiment.moving.stop)  # one state, or none

    @abc.abstractmethod
    def start(self, progress: Progress) -> int:
        """Make or read the first states. Return the number of points that only some members have."""

    @abc.abstractmethod
    def new_time_sums(self, count: int) -> StateArray:
        """Return states of zeros, in double precision."""

    @abc.abstractmethod
    def begin_forecast(self) -> None:
        """Get ready for every state that moves to be replaced, by `from_groups` or by `load`."""

    @abc.abstractmethod
    def to_groups(self, turn: int) -> Store:
        """Return the whole members that this rank's forecast group has in one of the `rounds`."""

    @abc.abstractmethod
    def from_groups(self, turn: int, store: Store) -> None:
        """Take those members back, as they are now."""

    @abc.abstractmethod
    def load(self, source: Source, state: int) -> None:
        """Take one state from a forecast that another job has made."""

    @abc.abstractmethod
    def seen_by(self, plan: Plan, states: range) -> Values:
        """Return the values of some states that the observations of a plan see."""

    @abc.abstractmethod
    def update(self, assimilation: Assimilation, past: Iterable[Floats], wanted: Wanted) -> UpdateScores:
        """Update the members, and the smoother's `past` ensembles."""

    @abc.abstractmethod
    def copy(self) -> StateArray:
        """Return a copy of the states, which lasts until the next forecast."""

    @abc.abstractmethod
    def moments(self) -> StateArray:
        """Return the members' mean and spread."""

    @abc.abstractmethod
    def scalars(self, fields: Sequence[Field]) -> Floats:
        """Return (fields, members), for variables that have a single value."""


class HeldStates(States):
    """The ensemble lives on the engine's domains, and visits the forecast groups a few members at a time."""

    values: Floats

    def __init__(self, experiment: Experiment, engine: Engine) -> None:
        super().__init__(experiment, engine)
        ensemble = self.ensemble
        self.values = ensemble.values
        self._stored = Stored(ensemble, ensemble.values)
        transpose = Transpose(engine.domain, ensemble.band)
        self._transfers = [MemberTransfer(ensemble, round_, transpose) for round_ in self.rounds]
        self._requests: dict[str, ValueRequest] = {}

    def start(self, progress: Progress) -> int:
        return start_ensemble(self.experiment, self.engine, progress)

    def new_time_sums(self, count: int) -> Floats:
        return self.ensemble.new_states(count, float)

    def begin_forecast(self) -> None:
        """Nothing is needed, since the states are replaced in place."""

    def to_groups(self, turn: int) -> Store:
        store = self.forecaster.room(self.forecaster.members_in(self.rounds[turn]))
        self._transfers[turn].to_groups(store)
        return store

    def from_groups(self, turn: int, store: Store) -> None:
        self._transfers[turn].to_owners(store)

    def load(self, source: Source, state: int) -> None:
        self.ensemble.load(source, self.values[state:], Stopwatch())

    def seen_by(self, plan: Plan, states: range) -> Values:
        return self._stored

    def update(self, assimilation: Assimilation, past: Iterable[Floats], wanted: Wanted) -> UpdateScores:
        ensemble = self.ensemble
        members, truth = self.values[: ensemble.members], self.values[self.truth]
        assert isinstance(wanted.time_sums, np.ndarray)
        self.engine.clock.enter("diagnose")
        prior = wanted.scores.of_held(members, truth)
        increments = Increments(ensemble, seldom_used=True) if wanted.largest_increments else None
        assimilation.apply(past, increments)
        if self.experiment.background is not None:
            ensemble.mean_into(self.values[self.experiment.background])
        self.engine.clock.enter("diagnose")
        posterior = wanted.scores.of_held(members, truth, wanted.time_sums if wanted.adds_to_time_sums else None)
        return UpdateScores(prior, posterior, increments.largest.by_variable(ensemble.world) if increments else {})

    def copy(self) -> Floats:
        return self.ensemble.copy_of_states(seldom_used=True)

    def moments(self) -> Floats:
        return self.ensemble.mean_and_spread()

    def scalars(self, fields: Sequence[Field]) -> Floats:
        members = SomeStates(self._stored, range(self.ensemble.members))
        found = np.empty((len(fields), self.ensemble.members), self.ensemble.dtype)
        for row, field in zip(found, fields, strict=True):
            if field.name not in self._requests:
                self._requests[field.name] = ValueRequest(self.engine.domain, field, np.zeros(1, int), 1)
            row[:] = self._requests[field.name].fetch(members).ravel()
        return found
