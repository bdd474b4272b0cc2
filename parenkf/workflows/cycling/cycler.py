"""Forecast, analyse, repeat."""

import time

import numpy as np

from parenkf.diagnostics.innovations import warn_of_huge_innovations
from parenkf.diagnostics.timing import Progress, Stopwatch
from parenkf.engine.decomposition.ensemble import Stored
from parenkf.engine.decomposition.transpose import Transpose
from parenkf.engine.engine import Engine, check_ensemble_size
from parenkf.engine.memory import Budget, JobSize, stored_values
from parenkf.engine.observing.network import Network
from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations, by_table_row
from parenkf.engine.reading.undeclared_land import warn_of_undeclared_land
from parenkf.engine.update.posterior_hx import FollowedRows
from parenkf.engine.warnings import unreached_variables, warn_of_unreached
from parenkf.errors import MOST_WARNINGS, InputError, warnings_so_far
from parenkf.numerics.arrays import Floats, Integers
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.output_folder import OutputFolder
from parenkf.workflows.cycling import checkpointing
from parenkf.workflows.cycling.forecast_jobs import take_forecasts
from parenkf.workflows.cycling.history import PHASES
from parenkf.workflows.cycling.recorder import Recorder
from parenkf.workflows.files.open_inputs import open_control, open_static, read_inflation
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.forecasting.forecaster import Forecaster, MemberTransfer, states_in
from parenkf.workflows.forecasting.replacement import replace_members
from parenkf.workflows.forecasting.start import start_ensemble
from parenkf.workflows.windows.feeds import feed_for
from parenkf.workflows.windows.file_feed import FileFeed
from parenkf.workflows.windows.twin_feed import observation_errors
from parenkf.workflows.windows.window import Window


