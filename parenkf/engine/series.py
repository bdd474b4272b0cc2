"""Many analyses from one prior. Those that have the same network share a pass, where the filter allows it."""

import collections
from typing import Any, NamedTuple, Protocol

import numpy as np

from parenkf.diagnostics.innovations import by_level_and_station, means_by_type, sums_by_type
from parenkf.diagnostics.records import scores_of_records
from parenkf.diagnostics.tally import count_by_type, warn_of_fates
from parenkf.diagnostics.timing import Progress
from parenkf.engine.assimilation import Comparison, assimilate
from parenkf.engine.decomposition.domain import Span
from parenkf.engine.decomposition.ensemble import Stored
from parenkf.engine.engine import Engine
from parenkf.engine.observing.network import Observed
from parenkf.engine.observing.priors import Priors
from parenkf.engine.report import how_written, spent_by_rank
from parenkf.engine.update.filters import augmented
from parenkf.engine.update.further_means import Shifts, further_means, is_linear_in_the_values, most_at_once
from parenkf.engine.update.increments import Increments
from parenkf.engine.update.sweep import Sweep
from parenkf.engine.warnings import Review, stop_if_strict
from parenkf.errors import warnings_so_far
from parenkf.kernels.arrays.inflation import member_mean
from parenkf.numerics.arrays import Floats, Indices, groups_of
from parenkf.observations.operators import HeldValues
from parenkf.observations.screening import Screened
from parenkf.observations.series import by_network, rows_by_analysis
from parenkf.observations.table import WITHHELD, count_by_status
from parenkf.parallel.sharing import collect
from parenkf.storage.sources import Source

STATISTICS = ("prior_mean", "prior_spread", "posterior_mean", "posterior_spread")
_VALUES_AT_ONCE = 1 << 24  # of the means of one pass; but as many states as there are members are always allowed


class Results(Protocol):
    """The receiver of a series' analyses. States are stored as the members are, and both methods are collective."""

    def take_first(self, number: int, mean: Floats, spread: Floats) -> None:
        """Take one analysis, whose members the ensemble now holds."""

    def take_further(self, numbers: Indices, means: Floats, spread: Floats) -> None:
        """Take some analyses whose deviations are those of the last first one."""


class _First(NamedTuple):
    """The analysis whose pass others share."""

    rows: Indices  # of the whole table
    priors: Priors  # deviations, as they were before the sweep
    comparison: Comparison
    moments: Floats


