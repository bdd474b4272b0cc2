"""What a cycling run keeps: scores, time means, saved states, and the smoother's past ensembles."""

import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.diagnostics.innovations import sums_by_type
from parenkf.diagnostics.scores import add_squares, innovation_summary
from parenkf.diagnostics.verification import verification_sums
from parenkf.engine.assimilation import Assimilation, Comparison
from parenkf.engine.decomposition.ensemble import Derived, Stored, statistics_of
from parenkf.engine.decomposition.remote_values import SomeStates, ValueRequest
from parenkf.engine.decomposition.writing import write_out
from parenkf.engine.engine import Engine
from parenkf.engine.update.increments import Increments
from parenkf.numerics.arrays import Array, Floats, Indices
from parenkf.parallel.sums import ExactSums
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.results import FieldFile
from parenkf.workflows.cycling.history import History
from parenkf.workflows.cycling.member_files import write_members
from parenkf.workflows.files.write_results import FieldOutput, influence_file
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.forecasting.parameters import present_values
from parenkf.workflows.windows.file_feed import FileFeed

_FLOAT = np.dtype(float)


class Recorder:
    """Every method is collective."""

    def __init__(self, experiment: Experiment, engine: Engine, folder: OutputFolder, files: FileFeed | None) -> None:
        """`files` keep the fate of each observation, if those come from files."""
        ensemble = engine.ensemble
        self.engine = engine
        self.files = files
        self.folder = folder
        self.experiment = experiment
        self.ensemble = ensemble
        self.domain = ensemble.domain
        config = experiment.config
        domain = ensemble.domain
        fields = len(experiment.schema.fields)
        self.settings = config.cycle
        self.burn_in = config.burn_in
        self._area = np.zeros(len(domain.xyz))  # by local column
        for grid, own in zip(domain.schema.grids, domain.own, strict=True):
            self._area[own.local_column] = grid.areas(own.rising)
        areas = ExactSums(domain.world, 1, fields)
        for span in domain.spans(domain.whole):
            areas.add(self._area[span.places.point][None], span.places.kind)
        self._total_area = areas.totals()
        self.history = History(experiment, domain.counts[:fields].astype(float))
        self._parameters = [ValueRequest(domain, field, np.zeros(1, int), 1) for field in self.history.parameters]
        self.time_sums = ensemble.new_states(3, float)  # of the mean, and the squares of spread and error
        self.past: dict[int, Floats] = {}
        is_scored = config.output.influence or config.observations.has_verifying or bool(engine.biases)
        self.wants_posterior = bool(files) or is_scored  # in observation space
        self.partly_missing = 0
        self._largest_increments: dict[str, Any] = {}
        self._increments: Increments | None = None
        self._prior: Floats | None = None

    def totals(self) -> dict[str, Any]:
        """What the summary says as that of `analyze` does. The largest increments are those of the last cycle."""
        return {
            "state_size": self.domain.state_size,
            "largest_increments": self._largest_increments,
            "clipped": self.engine.pipeline.consistency.by_variable(self.domain.world),
            "partly_missing": self.partly_missing,
            **({"biases": self.engine.biases.by_type()} if self.engine.biases else {}),
        }

    def records(self, cycle: int) -> dict[str, Array]:
        """What a checkpoint keeps. Only rank 0's are whole."""
        totals = {"totals": np.array(json.dumps(self.totals()))}
        return self.history.records(cycle) | totals | (self.files.records() if self.files else {})

    def restore(self, checkpoint: Checkpoint) -> None:
        """Take up a checkpoint's records. Older ones have no totals."""
        world = self.domain.world
        self.history.restore(checkpoint)
        if self.files:
            self.files.restore(checkpoint)
        stored = world.from_root(lambda: checkpoint.records("totals", optional=["totals"]))
        if stored:
            totals = json.loads(str(stored["totals"]))
            self.engine.biases.go_on_from(totals.get("biases", {}))
            self.partly_missing = totals["partly_missing"]
            self._largest_increments = totals["largest_increments"]
            clipped = [totals["clipped"].get(name, 0) * world.is_root for name in self.domain.schema.names]
            self.engine.pipeline.consistency.clipped[:] = clipped

    def _score(self, cycle: int, column: int, values: Floats, summing: bool = False) -> None:
        """With `summing`, also add to the time sums."""
        truth = -1 if self.experiment.truth is None else self.experiment.truth
        sums = ExactSums(self.domain.world, 2, self._total_area.shape[1])
        time_sums = self.time_sums if summing else self.time_sums[:0]
        for span in self.domain.spans(self.domain.whole):
            listed = span.elements.start, span.order, span.places.point, span.places.kind
            add_squares(values, self.ensemble.members, truth, listed, self._area, sums.digits, time_sums)
            self.ensemble.release()
        self.history.squares[cycle - 1, column : column + 2] = sums.totals() / self._total_area
        if truth < 0:
            self.history.squares[cycle - 1, column] = np.nan

    def forecast(self, cycle: int, replaced: Iterable[int]) -> None:
        """Score the ensemble before its analysis, and keep what its increments will be measured from."""
        self.engine.clock.enter("diagnose")
        self._score(cycle, 0, self.ensemble.values)
        self.history.replaced += [(cycle, member + 1) for member in replaced]
        if self.experiment.config.output.increments and self._is_kept(cycle):
            self._prior = self.ensemble.copy_of_states(seldom_used=True)
        if cycle == self.settings.count:
            self._increments = Increments(self.ensemble, seldom_used=True)
            self.engine.pipeline.for_each(self._increments.before)

    def observations(self, cycle: int, comparison: Comparison) -> None:
        """Score the ensemble against the assimilated and the evaluated observations."""
        is_compared = comparison.is_assimilated | comparison.is_evaluated
        _, *scores = innovation_summary(self.domain.world, comparison.own, comparison.ranks, is_compared)
        self.history.observed[cycle - 1] = comparison.assimilated, *scores

    def _posterior(self, cycle: int, assimilation: Assimilation) -> None:
        """Keep each observation's statistics, and add to the sums by type."""
        checked = assimilation.comparison.checked
        network = assimilation.comparison.priors.network
        statistics = assimilation.statistics(Stored(self.ensemble, self.ensemble.values))
        if self.files:
            self.files.record(cycle, checked.status, statistics)
        if cycle > self.burn_in:
            table = dataclasses.replace(network.screened.table, value=checked.value)
            for name, sums in sums_by_type(network.world, table, checked.status, statistics).items():
                self.history.by_type[name] = self.history.by_type.get(name, 0) + sums
            for group, own in verification_sums(network.world, table, checked.status, statistics).items():
                self.history.add_scores(group, own)

    def _note_parameters(self, cycle: int) -> None:
        self.history.parameter_values[cycle - 1] = present_values(self.ensemble)
        members = SomeStates(Stored(self.ensemble, self.ensemble.values), range(self.ensemble.members))
        for k, request in enumerate(self._parameters):
            self.history.parameter_means[cycle - 1, k] = request.fetch(members).mean(dtype=float)

    def _is_kept(self, cycle: int) -> bool:
        """Whether this analysis's increments and maps of influence are to be written."""
        every = self.settings.save_every
        return cycle == self.settings.count or bool(every and cycle % every == 0)

    def _write_increments(self, cycle: int, prior: Floats) -> None:
        """Each member's posterior less its `prior`, which is overwritten."""
        experiment = self.experiment
        values = self.ensemble.values
        for part in self.ensemble.slices():
            prior[:, part] = values[:, part] - prior[:, part]
        states = range(experiment.members) if experiment.background is None else [experiment.background]
        folder = self.folder.path / "increments" / f"{cycle:06d}"
        for number, state in enumerate(states, 1):
            increment = Stored(self.ensemble, prior[state:])
            self._write(
                folder / f"mem{number:03d}.nc", [""], increment, cycle, title="posterior less prior", cycle=cycle
            )

    def _write(self, path: Path, suffixes: list[str], values: Derived, after_cycle: int, **attrs: object) -> None:
        self._publish(FieldFile(path, suffixes, attrs, values.dtype), values, after_cycle)

    def _publish(self, file: FieldFile, values: Derived, cycle: int) -> None:
        world = self.domain.world
        partial = file._replace(path=world.from_root(lambda: self.folder.ledger.temporary(file.path.name)))
        write_out(self.ensemble, [(values, FieldOutput(self.engine, partial, self.experiment.catalog_after(cycle)))])
        world.from_root(lambda: self.folder.ledger.move_in(partial.path, file.path))

    def _save_state(self, folder: str, cycle: int, values: Floats) -> None:
        truth = values[:0] if self.experiment.truth is None else values[self.experiment.truth :][:1]
        states = statistics_of(self.ensemble, lambda *m: [*m[:2], *self.ensemble.take(truth, m[2])], _FLOAT, values)
        path = self.folder.path / folder / f"{cycle:06d}.nc"
        suffixes = ["", "_spread", "_truth"][: 2 + len(truth)]
        self._write(path, suffixes, states, cycle, cycle=cycle, model_time=self.experiment.timeline.at(cycle))

    def _save_members(self, cycle: int) -> None:
        world = self.domain.world
        name = f"states/{cycle:06d}"
        partial = world.from_root(lambda: self.folder.ledger.temporary("members"))
        write_members(self.experiment, self.engine, cycle, partial)

        def publish() -> None:
            ledger = self.folder.ledger
            ledger.remove(lambda own: own.startswith(f"{name}/"))  # a run may have been killed after it wrote them
            ledger.move_in(partial, self.folder.path / name)

        world.from_root(publish)

    def analysis(self, cycle: int, assimilation: Assimilation) -> None:
        """Score and write what an analysis has left, and note the seconds of its cycle."""
        self.engine.clock.enter("diagnose")
        maps = assimilation.map_influence() if self._is_kept(cycle) else None
        if maps is not None:
            path = self.folder.path / "influence" / f"{cycle:06d}.nc"
            self._publish(influence_file(path, maps.dtype), Stored(self.ensemble, maps), cycle)
        if self.wants_posterior:
            self._posterior(cycle, assimilation)
        if self._prior is not None:
            self._write_increments(cycle, self._prior)
        if self._increments:
            self.engine.pipeline.for_each(self._increments.after)
            self._largest_increments = self._increments.largest.by_variable(self.domain.world)
        self._prior = self._increments = None
        self._score(cycle, 2, self.ensemble.values, summing=cycle > self.burn_in)
        self._note_parameters(cycle)
        self.history.watch(cycle)
        self.state(cycle)
        self.history.note_seconds(cycle, self.engine.clock)

    def state(self, cycle: int) -> None:
        """Save the ensemble's moments, and keep it for the smoother, if either is due. Cycle 0 is the start."""
        settings = self.settings
        if settings.save_every and cycle % settings.save_every == 0:
            self._save_state("states", cycle, self.ensemble.values)
            if settings.save_members and cycle:
                self._save_members(cycle)
        if settings.smoother_lag and cycle % (settings.save_every or 1) == 0:
            self.past[cycle] = self.ensemble.copy_of_states()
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

        def means(states: range, positions: Indices) -> Floats:
            mean, variance, error = self.ensemble.take(self.time_sums, positions) / (cycles - self.burn_in)
            return np.array([mean, np.sqrt(variance), np.sqrt(error)])[states.start : states.stop]

        if cycles > self.burn_in:
            suffixes = ["", "_spread", "_rmse"][: 2 + (self.experiment.truth is not None)]
            title = f"analyses of cycles {self.burn_in + 1} to {cycles}"
            self._write(path, suffixes, Derived(self.ensemble, means, _FLOAT), cycles, title=title)
