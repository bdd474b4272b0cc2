"""What a cycling run keeps: scores, time means, saved states, and the smoother's past ensembles."""

import dataclasses
from pathlib import Path

import numpy as np

from parenkf.diagnostics.innovations import sums_by_type
from parenkf.diagnostics.scores import innovation_summary, rank_and_crps, weighted_squares
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Derived, Ensemble, Stored, statistics_of
from parenkf.engine.decomposition.writing import write_streams
from parenkf.engine.observing.network import Network
from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.numerics.arrays import Floats, Indices
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.table import Status
from parenkf.parallel.sums import ExactSums
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.results import FieldFile
from parenkf.workflows.cycling.history import History
from parenkf.workflows.files.write_results import FieldOutput, influence_file
from parenkf.workflows.forecasting.experiment import Experiment

_DRAWS = 1 << 16
_FLOAT = np.dtype(float)


class Recorder:
    """Every method is collective."""

    def __init__(self, experiment: Experiment, ensemble: Ensemble, folder: OutputFolder) -> None:
        self.folder = folder
        self.experiment = experiment
        self.ensemble = ensemble
        self.domain = ensemble.domain
        config = experiment.config
        domain = ensemble.domain
        fields = len(experiment.schema.fields)
        self.settings = config.cycle
        self.burn_in = config.twin.burn_in if config.twin else 0
        self._area = np.zeros(len(domain.xyz))  # by local column
        for grid, own in zip(domain.schema.grids, domain.own, strict=True):
            self._area[own.local_column] = grid.areas(own.rising)
        areas = ExactSums(domain.world, 1, fields)
        for span in domain.spans(domain.whole):
            areas.add(self._area[span.places.point][None], span.places.kind)
        self._total_area = areas.totals()
        self.history = History(experiment, domain.counts[:fields].astype(float))
        self.time_sums = ensemble.new_states(3, float)  # of the mean, and the squares of spread and error
        self.past: dict[int, Floats] = {}
        self.output = FieldOutput(experiment.catalog)
        self._draws = generator_for(Purpose.RANKS, config.filter.seed).standard_normal(_DRAWS + ensemble.members)

    def _score(self, cycle: int, column: int, values: Floats, summing: bool = False) -> None:
        """With `summing`, also add to the time sums."""
        truth_state = self.experiment.truth
        sums = ExactSums(self.domain.world, 2, self._total_area.shape[1])
        for span in self.domain.spans(self.domain.whole):
            mean, spread = self.ensemble.moments(span.elements, values)
            error = mean - (np.nan if truth_state is None else values[truth_state, span.elements])
            sums.add(weighted_squares(error, spread, span.order, self._area, span.places.point), span.places.kind)
            if summing:
                self.time_sums[:, span.elements] += (mean, spread**2, error**2)
            self.ensemble.release()
        self.history.squares[cycle - 1, column : column + 2] = sums.totals() / self._total_area
        if truth_state is None:
            self.history.squares[cycle - 1, column] = np.nan

    def forecast(self, cycle: int) -> None:
        """Score the ensemble before its analysis."""
        self._score(cycle, 0, self.ensemble.values)

    def observations(self, cycle: int, priors: Priors, checked: CheckedObservations) -> None:
        """Score it against the assimilated observations."""
        network = priors.network
        used = np.flatnonzero(checked.status[network.own_table_rows] == np.int8(Status.ASSIMILATED))
        rows = network.own_table_rows[used]
        numbers = network.observations.mine[used]
        miss = checked.value[rows] - checked.mean[rows]
        error_sd = checked.error_sd[rows]
        draws = self._draws[cycle * 7919 % (_DRAWS // 2) :]  # another stretch of them each cycle
        scores = rank_and_crps(priors.rows.store, priors.rows.index[used], numbers, miss, error_sd, draws)
        self.history.observed[cycle - 1] = innovation_summary(
            network.world, miss / error_sd, checked.spread[rows] / error_sd, scores, priors.members
        )

    def innovations(self, cycle: int, network: Network, checked: CheckedObservations, after: dict[str, Floats]) -> None:
        """Add to the sums by type. `after` has each observation's posterior_mean and dfs."""
        if cycle <= self.burn_in:
            return
        table = dataclasses.replace(network.screened.table, value=checked.value)
        statistics = {"prior_mean": checked.mean, "prior_spread": checked.spread, **after}
        for name, sums in sums_by_type(network.world, table, checked.status, statistics).items():
            self.history.by_type[name] = self.history.by_type.get(name, 0) + sums

    def is_kept(self, cycle: int) -> bool:
        """Not collective: whether this analysis's increments and maps of influence are to be written."""
        every = self.settings.save_every
        return cycle == self.settings.count or bool(every and cycle % every == 0)

    def copy_of_members(self) -> Floats:
        """As they are now, with any background and truth."""
        values = self.ensemble.values
        copy = self.ensemble.new_states(len(values), seldom_used=True)
        for part in self.ensemble.slices():
            copy[:, part] = values[:, part]
        return copy

    def increments(self, cycle: int, prior: Floats) -> None:
        """Write each member's posterior less its `prior`, which is used up."""
        experiment = self.experiment
        values = self.ensemble.values
        for part in self.ensemble.slices():
            prior[:, part] = values[:, part] - prior[:, part]
        rows = range(experiment.members) if experiment.background is None else [experiment.background]
        folder = experiment.config.output.directory / "increments" / f"{cycle:06d}"
        for number, row in enumerate(rows, 1):
            increment = Stored(self.ensemble, prior[row:])
            self._write(folder / f"mem{number:03d}.nc", [""], increment, title="posterior less prior", cycle=cycle)

    def influence(self, cycle: int, maps: Floats) -> None:
        """Write an analysis's maps of signal and count."""
        path = self.experiment.config.output.directory / "influence" / f"{cycle:06d}.nc"
        self._publish(influence_file(path, maps.dtype), Stored(self.ensemble, maps))

    def _write(self, path: Path, suffixes: list[str], values: Derived, **attrs: object) -> None:
        self._publish(FieldFile(path, suffixes, attrs, values.dtype), values)

    def _publish(self, file: FieldFile, values: Derived) -> None:
        world = self.domain.world
        partial = file._replace(path=world.from_root(lambda: self.folder.ledger.temporary(file.path.name)))
        write_streams(self.ensemble, [self.output.stream(self.ensemble, partial, values)], Stopwatch())
        world.from_root(lambda: self.folder.ledger.move_in(partial.path, file.path))

    def _save_state(self, folder: str, cycle: int, values: Floats) -> None:
        truth = values[:0] if self.experiment.truth is None else values[self.experiment.truth :][:1]
        rows = statistics_of(self.ensemble, lambda *m: [*m[:2], *self.ensemble.take(truth, m[2])], _FLOAT, values)
        path = self.experiment.config.output.directory / folder / f"{cycle:06d}.nc"
        suffixes = ["", "_spread", "_truth"][: 2 + len(truth)]
        self._write(path, suffixes, rows, cycle=cycle, model_time=self.experiment.timeline.at(cycle))

    def analysis(self, cycle: int) -> None:
        """Cycle 0 is the start."""
        settings = self.settings
        values = self.ensemble.values
        if cycle:
            self._score(cycle, 2, values, summing=cycle > self.burn_in)
            self.history.watch(cycle)
        if settings.save_every and cycle % settings.save_every == 0:
            self._save_state("states", cycle, values)
        if settings.smoother_lag and cycle % (settings.save_every or 1) == 0:
            self.past[cycle] = past = self.ensemble.new_states(len(values))
            for part in self.ensemble.slices():
                past[:, part] = values[:, part]
        if isinstance(settings.smoother_lag, int) and cycle - settings.smoother_lag in self.past:
            self.smoothed(cycle - settings.smoother_lag)
            del self.past[cycle - settings.smoother_lag]

    def smoothed(self, cycle: int) -> None:
        """Score and write a past ensemble that will change no more."""
        if cycle:
            self._score(cycle, 4, self.past[cycle])
        self._save_state("smoothed", cycle, self.past[cycle])

    def write_time_mean(self, path: Path, cycles: int) -> None:
        """Of the analyses after the burn-in, if there were any."""

        def means(rows: range, positions: Indices) -> Floats:
            mean, variance, error = self.ensemble.take(self.time_sums, positions) / (cycles - self.burn_in)
            return np.array([mean, np.sqrt(variance), np.sqrt(error)])[rows.start : rows.stop]

        if cycles > self.burn_in:
            suffixes = ["", "_spread", "_rmse"][: 2 + (self.experiment.truth is not None)]
            title = f"analyses of cycles {self.burn_in + 1} to {cycles}"
            self._write(path, suffixes, Derived(self.ensemble, means, _FLOAT), title=title)
