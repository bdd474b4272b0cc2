"""One analysis from a source to a sink, as its stages: plan, read, H, check, sweep, update, write."""

from collections.abc import Callable, Sequence
from typing import Any

from parenkf.config.loading import as_mapping
from parenkf.config.tables import Config
from parenkf.diagnostics.innovations import means_by_type, sums_by_type
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.density import density_of
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.engine import Engine, check_ensemble_size, spent_by_rank
from parenkf.engine.memory import Budget, JobSize, stored_values
from parenkf.engine.observing.observed_values import ObservedValues
from parenkf.engine.observing.quality_control import by_table_row, ranks_of
from parenkf.engine.other_states import OtherStates
from parenkf.engine.reading.land_mask import survey_first_member
from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.reading.undeclared_land import warn_of_undeclared_land
from parenkf.engine.update.increments import Increments
from parenkf.engine.update.posterior_hx import FollowedRows
from parenkf.engine.warnings import review_observations, stop_if_strict, unreached_variables, warn_of_unreached
from parenkf.errors import warnings_so_far
from parenkf.numerics.arrays import Array, Floats, Integers
from parenkf.observations.correlations import Batch
from parenkf.observations.screening import Screened
from parenkf.observations.table import count_by_status
from parenkf.parallel.world import World
from parenkf.storage.sources import Source

_PHASES = {
    "read": ("plan", "read", "transpose"),
    "analysis": ("observe", "sweep", "update"),
    "write": ("gather", "write"),
}
_MOST_READ_TWICE = 2.0  # times the files; bands that overlap more, as on a mesh in no order, give way to a scratch file

Sink = Callable[[Ensemble, Array | None, Array], None]  # collective, for each band: the posterior, moments, increment


def may_stream(config: Config, screened: Screened) -> bool:
    """Whether the settings let the state be updated a band at a time, with no look at the rest."""
    inflation = config.inflation
    is_nonlinear = screened.sources.functions or screened.sources.quantities
    return not (inflation.adaptive or inflation.additive or config.ensemble.background or is_nonlinear)