class SeriesOfAnalyses:
    """Construct it on every rank, with an engine that has no observations of its own, and then `run` it."""

    def __init__(self, engine: Engine, source: Source, screened: Screened, count: int) -> None:
        self.engine = engine
        self.screened = screened
        self.status = np.array(screened.status)  # by row of the table, as are the statistics
        self.statistics = {name: np.full(len(self.status), np.nan) for name in STATISTICS}
        self.passes = 0  # through the state
        self._rows = rows_by_analysis(screened.table, screened.candidates(), count)
        self._review = Review(source.schema, engine.output)
        self._partly_missing = engine.read_members(source)
        self._prior = engine.ensemble.copy_of_states(seldom_used=True)
        self._increments = Increments(engine.ensemble, seldom_used=True, with_moments=True)
        precomputed = screened.sources.precomputed
        self._hx = HeldValues(precomputed.rows, precomputed.read(range(len(source))).T) if precomputed else None

    def _restore_prior(self) -> None:
        for part in self.engine.ensemble.slices():
            self.engine.ensemble.values[:, part] = self._prior[:, part]

    def _observed(self, rows: Indices) -> Observed:
        screened = self.screened.take(rows)
        if self._hx:
            precomputed = np.flatnonzero(self.screened.sources.is_precomputed(rows))
            held = HeldValues(precomputed, self._hx.values[np.searchsorted(self._hx.rows, rows[precomputed])])
            screened = screened._replace(sources=screened.sources._replace(precomputed=held))
        return Observed(screened)

    def _analyze(self, number: int, results: Results) -> _First:
        """Make one analysis, just as `analyze` would."""
        engine = self.engine
        rows = self._rows[number]
        self._restore_prior()
        priors = engine.new_priors(engine.plan_for(self._observed(rows), recurs=True))
        engine.observe(priors)
        engine.complete(priors)
        kept = []

        def before_sweep(comparison: Comparison) -> None:
            self._review.note(comparison, is_typical=False)
            kept.append(priors.copy())

        assimilation = assimilate(engine, priors, before_sweep)
        assimilation.apply(increments=self._increments)
        self.passes += 1
        found = assimilation.statistics(Stored(engine.ensemble, engine.ensemble.values))
        self.status[rows] = assimilation.comparison.checked.status
        for name, column in self.statistics.items():
            column[rows] = found[name]
        moments = self._increments.moments
        assert moments is not None
        results.take_first(number, moments[:1], moments[1:])
        return _First(rows, kept[0], assimilation.comparison, moments)

    def _by_outliers(self, first: _First, numbers: Indices) -> list[Indices]:
        """Split the analyses of one network by which of their observations are outliers."""
        checked = first.comparison.checked
        sigma = self.engine.scheme.observations.outlier_sigma
        if not (sigma and len(first.rows)):
            return [numbers]
        values = self.screened.table.value[[self._rows[number] for number in numbers]]
        is_outlier = np.abs(values - checked.mean) > sigma * np.hypot(checked.spread, checked.error_sd)
        is_outlier &= self.screened.status[first.rows] != WITHHELD
        patterns = np.unique(is_outlier, axis=0, return_inverse=True)[1].ravel()
        return sorted((numbers[group] for group in groups_of(patterns)), key=lambda group: group[0])

    def _means(self, first: _First, shifts: Shifts, count: int) -> Floats:
        """Return the posterior means of `count` further analyses. The ensemble must hold the prior."""
        engine = self.engine
        ensemble = engine.ensemble
        augmentation = first.comparison.augmentation
        means = ensemble.new_states(count)
        for part in ensemble.slices():  # auxiliary variables, which H may read
            means[:, part] = self._prior[0, part]

        def fill(span: Span) -> None:
            prior = engine.pipeline.prior_of(span)
            expanded = augmentation.expand_state(prior, span) if augmentation else None
            deviations = prior - member_mean(prior).astype(prior.dtype) if expanded is None else expanded
            shift = shifts(deviations, first.priors.plan.localizer.places_of(span), span.tiles)
            engine.pipeline.put(means, span, ensemble.of_span(first.moments[:1], span) + shift)

        engine.pipeline.for_each(fill)
        return means

    def _note_further(self, first: _First, rows: Indices, means: Floats) -> None:
        """Fill in the statistics of some further analyses, whose `rows` are (analyses, observations)."""
        network = first.priors.network
        seen = self.engine.new_priors(first.priors.plan, len(means))
        seen.observe(Stored(self.engine.ensemble, means), range(len(means)))
        hx = collect(network.world, len(first.rows), network.own_table_rows, seen.rows.store[seen.rows.index])
        self.status[rows] = self.status[first.rows]
        for column in self.statistics.values():
            column[rows] = column[first.rows]
        is_known = np.isfinite(self.statistics["posterior_mean"][first.rows])
        self.statistics["posterior_mean"][rows] = np.where(is_known, hx.T, np.nan)

    def _share(self, first: _First, numbers: Indices, results: Results) -> None:
        """Make the further analyses that have the network of the `first`."""
        engine = self.engine
        plan = first.priors.plan
        checked = first.comparison.checked
        self._restore_prior()
        sweep = Sweep(
            first.priors, checked, engine.blocks_for(plan), plan.scheme.solver, 0, engine.clock, engine.effort
        )
        sweep = augmented(sweep, first.comparison.augmentation)
        at_once = min(most_at_once(sweep), max(_VALUES_AT_ONCE // engine.domain.schema.full_size, engine.members))
        for some in np.split(numbers, range(at_once, len(numbers), at_once)):
            rows = np.array([self._rows[number] for number in some])
            engine.clock.enter("sweep")
            shifts = further_means(sweep, self.screened.table.value[rows] - checked.value)
            engine.clock.enter("update")
            means = self._means(first, shifts, len(some))
            self.passes += 1
            self._note_further(first, rows, means)
            results.take_further(some, means, first.moments[1:])

    def run(self, results: Results, progress: Progress) -> None:
        """Collective: make every analysis, in an order of its own."""
        engine = self.engine
        schema = engine.domain.schema
        table = self.screened.table
        count = len(self._rows)
        may_share = is_linear_in_the_values(engine.scheme, schema) and not engine.pipeline.consistency.has_work
        times_matter = any(field.times for field in schema.by_name.values())
        networks = by_network(table, self.screened.status, self._rows, times_matter) if may_share else []
        waiting = collections.deque(networks or np.arange(count)[:, None])
        done = 0
        while waiting:
            progress("analyses", done, count)
            numbers = waiting.popleft()
            first = self._analyze(int(numbers[0]), results)
            if first.comparison.assimilated and first.priors.network.operator.keeps_means:
                alike, *others = self._by_outliers(first, numbers)
            else:
                alike, *others = numbers[:, None]
            waiting.extendleft(others[::-1])
            if len(alike) > 1:
                self._share(first, alike[1:], results)
            done += len(alike)
        progress("analyses", count, count)
        self._review.conclude()
        warn_of_fates(table.kind.names, count_by_type(table, self.status))
        stop_if_strict(engine.world, engine.output)

    def summary(self) -> dict[str, Any]:
        """Collective, after `run`: return the content of summary.json, but for the settings."""
        engine = self.engine
        world = engine.world
        observed = self.screened.table, self.status, self.statistics
        spent = spent_by_rank(world, engine.clock, engine.effort)
        return {
            "command": "analyze",
            "members": engine.members,
            "state_size": engine.domain.state_size,
            "analyses": len(self._rows),
            "passes": self.passes,
            "counts": count_by_status(self.status),
            "innovations": means_by_type(sums_by_type(world, *observed), engine.output),
            **by_level_and_station(world, *observed),
            **world.from_root(lambda: scores_of_records(*observed)),
            "clipped": engine.pipeline.consistency.by_variable(world),
            "partly_missing": self._partly_missing,
            "seconds": {"all": sum(spent["by_rank"][0]["seconds"].values())},
            **spent,
            **how_written(engine),
            "warnings": warnings_so_far(),
        }
