"""Forecast, analyse, repeat."""

import time

import numpy as np

from parenkf.diagnostics.timing import Progress, Stopwatch
from parenkf.engine.assimilation import Comparison, assimilate
from parenkf.engine.engine import Engine
from parenkf.engine.problem import Problem
from parenkf.engine.warnings import Review
from parenkf.errors import MOST_WARNINGS, warnings_so_far
from parenkf.numerics.arrays import Floats
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.output_folder import OutputFolder
from parenkf.workflows.cycling import checkpointing
from parenkf.workflows.cycling.leads import Leads
from parenkf.workflows.cycling.observed_forecast import ObservedForecast
from parenkf.workflows.cycling.recorder import Recorder
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.forecasting.start import start_ensemble
from parenkf.workflows.windows.file_feed import FileFeed
from parenkf.workflows.windows.window import Feed


class Cycler:
    """The cycles of one run, and its checkpoints. Every method is collective."""

    def __init__(
        self, experiment: Experiment, feed: Feed, problem: Problem, folder: OutputFolder, checkpoint: Checkpoint | None
    ) -> None:
        self.experiment = experiment
        self.feed = feed
        self.folder = folder
        self.checkpoint = checkpoint
        self.world = experiment.world
        self.config = experiment.config
        self.cycle = 0
        self.engine = Engine(self.world, self.config, problem, Stopwatch())
        self.ensemble = self.engine.ensemble
        self.recorder = Recorder(experiment, self.engine, folder, feed if isinstance(feed, FileFeed) else None)
        self.forecast = ObservedForecast(experiment, self.engine, self.recorder.wants_posterior)
        self.leads = Leads(self.forecast, self.recorder.history)
        self.review = Review(experiment.schema, resumed=bool(checkpoint))
        self._earlier_warnings: list[str] = []

    def step(self, from_forecasts: bool = False) -> None:
        """One cycle. `from_forecasts` are those that jobs of their own have made from the last checkpoint."""
        self.cycle = cycle = self.cycle + 1
        experiment = self.experiment
        recorder = self.recorder
        window = self.feed.window(cycle)

        priors = self.forecast.room_for(window)
        self.leads.advance(cycle, priors.plan)
        own_time = self.forecast.run(cycle, window, priors, self.checkpoint if from_forecasts else None)
        self.leads.begin(cycle, own_time)
        self.forecast.complete(cycle, priors, own_time)
        recorder.forecast(cycle, self.forecast.replaced)

        def before_sweep(comparison: Comparison) -> None:
            recorder.observations(cycle, comparison)
            self.review.note(comparison, is_typical=window.recurs)

        assimilation = assimilate(self.engine, priors, before_sweep)
        control = experiment.control_for(cycle)
        if control:
            self.engine.set_centre(control)
        assimilation.apply(recorder.past.values())
        if experiment.background is not None:
            self.ensemble.mean_into(self.ensemble.values[experiment.background])

        recorder.analysis(cycle, assimilation)
        if cycle == self.config.cycle.count:
            self.review.conclude()

    def _arrays(self) -> dict[str, Floats]:
        arrays = {"ensemble": self.ensemble.values, "time_sums": self.recorder.time_sums}
        if self.engine.pipeline.adaptive is not None:
            arrays["inflation"] = self.engine.pipeline.adaptive
        arrays |= {f"lead{cycle}": values for cycle, values in self.leads.going_on.items()}
        return arrays | {f"past{cycle}": values for cycle, values in self.recorder.past.items()}

    def warnings(self) -> list[str]:
        """Not collective: those of the whole run, before it was resumed too."""
        return list(dict.fromkeys(self._earlier_warnings + warnings_so_far()))[:MOST_WARNINGS]

    def start(self, progress: Progress) -> None:
        """Make or read the first ensemble."""
        self.recorder.partly_missing = start_ensemble(self.experiment, self.engine, progress)

    def resume(self, checkpoint: Checkpoint) -> None:
        """Take up the ensemble and the records of a checkpoint."""
        self.cycle = checkpoint.cycle
        ensemble = self.ensemble
        for name in checkpoint.pieces:
            for prefix, by_cycle in (("past", self.recorder.past), ("lead", self.leads.going_on)):
                if name.startswith(prefix):
                    by_cycle[int(name.removeprefix(prefix))] = ensemble.new_states(len(ensemble.values))
        for name, array in self._arrays().items():
            ensemble.load(checkpointing.stored_array(self.experiment, checkpoint, name, len(array)), array, Stopwatch())
        if self.engine.pipeline.adaptive is not None:
            self.engine.pipeline.complete_adaptive()
        self.recorder.restore(checkpoint)
        self._earlier_warnings = self.world.from_root(checkpoint.warnings)

    def save(self) -> float:
        """Write a checkpoint, and return the seconds that it took."""
        if self.checkpoint and self.checkpoint.cycle == self.cycle:
            return 0.0
        self.engine.clock.enter("checkpoint")
        began = time.perf_counter()
        history = self.recorder.history
        output = self.config.output.directory
        records = self.recorder.records(self.cycle)
        records["warnings"] = np.array(self.warnings(), str)
        records["shape"] = np.array([self.experiment.members, self.experiment.schema.full_size])
        # The start is not kept to fall back on: it is only the inputs. Nor is one of version 1, which has no index.
        previous = self.checkpoint if self.checkpoint and self.checkpoint.cycle and self.checkpoint.checksums else None
        self.checkpoint = checkpointing.save(
            self.engine,
            self.folder,
            self.cycle,
            arrays=self._arrays(),
            records=records,
            previous=previous,
        )
        needed = tuple(f"work/{kept.cycle:06d}/" for kept in (self.checkpoint, previous) if kept)

        def tidy() -> None:
            ledger = self.folder.ledger
            ledger.publish(output / "history.nc", lambda path: history.write(path, self.cycle))
            ledger.remove(lambda name: name.startswith(("forecasts/", "work/")) and not name.startswith(needed))

        self.world.from_root(tidy)
        return time.perf_counter() - began