class Analysis:
    """Construct it and `run` it, on every rank."""

    status: Integers  # by row of the table, as are the statistics
    statistics: dict[str, Floats]

    def __init__(
        self,
        world: World,
        config: Config,
        source: Source,
        screened: Screened,
        batches: Sequence[Batch],
        clock: Stopwatch,
        *,
        beside: OtherStates,
        cheap_in_rows: bool = False,
    ) -> None:
        """With `cheap_in_rows`, an ensemble that does not fit may go from the source to the sink in bands."""
        check_ensemble_size(len(source), config)
        self.world = world
        self.config = config
        self.source = source
        self.screened = screened
        self.clock = clock
        density = density_of(world, screened, source.schema, config)
        survey = survey_first_member(world, source)
        job = JobSize(
            source.schema,
            stored_values(source.schema, survey.counts),
            len(source),
            density.observations,
            static=beside.static_states,
        )
        budget = Budget(world, config, job, cheap_in_rows and beside == OtherStates() and may_stream(config, screened))
        self.engine = Engine(world, config, source.schema, survey, density, budget, clock)
        self._common = survey.common
        del density, survey
        self.network = self.engine.plan(screened, batches)
        self.ensemble = self.engine.make_room(self._can_go_in_bands())
        beside.hand_to(self.engine)
        self.influence_maps: Floats | None = None  # of the band in hand: the signal, and the number of observations
        self._partly_missing = 0
        self._largest_increments: dict[str, dict[str, Any]] = {}

    def _can_go_in_bands(self) -> bool:
        domain = self.engine.domain
        levels = self.engine.levels
        covered = sum(columns.stop - columns.start for band in domain.bands for columns in band.columns)
        overlap_is_small = covered <= _MOST_READ_TWICE * domain.schema.first_column[-1]
        placed_by_state = levels is not None and bool(levels.by_column)
        return len(domain.bands) > 1 and overlap_is_small and self.network.operator.has_stencils and not placed_by_state

    def _move_to(self, background: Source) -> None:
        self.network.operator.refuse_background()
        centre = self.ensemble.new_states(1, seldom_used=True)
        self.ensemble.load(background, centre, self.clock)
        self.ensemble.recentre(centre[0])

    def run(self, sink: Sink, background: Source | None = None, statistics: bool = False) -> None:
        """With `statistics`, the sink is given the mean and the spread too."""
        warn_of_undeclared_land(self.world, self.source, self._common, self.config)
        engine = self.engine
        ensemble = self.ensemble
        network = self.network
        clock = self.clock
        inspection = Inspection(self.world, self.source, range(ensemble.members))
        observed_values = None
        if ensemble.in_bands:
            observed_values = ObservedValues(engine.domain, network, ensemble.members, ensemble.dtype)
            observed_values.read(self.source, clock)
        else:
            ensemble.load(self.source, ensemble.values, clock, inspection=inspection)
            self._partly_missing = inspection.conclude()
        if background is not None:
            self._move_to(background)

        priors = engine.new_priors(network)
        engine.observe(priors, observed_values)
        checked = engine.check(priors)
        review_observations(network, checked)
        stop_if_strict(self.world, self.config)
        ranks = ranks_of(priors, checked, self.config.filter.seed)
        given = FollowedRows(priors, checked) if network.operator.has_precomputed else None
        update = engine.sweep(priors, checked)
        if update:
            schema = self.source.schema
            warn_of_unreached(schema, unreached_variables(engine, network, checked.status, set(schema.names)))
        increments = Increments(ensemble, seldom_used=statistics)
        moments = ensemble.new_states(2, seldom_used=True) if statistics else None
        for band in ensemble.bands:
            ensemble.enter(band)
            if observed_values:
                ensemble.load(self.source, ensemble.values, clock, inspection=inspection)
            clock.enter("gather")
            increments.before()
            engine.update(update)
            if observed_values:
                observed_values.refresh(ensemble)
            clock.enter("gather")
            increments.after(moments)
            self.influence_maps = engine.map_influence(self.influence_maps)
            sink(ensemble, moments, increments.state)
        self._largest_increments = increments.largest()
        if observed_values:
            self._partly_missing = inspection.conclude()

        followed = None if given is None else given.posterior(engine.pipeline, update)
        clock.enter("gather")
        del update
        priors.observe(observed_values or Stored(ensemble, ensemble.values), range(ensemble.members))
        mean, spread = priors.rows.moments()
        if followed:  # precomputed H(x) cannot be taken anew, so its rows were updated as if they were state
            own = network.operator.precomputed
            mean[own] = followed[0][own]
            spread[own] = followed[1][own]
        posterior = by_table_row(network, mean, spread)
        self.status = checked.status
        self.statistics = {
            "prior_mean": checked.mean,
            "prior_spread": checked.spread,
            "posterior_mean": posterior[0],
            "posterior_spread": posterior[1],
            "rank": ranks,
        }
        if self.config.observations.k_factor:
            self.statistics["moderated_error_sd"] = checked.error_sd
        if self.config.output.influence:
            self.statistics["dfs"] = engine.signal(network)

    def summary(self) -> dict[str, Any]:
        """Collective, after `run`: the content of summary.json."""
        schema = self.source.schema
        engine = self.engine
        clipped = dict(zip(schema.names, self.world.sum(engine.pipeline.bounds.clipped).tolist(), strict=True))
        innovations = sums_by_type(self.world, self.screened.table, self.status, self.statistics)
        on_disk = bool(self.world.sum(self.ensemble.on_disk))
        spent = spent_by_rank(self.world, self.clock, engine.effort)
        phases = spent["by_rank"][0]["seconds"]
        return {
            "command": "analyze",
            "members": len(self.source),
            "state_size": int(engine.domain.counts[: len(schema.fields)].sum()),
            "bands": len(self.ensemble.bands),
            "on_scratch": on_disk,
            "counts": count_by_status(self.status),
            "innovations": means_by_type(innovations, self.config.output.influence),
            "largest_increments": self._largest_increments,
            "clipped": {name: count for name, count in clipped.items() if count or name in self.config.bounds},
            "partly_missing": self._partly_missing,
            "seconds": {name: sum(phases.get(part, 0.0) for part in parts) for name, parts in _PHASES.items()},
            **spent,
            "warnings": warnings_so_far(),
            "settings": as_mapping(self.config),
        }
