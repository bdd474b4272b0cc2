"""Forecast, analyse, repeat."""

import time

import numpy as np

from parenkf.diagnostics.innovations import warn_of_huge_innovations
from parenkf.diagnostics.timing import Progress, Stopwatch
from parenkf.engine.analysis import plan_domain
from parenkf.engine.assimilator import Assimilator, check_ensemble_size
from parenkf.engine.ensemble import Ensemble
from parenkf.engine.network import Network
from parenkf.engine.priors import Priors
from parenkf.engine.reach import taper_for
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array
from parenkf.observations.table import Status
from parenkf.parallel.transpose import plan_rounds
from parenkf.storage.checkpoint import Checkpoint
from parenkf.storage.output_folder import remove
from parenkf.workflows.cycling import checkpointing
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.feeds import Window, feed_for
from parenkf.workflows.cycling.forecaster import Forecaster, Seen
from parenkf.workflows.cycling.handover import stored_usable
from parenkf.workflows.cycling.history import PHASES
from parenkf.workflows.cycling.recorder import Recorder
from parenkf.workflows.cycling.start import start_ensemble, usable_at_start
from parenkf.workflows.open_inputs import read_inflation


class Cycler:
    """The ensemble lives in the domain layout, and visits the forecast groups a few members at a time.

    Every method is collective.
    """

    def __init__(self, experiment: Experiment, checkpoint: Checkpoint | None) -> None:
        self.experiment, self.checkpoint, self.world, self.config = (
            experiment,
            checkpoint,
            experiment.world,
            experiment.config,
        )
        check_ensemble_size(experiment.members, self.config)
        usable = (
            self.world.from_root(lambda: stored_usable(checkpoint, experiment))
            if checkpoint
            else usable_at_start(experiment)
        )
        self.feed, self.clock, self.cycle = feed_for(experiment, usable), Stopwatch(), 0
        self.taper = taper_for(self.feed.everything, experiment.schema, self.config)
        domain = plan_domain(self.world, experiment.schema, usable, self.feed.everything, self.config)
        self.ensemble = Ensemble(domain, experiment.members, self.config, experiment.moving.stop - experiment.members)
        self.assimilator, self.forecaster = Assimilator(self.ensemble, self.config, self.clock), Forecaster(experiment)
        self.recorder = Recorder(experiment, self.ensemble, self.feed.everything)
        self._planned: tuple[Window, Priors] | None = None
        self._spent, self._has_warned = np.zeros(len(PHASES)), False

    def _arrays(self) -> dict[str, Array]:
        arrays = {"ensemble": self.ensemble.values, "time_sums": self.recorder.time_sums}
        if adaptive := self.assimilator.pipeline.adaptive:
            arrays["inflation"] = np.pad(adaptive, ((0, 0), (0, self.ensemble.values.shape[1] - len(adaptive.factor))))
        return arrays | {f"past{cycle}": values for cycle, values in self.recorder.past.items()}

    def start(self, progress: Progress) -> None:
        start_ensemble(self.experiment, self.ensemble, Stopwatch(progress))
        if (adaptive := self.assimilator.pipeline.adaptive) and self.config.inflation.file:
            read_inflation(self.config.inflation.file, self.ensemble, adaptive)
        if self.experiment.background is not None:
            self.ensemble.recentre(self.ensemble.values[self.experiment.background])

    def resume(self, checkpoint: Checkpoint) -> None:
        self.cycle, recorder = checkpoint.cycle, self.recorder
        recorder.past = {
            int(name[4:]): np.empty_like(self.ensemble.values) for name in checkpoint.pieces if name.startswith("past")
        }
        checkpointing.restore(self.ensemble, checkpoint, arrays := self._arrays())
        for part, stored in zip(self.assimilator.pipeline.adaptive or (), arrays.get("inflation", ()), strict=True):
            part[:] = stored[: len(part)]
        recorder.history.restore(records := self.world.from_root(checkpoint.records))
        known = ~np.isnan(records["prior_mean"]) | np.isin(records["status"], (Status.OUTSIDE, Status.MASKED))
        for name, column in recorder.fates.items():
            if len(column) >= len(known):  # files of later observations may have been added
                column[: len(known)][known] = records[name][known]

    def save(self) -> float:
        """Returns the seconds that it took."""
        if self.checkpoint and self.checkpoint.cycle == self.cycle:
            return 0.0
        self.clock.enter("checkpoint")
        began, recorder, output = time.perf_counter(), self.recorder, self.config.output.directory
        shape = np.array([self.experiment.members, self.experiment.schema.full_size])
        records = {
            "usable": np.packbits(self.ensemble.domain.usable),
            "shape": shape,
            **recorder.history.records(self.cycle),
            **recorder.fates,
        }
        self.checkpoint = checkpointing.save(self.ensemble, self.config, self.cycle, self._arrays(), records)

        def tidy() -> None:
            recorder.history.write(output / "history.nc", self.cycle)
            for path in [output / "forecasts", *(p for p in output.glob("work/*") if p.name != f"{self.cycle:06d}")]:
                remove(path)

        self.world.from_root(tidy)
        return time.perf_counter() - began

    def _priors_for(self, window: Window) -> Priors:
        if self._planned and self._planned[0] is window:
            return self._planned[1]
        with self.world.together():
            network = Network(self.ensemble.domain, window.screened, self.taper, self.config, window.batches)
            if not window.simultaneous and network.stencils and not self.forecaster.wants_final:
                raise InputError(
                    "filter.priors = 'recomputed' sees only the present state; set cycle.timing = 'interpolated'"
                )
        priors = Priors(network, self.ensemble.members, self.ensemble.dtype)
        self._planned = (window, priors) if window.count else self._planned
        return priors

    def _forecast(self, window: Window, priors: Priors, earlier: Priors | None) -> dict[int, Seen]:
        """Fills the priors with the members' H(x), and returns that of the other rows, on every rank."""
        experiment, ensemble, group, others = self.experiment, self.ensemble, self.experiment.group, dict[int, Seen]()
        for turn in plan_rounds(experiment.moving, experiment.leaders, ensemble.member_bytes + 8 * window.count):
            self.clock.enter("transpose")
            mine, whole = ensemble.gather(turn)
            self.clock.enter("forecast")
            shared = turn.get(self.world.rank - group.rank, range(0))
            with self.world.together():
                seen = self.forecaster.run(
                    shared,
                    whole if group.is_root else np.empty((len(shared), whole.shape[1]), whole.dtype),
                    self.cycle,
                    window,
                )
            self.clock.enter("transpose")
            ensemble.scatter(turn, whole)
            priors.receive(turn, whole, seen.final[: len(mine)])
            if earlier:
                earlier.receive(turn, whole, seen.timely[: len(mine)])
            others |= {
                row: Seen(seen.timely[row - mine.start], seen.final[row - mine.start])
                for row in mine[max(ensemble.members - mine.start, 0) :]
            }
        return {row: seen for part in self.world.gather(others) for row, seen in part.items()}

    def _observed_values(
        self, window: Window, priors: Priors, earlier: Priors | None, others: dict[int, Seen]
    ) -> Array:
        experiment, twin = self.experiment, self.config.twin
        if twin and experiment.truth is not None:
            value = others[experiment.truth].timely + window.errors(twin.seed, self.cycle)
        else:
            value = window.screened.table.value[priors.network.rows]
        with np.errstate(invalid="ignore"):  # Hunt's time interpolation: the innovation is that of its own time
            if earlier:
                return value + priors.moments()[0] - earlier.moments()[0]
            if experiment.background is not None and self.config.cycle.timing != "analysis-time":
                return value + others[experiment.background].final - others[experiment.background].timely
        return value

    def step(self) -> None:
        self.cycle += 1
        ensemble, recorder, background, timing = (
            self.ensemble,
            self.recorder,
            self.experiment.background,
            self.config.cycle.timing,
        )
        self.clock.enter("sweep")
        priors = self._priors_for(window := self.feed.window(self.cycle))
        interpolating = timing == "interpolated" and background is None and not window.simultaneous
        earlier = Priors(priors.network, ensemble.members, ensemble.dtype) if interpolating else None
        others = self._forecast(window, priors, earlier)
        if background is not None:
            ensemble.recentre(ensemble.values[background])
            self.assimilator.observe(priors)
        self.clock.enter("diagnose")
        recorder.forecast(self.cycle)
        value = self._observed_values(window, priors, earlier, others)
        judged = self.assimilator.judge(
            priors, window.screened, value, window.simultaneous or self.forecaster.wants_final
        )
        recorder.observations(self.cycle, window, priors, judged)
        if window.count and not self._has_warned:
            warn_of_huge_innovations(
                window.screened.table,
                priors.network.rows,
                value - judged.mean,
                np.hypot(judged.spread, judged.error_sd),
            )
            self._has_warned = True
        self.assimilator.update(priors, window.screened, judged, self.cycle, recorder.past.values())
        if background is not None:
            ensemble.values[background] = ensemble.moments()[0]
        self.clock.enter("diagnose")
        recorder.analysis(self.cycle)
        self.clock.enter("diagnose")
        spent = np.array([self.clock.seconds[phase] for phase in PHASES])
        recorder.history.seconds[self.cycle - 1], self._spent = spent - self._spent, spent
