"""Forecast, analyse, repeat."""

from parenkf.diagnostics.timing import Progress
from parenkf.engine.assimilation import Comparison, assimilate
from parenkf.engine.decomposition.stacks import EnsembleInFiles
from parenkf.engine.warnings import Review
from parenkf.errors import news
from parenkf.numerics.arrays import Array
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.slab_states import StateArray
from parenkf.workflows.cycling.leads import Leads
from parenkf.workflows.cycling.observed_forecast import ObservedForecast
from parenkf.workflows.cycling.recorder import Recorder
from parenkf.workflows.cycling.run import CycleJob, Run
from parenkf.workflows.cycling.states import HeldStates, States
from parenkf.workflows.cycling.states_in_files import StatesInFiles
from parenkf.workflows.cycling.twin_observations import TwinObservations
from parenkf.workflows.windows.file_feed import FileFeed

_WORTH_A_LINE = 2.0  # seconds; quicker cycles come by the thousand


class Cycler(Run):
    """The run of `parenkf cycle`."""

    def __init__(self, job: CycleJob) -> None:
        super().__init__(job)
        experiment = job.experiment
        self.feed = feed = job.feed
        self.saves_every_step = bool(self.config.model.command)  # only then can its files of earlier cycles go
        self.states: States
        if isinstance(self.ensemble, EnsembleInFiles):
            self.states = StatesInFiles(experiment, self.engine, job.folder)
        else:
            self.states = HeldStates(experiment, self.engine)
        self.recorder = Recorder(self.states, job.folder, feed if isinstance(feed, FileFeed) else None, job.checkpoint)
        self.forecast = ObservedForecast(self.states, self.recorder.wants_posterior)
        self.leads = Leads(self.forecast, self.recorder.history)
        self.drawn = None
        if self.config.twin and self.config.twin.save_observations:
            self.drawn = TwinObservations(experiment, job.folder, next(feed.parts()).table)
        self.review = Review(experiment.schema, self.config.output, resumed=bool(job.checkpoint))

    def step(self, from_forecasts: bool) -> None:
        cycle = self.done
        experiment = self.experiment
        recorder = self.recorder
        window = self.feed.window(cycle)

        priors = self.forecast.room_for(window)
        self.leads.advance(cycle, priors.plan)
        own_time = self.forecast.run(cycle, window, priors, self.checkpoint if from_forecasts else None)
        self.leads.begin(cycle, own_time)
        if self.drawn:
            self.drawn.note(cycle, window, own_time, self.forecast.values_at_own_times(cycle, own_time))
        self.forecast.complete(cycle, priors, own_time)
        recorder.forecast(cycle, self.forecast.replaced)

        def before_sweep(comparison: Comparison) -> None:
            recorder.observations(cycle, comparison)
            self.review.note(comparison, is_typical=window.recurs)

        assimilation = assimilate(self.engine, priors, before_sweep)
        control = experiment.control_for(cycle)
        if control:
            self.engine.set_centre(control)
            self.engine.pipeline.check_centre()
        recorder.influence(cycle, assimilation)
        measured = self.states.update(assimilation, recorder.past.values(), recorder.wanted(cycle))

        recorder.analysis(cycle, assimilation, measured)
        if experiment.config.model.command or recorder.history.seconds[cycle - 1].sum() > _WORTH_A_LINE:
            news.info(recorder.history.line_for(cycle))
        if cycle == self.config.cycle.count:
            self.review.conclude()

    def arrays(self) -> dict[str, StateArray]:
        arrays = {"ensemble": self.states.values, "time_sums": self.recorder.time_sums}
        if self.engine.pipeline.adaptive is not None:
            arrays["inflation"] = self.engine.pipeline.adaptive
        arrays |= {f"lead{cycle}": values for cycle, values in self.leads.going_on.items()}
        return arrays | {f"past{cycle}": values for cycle, values in self.recorder.past.items()}

    def start(self, progress: Progress) -> None:
        self.recorder.partly_missing = self.states.start(progress)

    def record_start(self) -> None:
        self.recorder.state(0)

    def restore(self, checkpoint: Checkpoint) -> None:
        ensemble = self.ensemble
        for name in checkpoint.pieces:
            for prefix, by_cycle in (("past", self.recorder.past), ("lead", self.leads.going_on)):
                if name.startswith(prefix):
                    by_cycle[int(name.removeprefix(prefix))] = ensemble.new_states(len(ensemble.values))
        for name in self.arrays():
            self.load(checkpoint, name)
        if self.engine.pipeline.adaptive is not None:
            self.engine.pipeline.complete_adaptive()
        self.recorder.restore(checkpoint)

    def records(self) -> dict[str, Array]:
        return self.recorder.records(self.done)

    def after_checkpoint(self, kept: list[Checkpoint]) -> None:
        ledger = self.folder.ledger
        needed = tuple(f"work/{checkpoint.cycle:06d}/" for checkpoint in kept)
        needed += (f"work/{self.experiment.program.forcing.folder_name}/",) if self.experiment.program else ()
        ledger.publish(self.folder.path / "history.nc", lambda path: self.recorder.history.write(path, self.done))
        ledger.remove(lambda name: name.startswith(("forecasts/", "work/")) and not name.startswith(needed))
