"""What a cycling run keeps: scores, time means, saved states, and the smoother's past ensembles."""

import dataclasses
import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.diagnostics.innovations import sums_by_type
from parenkf.diagnostics.scores import innovation_summary
from parenkf.diagnostics.verification import verification_sums
from parenkf.engine.assimilation import Assimilation, Comparison
from parenkf.engine.decomposition.ensemble import Stored, computed
from parenkf.engine.decomposition.writing import ToSend, write_out
from parenkf.kernels.arrays.inflation import moments
from parenkf.numerics.arrays import Array, Floats
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.output_folder import OutputFolder
from parenkf.storage.results import FieldFile
from parenkf.storage.slab_states import StateArray
from parenkf.workflows.cycling.history import History
from parenkf.workflows.cycling.member_files import write_members
from parenkf.workflows.cycling.state_scores import StateScores
from parenkf.workflows.cycling.states import States, UpdateScores, Wanted
from parenkf.workflows.files.write_results import FieldOutput, influence_file
from parenkf.workflows.forecasting.parameters import present_values
from parenkf.workflows.windows.file_feed import FileFeed

_FLOAT = np.dtype(float)


class Recorder:
    """Every method is collective."""

    def __init__(
        self, states: States, folder: OutputFolder, files: FileFeed | None, resumed: Checkpoint | None
    ) -> None:
        """`files` keep the fate of each observation, if those come from files."""
        self.states = states
        self.engine = engine = states.engine
        self.files = files
        self.folder = folder
        self.experiment = experiment = states.experiment
        self.ensemble = engine.ensemble
        self.domain = engine.domain
        config = experiment.config
        self.settings = config.cycle
        self.burn_in = config.burn_in
        self._scores = StateScores(self.ensemble)
        self.history = History(experiment, self.domain.counts[: len(experiment.schema.fields)].astype(float))
        # Of the mean, the squares of spread and error, and a twin's error itself, which older checkpoints lack
        stored = max(end for _, end in resumed.pieces["time_sums"]) if resumed else 3 + bool(config.twin)
        self.time_sums = states.new_time_sums(stored)
        self.past: dict[int, Floats] = {}
        is_scored = config.output.influence or config.observations.has_verifying or bool(engine.biases)
        self.wants_posterior = bool(files) or is_scored  # in observation space
        self.partly_missing = 0
        self._largest_increments: dict[str, Any] = {}
        self._prior: StateArray | None = None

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

    def _note_scores(self, cycle: int, column: int, squares: Floats) -> None:
        self.history.squares[cycle - 1, column : column + 2] = squares
        if self.experiment.truth is None:
            self.history.squares[cycle - 1, column] = np.nan

    def forecast(self, cycle: int, replaced: Iterable[int]) -> None:
        """Note the members that were replaced, and keep what the increments will be measured from."""
        self.engine.clock.enter("diagnose")
        self.history.replaced += [(cycle, member + 1) for member in replaced]
        if self.experiment.config.output.increments and self._is_kept(cycle):
            self._prior = self.states.copy()

    def wanted(self, cycle: int) -> Wanted:
        """Not collective: say what is to be measured during a cycle's update."""
        return Wanted(self._scores, self.time_sums, cycle > self.burn_in, cycle == self.settings.count)

    def observations(self, cycle: int, comparison: Comparison) -> None:
        """Score the ensemble against the assimilated and the evaluated observations."""
        is_compared = comparison.is_assimilated | comparison.is_evaluated
        _, *scores = innovation_summary(self.domain.world, comparison.own, comparison.ranks, is_compared)
        self.history.observed[cycle - 1] = comparison.assimilated, *scores

    def _posterior(self, cycle: int, assimilation: Assimilation) -> None:
        """Keep each observation's statistics, and add to the sums by type."""
        checked = assimilation.comparison.checked
        network = assimilation.comparison.priors.network
        members = range(self.ensemble.members)
        statistics = assimilation.statistics(self.states.seen_by(assimilation.comparison.priors.plan, members))
        if self.files:
            self.files.record(cycle, checked.status, statistics)
        if cycle > self.burn_in:
            table = dataclasses.replace(network.screened.table, value=checked.value)
            for name, sums in sums_by_type(network.world, table, checked.status, statistics).items():
                self.history.by_type[name] = self.history.by_type.get(name, 0) + sums
            for group, of_group in verification_sums(network.world, table, checked.status, statistics).items():
                self.history.add_scores(group, of_group)

    def _note_parameters(self, cycle: int) -> None:
        self.history.parameter_values[cycle - 1] = present_values(self.ensemble)
        for k, members in enumerate(self.states.scalars(self.history.parameters)):
            self.history.parameter_means[cycle - 1, k] = members.mean(dtype=float)

    def _is_kept(self, cycle: int) -> bool:
        """Return whether this analysis's increments and maps of influence are to be written."""
        every = self.settings.save_every
        return cycle == self.settings.count or bool(every and cycle % every == 0)

    def _write_increments(self, cycle: int, prior: StateArray) -> None:
        """Write each member's posterior less its `prior`."""
        experiment = self.experiment
        states = range(experiment.members) if experiment.background is None else [experiment.background]
        folder = self.folder.path / "increments" / f"{cycle:06d}"
        for number, state in enumerate(states, 1):
            pair = [values[state : state + 1] for values in (self.states.values, prior)]
            increment = computed(self.ensemble, pair, np.subtract, 1, self.ensemble.dtype)
            self._write(
                folder / f"mem{number:03d}.nc", [""], increment, cycle, title="posterior less prior", cycle=cycle
            )

    def _write(self, path: Path, suffixes: list[str], values: ToSend, after_cycle: int, **attrs: object) -> None:
        self._publish(FieldFile(path, suffixes, attrs, values.dtype), values, after_cycle)

    def _publish(self, file: FieldFile, values: ToSend, cycle: int) -> None:
        world = self.domain.world
        partial = file._replace(path=world.from_root(lambda: self.folder.ledger.temporary(file.path.name)))
        write_out(self.ensemble, [(values, FieldOutput(self.engine, partial, self.experiment.catalog_after(cycle)))])
        world.from_root(lambda: self.folder.ledger.move_in(partial.path, file.path))

    def _save_state(self, folder: str, cycle: int, values: StateArray) -> None:
        members, truth = values[: self.ensemble.members], values[self.states.truth]
        states = computed(self.ensemble, [members, truth], lambda x, true: [*moments(x), *true], 2 + len(truth), _FLOAT)
        path = self.folder.path / folder / f"{cycle:06d}.nc"
        suffixes = ["", "_spread", "_truth"][: 2 + len(truth)]
        self._write(path, suffixes, states, cycle, cycle=cycle, model_time=self.experiment.timeline.at(cycle))

    def _save_members(self, cycle: int) -> None:
        world = self.domain.world
        name = f"states/{cycle:06d}"
        partial = world.from_root(lambda: self.folder.ledger.temporary("members"))
        write_members(self.states, cycle, partial)

        def publish() -> None:
            ledger = self.folder.ledger
            ledger.remove(lambda path: path.startswith(f"{name}/"))  # a run may have been killed after it wrote them
            ledger.move_in(partial, self.folder.path / name)

        world.from_root(publish)

    def influence(self, cycle: int, assimilation: Assimilation) -> None:
        """Write the maps of influence, if they are due. They are measured before the update."""
        self.engine.clock.enter("diagnose")
        maps = assimilation.map_influence() if self._is_kept(cycle) else None
        if maps is not None:
            path = self.folder.path / "influence" / f"{cycle:06d}.nc"
            self._publish(influence_file(path, maps.dtype), Stored(self.ensemble, maps), cycle)

    def analysis(self, cycle: int, assimilation: Assimilation, measured: UpdateScores) -> None:
        """Score and write what an analysis has left, and note the seconds of its cycle."""
        self.engine.clock.enter("diagnose")
        if self.wants_posterior:
            self._posterior(cycle, assimilation)
        if self._prior is not None:
            self._write_increments(cycle, self._prior)
        self._prior = None
        self._largest_increments = measured.largest_increments or self._largest_increments
        self._note_scores(cycle, 0, measured.prior)
        self._note_scores(cycle, 2, measured.posterior)
        self._note_parameters(cycle)
        self.history.watch(cycle)
        self.state(cycle)
        self.history.note_seconds(cycle, self.engine.clock)

    def state(self, cycle: int) -> None:
        """Save the ensemble's moments, and keep it for the smoother, if either is due. Cycle 0 is the start."""
        settings = self.settings
        if settings.save_every and cycle % settings.save_every == 0:
            self._save_state("states", cycle, self.states.values)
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
            past = self.past[cycle]
            self._note_scores(cycle, 4, self._scores.of_held(past[: self.ensemble.members], past[self.states.truth]))
        self._save_state("smoothed", cycle, self.past[cycle])

    def write_time_mean(self, path: Path, cycles: int) -> None:
        """Write the mean of the analyses after the burn-in, if there were any."""

        def means(sums: Floats) -> list[Floats]:
            mean, variance, error, *bias = sums / (cycles - self.burn_in)
            return [mean, np.sqrt(variance), np.sqrt(error), *bias]

        if cycles > self.burn_in:
            suffixes = ["", "_spread", "_rmse", "_bias"][: 2 if self.experiment.truth is None else len(self.time_sums)]
            title = f"analyses of cycles {self.burn_in + 1} to {cycles}"
            self._write(
                path,
                suffixes,
                computed(self.ensemble, [self.time_sums], means, len(self.time_sums), _FLOAT),
                cycles,
                title=title,
            )
