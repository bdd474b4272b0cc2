"""What a cycling run keeps: scores, time means, saved states, and the smoother's past ensembles."""

from pathlib import Path

import numpy as np

from parenkf.diagnostics.scores import innovation_summary, rank_and_crps, weighted_squares
from parenkf.engine.assimilator import Judged
from parenkf.engine.ensemble import Ensemble
from parenkf.engine.priors import Priors
from parenkf.kernels.inflation import moments
from parenkf.numerics.arrays import Array
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status
from parenkf.storage.results import write_fields
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.feeds import Window
from parenkf.workflows.cycling.history import History

_DRAWS = 1 << 16


class Recorder:
    """Every method is collective."""

    def __init__(self, experiment: Experiment, ensemble: Ensemble, everything: Screened) -> None:
        self.experiment, self.ensemble, self.domain = experiment, ensemble, ensemble.domain
        config, domain = experiment.config, ensemble.domain
        self.told, self.burn_in = config.cycle, config.twin.burn_in if config.twin else 0
        self._area = np.empty(domain.size)
        for number, item in enumerate(domain.schema.fields):
            mine = domain.places.kind == number
            self._area[mine] = item.grid.areas((domain.index[mine] - item.offset) % item.grid.size)
        self._total_area, counts = domain.totals(np.array([self._area, np.ones(domain.size)]))
        self.history = History(experiment, counts)
        self.time_sums = np.zeros((3, ensemble.values.shape[1]))  # of the mean, and the squares of spread and error
        self.past: dict[int, Array] = {}
        self.fates = {
            "status": everything.status.copy(),
            **{f"prior_{part}": np.full(len(everything.status), np.nan) for part in ("mean", "spread")},
        }
        self._draws = generator_for(Purpose.RANKS, config.filter.seed).standard_normal(_DRAWS + ensemble.members)
        self._no_truth = np.full(ensemble.values.shape[1], np.nan, ensemble.dtype)

    def _truth_in(self, values: Array) -> Array:
        return self._no_truth if self.experiment.truth is None else values[self.experiment.truth]

    def _score(self, cycle: int, column: int, mean: Array, spread: Array, values: Array) -> None:
        squares = (
            self.domain.totals(weighted_squares(mean, spread, self._truth_in(values), self._area)) / self._total_area
        )
        self.history.squares[cycle - 1, column : column + 2] = squares
        if self.experiment.truth is None:
            self.history.squares[cycle - 1, column] = np.nan

    def forecast(self, cycle: int) -> None:
        self._score(cycle, 0, *self.ensemble.moments(), self.ensemble.values)

    def observations(self, cycle: int, window: Window, priors: Priors, judged: Judged) -> None:
        held, miss, members = priors.network.observations, judged.value - judged.mean, self.ensemble.members
        draws = self._draws[cycle * 7919 % (_DRAWS // 2) :]  # another stretch of them each cycle
        scores = held.everywhere(
            rank_and_crps(priors.rows.store, priors.rows.slot, held.mine, miss, judged.error_sd, draws)
        )
        chosen = judged.status == Status.ASSIMILATED
        self.history.observed[cycle - 1] = innovation_summary(
            miss, judged.spread, judged.error_sd, scores, chosen, members
        )
        if window.origin is not None:
            for column, values in zip(self.fates.values(), (judged.status, judged.mean, judged.spread), strict=True):
                column[window.origin[priors.network.rows]] = values

    def _write(self, path: Path, parts: dict[str, Array], **attrs: object) -> None:
        vectors = {suffix: self.domain.whole(part) for suffix, part in parts.items()}

        def write() -> None:
            path.parent.mkdir(exist_ok=True)
            write_fields(
                partial := path.with_name(f".{path.name}"), self.domain.schema, self.experiment.catalog, vectors, attrs
            )
            partial.replace(path)

        self.domain.world.from_root(write)

    def _save_state(self, folder: str, cycle: int, mean: Array, spread: Array, values: Array) -> None:
        parts = {"": mean, "_spread": spread} | (
            {} if self.experiment.truth is None else {"_truth": self._truth_in(values)}
        )
        path = self.experiment.config.output.directory / folder / f"{cycle:06d}.nc"
        self._write(path, parts, cycle=cycle, model_time=self.experiment.timeline.at(cycle))

    def analysis(self, cycle: int) -> None:
        """Cycle 0 is the start."""
        told, values = self.told, self.ensemble.values
        mean, spread = self.ensemble.moments()
        if cycle:
            self._score(cycle, 2, mean, spread, values)
            self.history.watch(cycle)
        if cycle > self.burn_in:
            self.time_sums += (mean, spread**2, (mean - self._truth_in(values)) ** 2)
        if told.save_every and cycle % told.save_every == 0:
            self._save_state("states", cycle, mean, spread, values)
        if told.smoother_lag and cycle % (told.save_every or 1) == 0:
            self.past[cycle] = values.copy()
        if isinstance(told.smoother_lag, int) and cycle - told.smoother_lag in self.past:
            self.smoothed(cycle - told.smoother_lag)
            del self.past[cycle - told.smoother_lag]

    def smoothed(self, cycle: int) -> None:
        mean, spread = moments(self.past[cycle][: self.ensemble.members])
        if cycle:
            self._score(cycle, 4, mean, spread, self.past[cycle])
        self._save_state("smoothed", cycle, mean, spread, self.past[cycle])

    def write_time_mean(self, path: Path, cycles: int) -> None:
        if cycles > self.burn_in:
            mean, variance, error = self.time_sums / (cycles - self.burn_in)
            parts = {"": mean, "_spread": np.sqrt(variance)} | (
                {} if self.experiment.truth is None else {"_rmse": np.sqrt(error)}
            )
            self._write(path, parts, title=f"analyses of cycles {self.burn_in + 1} to {cycles}")