class Cycler:
    """The ensemble lives on the engine's domains, and visits the forecast groups a few members at a time.

    Every method is collective.
    """

    def __init__(self, experiment: Experiment, folder: OutputFolder, checkpoint: Checkpoint | None) -> None:
        self.experiment = experiment
        self.folder = folder
        self.checkpoint = checkpoint
        self.world = experiment.world
        self.config = experiment.config
        schema = experiment.schema
        check_ensemble_size(experiment.members, self.config)
        survey = checkpointing.survey_checkpoint(experiment, checkpoint) if checkpoint else experiment.survey_at_start()
        if experiment.source and not checkpoint:
            warn_of_undeclared_land(self.world, experiment.source, survey.common, self.config)
        self.feed = feed_for(experiment)
        self.clock = Stopwatch()
        self.cycle = 0
        density = self.feed.density()
        extra_states = experiment.moving.stop - experiment.members
        static = open_static(self.world, self.config, schema, experiment.catalog)
        job = JobSize(
            schema=schema,
            values=stored_values(schema, survey.counts),
            members=experiment.members,
            observations=density.observations,
            extra_states=extra_states,
            cycling=True,
            static=len(static or ()),
        )
        self.engine = Engine(
            self.world, self.config, schema, survey, density, Budget(self.world, self.config, job), self.clock
        )
        self.ensemble = self.engine.make_room()
        self.engine.add_static(static)
        self.recorder = Recorder(experiment, self.ensemble, folder)
        self.forecaster = Forecaster(experiment, self.ensemble.dtype)
        transpose = Transpose(self.engine.domain, self.ensemble.band)
        self._transfers = [
            MemberTransfer(self.ensemble, r, transpose) for r in self.forecaster.rounds(experiment.moving)
        ]
        self._earlier_warnings: list[str] = []
        self._unreached = set() if checkpoint else set(schema.names)  # a checkpoint does not say which were reached
        self._planned: tuple[Window, Priors] | None = None
        self._spent = np.zeros(len(PHASES))
        self._has_warned = False

    def _arrays(self) -> dict[str, Floats]:
        arrays = {"ensemble": self.ensemble.values, "time_sums": self.recorder.time_sums}
        if self.engine.pipeline.adaptive is not None:
            arrays["inflation"] = self.engine.pipeline.adaptive
        return arrays | {f"past{cycle}": values for cycle, values in self.recorder.past.items()}

    def warnings(self) -> list[str]:
        """Not collective: those of the whole run, before it was resumed too."""
        return list(dict.fromkeys(self._earlier_warnings + warnings_so_far()))[:MOST_WARNINGS]

    def start(self, progress: Progress) -> None:
        """Make or read the first ensemble."""
        start_ensemble(self.experiment, self.ensemble, Stopwatch(progress))
        if self.config.inflation.file:
            read_inflation(self.config.inflation.file, self.engine)
        if self.experiment.background is not None:
            self.ensemble.recentre(self.ensemble.values[self.experiment.background])

    def resume(self, checkpoint: Checkpoint) -> None:
        """Take up the ensemble and the records of a checkpoint."""
        self.cycle = checkpoint.cycle
        ensemble = self.ensemble
        for name in checkpoint.pieces:
            if name.startswith("past"):
                self.recorder.past[int(name.removeprefix("past"))] = ensemble.new_states(len(ensemble.values))
        for name, array in self._arrays().items():
            ensemble.load(checkpointing.stored_array(self.experiment, checkpoint, name, len(array)), array, Stopwatch())
        if self.engine.pipeline.adaptive is not None:
            self.engine.pipeline.complete_adaptive()
        self.recorder.history.restore(checkpoint)
        self._earlier_warnings = self.world.from_root(checkpoint.warnings)
        if isinstance(self.feed, FileFeed):
            self.feed.restore(checkpoint)

    def save(self) -> float:
        """Returns the seconds that it took."""
        if self.checkpoint and self.checkpoint.cycle == self.cycle:
            return 0.0
        self.clock.enter("checkpoint")
        began = time.perf_counter()
        history = self.recorder.history
        output = self.config.output.directory
        records = history.records(self.cycle) | (self.feed.fates() if isinstance(self.feed, FileFeed) else {})
        records["warnings"] = np.array(self.warnings(), str)
        records["shape"] = np.array([self.experiment.members, self.experiment.schema.full_size])
        # The start is not kept to fall back on: it is only the inputs. Nor is one of version 1, which has no index.
        previous = self.checkpoint if self.checkpoint and self.checkpoint.cycle and self.checkpoint.checksums else None
        self.checkpoint = checkpointing.save(
            self.ensemble,
            self.folder,
            self.config,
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

    def _priors_for(self, window: Window) -> Priors:
        if self._planned and self._planned[0] is window:
            return self._planned[1]
        priors = self.engine.new_priors(self.engine.plan(window.screened, window.batches, window.slot))
        self._planned = (window, priors) if window.recurs else self._planned
        return priors

    def _forecast(self, timely: Priors, final: Priors) -> dict[int, str]:
        """Fill `timely` with H(x) at each observation's own time, and `final` with that at the end.

        Returns how any members failed that are to be replaced.
        """
        lost: dict[int, str] = {}
        forecaster = self.forecaster
        clock = self.clock
        members = Stored(self.ensemble, self.ensemble.values)
        for transfer in self._transfers:
            clock.enter("transpose")
            rows = forecaster.members_in(transfer.round)
            store = forecaster.room(rows)
            transfer.to_groups(store)
            clock.enter("forecast")
            for slot in forecaster.run(store, rows, self.cycle, timely.network.operator.slots):
                clock.enter("transpose")
                transfer.to_owners(store)
                clock.enter("observe")
                timely.observe(members, states_in(transfer.round), slot)
                clock.enter("forecast")
            lost |= self.experiment.program.lost if self.experiment.program else {}
            clock.enter("transpose")
            transfer.to_owners(store)
        clock.enter("observe")
        timely.observe(members, self.experiment.moving, self.experiment.timeline.slots)
        if final is not timely:
            final.observe(members, self.experiment.moving)
        if not self.config.model.replace_failed:
            return {}
        return {row: failure for theirs in self.world.gather(lost) for row, failure in theirs.items()}

    def _observed_values(self, timely: Priors, final: Priors) -> Floats | None:
        """For this rank's observations, unless they are just those of the table."""
        experiment = self.experiment
        twin = self.config.twin
        network = final.network
        if twin and experiment.truth is not None:
            value = timely.beyond[-1] + observation_errors(network, twin.seed, self.cycle)
        elif final is timely:
            return None
        else:
            value = network.screened.table.value[network.own_table_rows]
        if final is timely or self.config.cycle.timing == "analysis-time":
            return value
        with np.errstate(invalid="ignore"):  # Hunt's time interpolation: the innovation is that of its own time
            if experiment.background is not None:
                return value + final.beyond[0] - timely.beyond[0]
            return value + final.rows.moments()[0] - timely.rows.moments()[0]

    def _warn_of_innovations(self, window: Window, network: Network, checked: CheckedObservations) -> None:
        """In one cycle only, so that a long run does not say the same again and again."""
        if len(network) and not self._has_warned:
            found = warn_of_huge_innovations(self.world, window.screened.table, network.own_table_rows, *checked)
            self._has_warned = bool(found) or window.recurs

    def _review_reach(self, window: Window, network: Network, status: Integers, has_update: bool) -> None:
        if has_update and self._unreached:
            self._unreached = unreached_variables(self.engine, network, status, self._unreached)
        if self.cycle == self.config.cycle.count or (has_update and window.recurs):
            warn_of_unreached(self.experiment.schema, self._unreached)
            self._unreached = set()

    def _record_influence(
        self, network: Network, checked: CheckedObservations, posterior: tuple[Floats, Floats]
    ) -> None:
        after = {"posterior_mean": by_table_row(network, *posterior)[0], "dfs": self.engine.signal(network)}
        self.recorder.innovations(self.cycle, network, checked, after)
        maps = self.engine.map_influence() if self.recorder.is_kept(self.cycle) else None
        if maps is not None:
            self.recorder.influence(self.cycle, maps)

    def _analyse(self, window: Window, priors: Priors, checked: CheckedObservations) -> None:
        engine = self.engine
        experiment = self.experiment
        output = self.config.output
        followed = FollowedRows(priors, checked) if output.influence else None
        prior = self.recorder.copy_of_members() if output.increments and self.recorder.is_kept(self.cycle) else None
        update = engine.sweep(priors, checked, self.cycle, window.recurs)
        self._review_reach(window, priors.network, checked.status, update is not None)
        control = open_control(self.world, self.config, experiment.schema, experiment.catalog, self.cycle)
        if control:
            engine.set_centre(control)
        engine.update(update, self.cycle, self.recorder.past.values())
        if experiment.background is not None:
            self.ensemble.mean_into(self.ensemble.values[experiment.background])
        if followed:
            self._record_influence(priors.network, checked, followed.posterior(engine.pipeline, update))
        if prior is not None:
            self.recorder.increments(self.cycle, prior)

    def step(self, from_forecasts: bool = False) -> None:
        """`from_forecasts` are those that jobs of their own have made from the last checkpoint."""
        self.cycle += 1
        engine = self.engine
        ensemble = self.ensemble
        recorder = self.recorder
        background = self.experiment.background
        self.clock.enter("sweep")
        window = self.feed.window(self.cycle)
        priors = timely = self._priors_for(window)
        network = priors.network
        wants_final = self.forecaster.wants_final
        simultaneous = network.operator.slots <= {self.experiment.timeline.slots}
        if network.stencils and not (simultaneous or wants_final):
            raise InputError(
                "filter.priors = 'recomputed' sees only the present state; set cycle.timing = 'interpolated'"
            )
        if wants_final and not simultaneous:
            timely = engine.new_priors(network)

        if from_forecasts:
            assert self.checkpoint
            self.clock.enter("transpose")
            lost = take_forecasts(self.experiment, self.checkpoint, ensemble, window, timely, priors)
        else:
            lost = self._forecast(timely, priors)
        if lost:
            replace_members(self.experiment, engine, self.cycle, lost, {timely, priors})
            recorder.history.replaced += [(self.cycle, row + 1) for row in sorted(lost)]
        if background is not None:
            ensemble.recentre(ensemble.values[background])
            engine.observe(priors)
        priors.read_stencils(Stored(ensemble, ensemble.values))
        self.clock.enter("diagnose")
        recorder.forecast(self.cycle)

        checked = engine.check(priors, self._observed_values(timely, priors), simultaneous or wants_final)
        recorder.observations(self.cycle, priors, checked)
        self.feed.record(self.cycle, priors, checked)
        self._warn_of_innovations(window, network, checked)
        self._analyse(window, priors, checked)

        self.clock.enter("diagnose")
        recorder.analysis(self.cycle)
        seconds = self.clock.reading()
        seconds["sweep"] += seconds.get("observe", 0.0)
        spent = np.array([seconds.get(phase, 0.0) for phase in PHASES])
        recorder.history.seconds[self.cycle - 1] = spent - self._spent
        self._spent = spent
