"""Run the members through the window, update their start, and repeat (Emerick and Reynolds 2013).

Each of K iterations takes every error variance times K, so that together they use the observations once.
"""

import dataclasses
import math

import numpy as np
from msgspec.structs import replace

from parenkf.diagnostics.timing import Progress
from parenkf.engine.assimilation import Assimilation, Comparison, assimilate
from parenkf.engine.observing.priors import Priors
from parenkf.engine.update.increments import Increments
from parenkf.engine.update.posterior_hx import PosteriorRows
from parenkf.engine.warnings import Review
from parenkf.numerics.arrays import Array
from parenkf.observations.table import ASSIMILATED, EVALUATED
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.slab_states import StateArray
from parenkf.workflows.calibrating.fit import CalibrationRecord
from parenkf.workflows.cycling.forecast_jobs import take_forecasts
from parenkf.workflows.cycling.observed_forecast import ObservedForecast
from parenkf.workflows.cycling.run import CycleJob, Run
from parenkf.workflows.cycling.states import HeldStates
from parenkf.workflows.forecasting.parameters import present_values
from parenkf.workflows.forecasting.replacement import replace_members


class Calibrator(Run):
    """Between its steps the ensemble holds the start of the window. The last step only finds the final fit."""

    saves_every_step = True  # the start is read back from the checkpoint, so no second ensemble is held

    def __init__(self, job: CycleJob) -> None:
        super().__init__(job)
        assert self.config.calibrate
        self.iterations = self.config.calibrate.iterations
        self.window = job.feed.window(1)
        self.fit = CalibrationRecord(self.config, self.window.observed, job.problem.cutoffs)
        self.increments = Increments(self.ensemble, seldom_used=True)
        self.states = HeldStates(self.experiment, self.engine)
        self._forecast = ObservedForecast(self.states, wants_posterior=False)
        self._plan = self.engine.plan_for(self.window.observed)

    def start(self, progress: Progress) -> None:
        self.states.start(progress)

    def record_start(self) -> None:
        self.engine.pipeline.for_each(self.increments.before)
        self.fit.parameters.append(present_values(self.ensemble))

    def restore(self, checkpoint: Checkpoint) -> None:
        self.fit.restore(self.world.from_root(checkpoint.all_records))
        for name in self.arrays():
            self.load(checkpoint, name)

    def arrays(self) -> dict[str, StateArray]:
        return {"ensemble": self.ensemble.values, "prior_mean": self.increments.state}

    def records(self) -> dict[str, Array]:
        return self.fit.records()

    def after_checkpoint(self, kept: list[Checkpoint]) -> None:
        # Each iteration writes a program's files under the same names, which must stay on record until the last.
        spent = ("forecasts/", "work/") if self.done == self.config.steps else ("forecasts/",)
        self.folder.ledger.remove(lambda name: name.startswith(spent))

    def _run_window(self, from_forecasts: bool) -> Priors:
        """H(x) at each observation's own time. The ensemble is back at the start afterwards."""
        assert self.checkpoint
        priors = self.engine.new_priors(self._plan)
        if from_forecasts:
            self.engine.clock.enter("transpose")
            lost = take_forecasts(self.states, self.checkpoint, self.window, priors)
        else:
            lost = self._forecast.advance(1, priors)
        self.engine.clock.enter("checkpoint")
        self.load(self.checkpoint, "ensemble")
        if lost:
            replace_members(self.experiment, self.engine, self.done, lost, priors)
            self.fit.replaced += [(self.done, member + 1) for member in sorted(lost)]
        return priors

    def _score(self, priors: Priors) -> None:
        """With the observations' own errors."""
        comparison = Comparison(self.engine, priors.copy())
        if self.done == 1:
            review = Review(self.experiment.schema, self.config.output)
            review.note(comparison, is_typical=False)
            review.conclude()
        rows = PosteriorRows(comparison.priors, comparison.mean, None, follow_all=True)
        statistics = Assimilation(self.engine, comparison, rows).statistics()
        self.fit.note_run(comparison.checked.status, statistics, self.experiment.members)

    def _update(self, priors: Priors) -> None:
        """Every iteration takes the observations that passed the checks against the prior, so all share one aim."""
        screened = self.window.observed.screened
        is_dropped = (screened.status == ASSIMILATED) & (self.fit.first["status"] != ASSIMILATED)
        screened = screened._replace(
            table=dataclasses.replace(screened.table, error_sd=self.fit.error_sd * math.sqrt(self.iterations)),
            status=np.where(is_dropped, EVALUATED, screened.status).astype(screened.status.dtype),
        )
        unchecked = replace(self.config.observations, outlier_sigma=None, k_factor=None, buddy_sigma=None)
        self.engine.complete(priors, are_held=False)
        trial = dataclasses.replace(self.engine.scheme, observations=unchecked)
        assimilate(self.engine, priors.beside(screened), trial=trial).apply()

    def step(self, from_forecasts: bool) -> None:
        priors = self._run_window(from_forecasts)
        self._score(priors)
        if self.done <= self.iterations:
            self._update(priors)
        # The last run changes them only where it has replaced a member.
        self.fit.parameters[min(self.done, self.iterations) :] = [present_values(self.ensemble)]
