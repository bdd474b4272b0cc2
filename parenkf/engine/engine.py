"""The one engine of `analyze`, `cycle` and the Python API: deal the state, plan, observe, check, sweep, update."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch, peak_memory_mb
from parenkf.engine.decomposition.density import ObservingDensity
from parenkf.engine.decomposition.domain import Domain, Span
from parenkf.engine.decomposition.ensemble import Ensemble, Stored, statistics_of
from parenkf.engine.decomposition.partition import by_level, cut_regions, partition_in_bands, work_of
from parenkf.engine.decomposition.remote_values import SomeStates, Values, columns_of
from parenkf.engine.decomposition.transpose import tell_owners_their_mask
from parenkf.engine.memory import Budget
from parenkf.engine.observing.cutoffs import read_cutoff_field
from parenkf.engine.observing.levels import Levels
from parenkf.engine.observing.network import Network, planes_and_columns
from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations, check_innovations
from parenkf.engine.reading.land_mask import Survey
from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.update.blocks import Blocks
from parenkf.engine.update.filters import Update, blocks_for, prepare_update
from parenkf.engine.update.hybrid import Hybrid
from parenkf.engine.update.influence import Influence
from parenkf.engine.update.state_update import Pipeline
from parenkf.engine.update.stride import Stride
from parenkf.engine.update.sweep import Effort, Sweep
from parenkf.errors import InputError
from parenkf.methods.sampling_error import FEWEST_MEMBERS, correction_table
from parenkf.numerics.arrays import Floats, Indices, Integers
from parenkf.observations.correlations import Batch
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status
from parenkf.parallel.memory import return_freed_memory
from parenkf.parallel.sharing import collect, made_once
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import Source

_LARGE = 1 << 16  # observations, whose planning leaves memory that is worth giving back


def check_ensemble_size(members: int, config: Config) -> None:
    """Refuse an ensemble that is too small for the settings."""
    if config.localization.sampling_error_correction and members < FEWEST_MEMBERS:
        raise InputError(f"localization.sampling_error_correction needs {FEWEST_MEMBERS} members, not {members}")
    if members == 1 and config.ensemble.static_weight and not config.inflation.adaptive:
        return
    if members < 2:
        raise InputError(
            "an ensemble needs at least 2 members; if they lie along a dimension, set ensemble.member_dimension"
        )
    if members < 2 * config.filter.sub_ensembles:
        raise InputError(
            f"filter.groups = {config.filter.groups} needs at least {2 * config.filter.groups} members, not {members}"
        )


def spent_by_rank(world: World, clock: Stopwatch, effort: Effort) -> dict[str, Any]:
    """Collective: what each rank spent, for a summary."""
    own = {
        "pairs": effort.pairs,
        "rows_kept": effort.rows_kept,
        "sweep_chain": effort.chain,
        "collectives": world.collectives,
        "messages": world.messages,
        "bytes_received": world.bytes_received,
    }
    ranks = world.gather(own | {"seconds": clock.reading(), "peak_rss_mb": round(peak_memory_mb(), 1)})
    return {"ranks": world.size, "peak_rss_mb": [rank.pop("peak_rss_mb") for rank in ranks], "by_rank": ranks}


class Engine:
    """Every method is collective. After the constructor has shared out the state, `make_room` for the ensemble."""

    ensemble: Ensemble
    pipeline: Pipeline

    def __init__(
        self,
        world: World,
        config: Config,
        schema: Schema,
        survey: Survey,
        density: ObservingDensity,
        budget: Budget,
        clock: Stopwatch,
    ) -> None:
        self.world = world
        self.config = config
        self.budget = budget
        self.clock = clock
        self.taper = density.taper
        self.effort = Effort()
        regions = cut_regions(world, schema, survey.depth, config, budget.job.members)
        work = work_of(world, regions, density, config) if world.size > 1 else regions.stored.astype(float)
        band, rank = partition_in_bands(regions, work, world.size, budget.imbalance, budget.bands)
        self.domain = Domain(
            world,
            schema,
            survey,
            regions,
            band=band,
            rank=rank,
            span_elements=budget.span_elements,
            by_level=by_level(config),
        )
        tell_owners_their_mask(self.domain, survey)
        self.levels = Levels(columns_of(self.domain), config.localization) if config.localization.vertical else None
        self.influence: Influence | None = None  # of the last analysis, if it was asked for
        self._cutoff_field = None
        if config.localization.cutoff_file:
            self._cutoff_field = made_once(world, lambda: read_cutoff_field(config, schema))
        self._stride = None
        if config.localization.stride > 1:
            self._stride = Stride(self.domain, config.localization.stride, float(self.taper.reach.min(initial=np.inf)))
            self.domain.balls = self._stride.balls
        self._element_levels: Floats | None = None
        self._blocks: tuple[Network, Blocks | None] | None = None

    def make_room(self, in_bands: bool = False) -> Ensemble:
        """For this rank's share of the members; with `in_bands`, for one band of it at a time."""
        return_freed_memory()
        self.ensemble = Ensemble(
            self.domain,
            self.budget.job.members,
            np.dtype(self.config.filter.precision),
            Scratch(self.config),
            extra_states=self.budget.job.extra_states,
            on_disk=not in_bands and not self.budget.fits(self.domain.full_size),
            in_bands=in_bands,
        )
        self.pipeline = Pipeline(self.ensemble, self.config, self.effort)
        return self.ensemble

    def add_static(self, source: Source | None) -> None:
        """Read a static ensemble, if there is one."""
        weight = self.config.ensemble.static_weight
        if weight and source is None:
            raise InputError("ensemble.static_weight needs a static ensemble, in ensemble.static")
        if source is not None:
            self.pipeline.hybrid = Hybrid(self.ensemble, source, weight or 1.0, self.clock)

    def set_centre(self, source: Source) -> None:
        """Read the state that is to be the posterior's mean."""
        ensemble = self.ensemble
        if self.pipeline.centre is None:
            self.pipeline.centre = ensemble.new_states(1, seldom_used=True)
        centre = self.pipeline.centre
        inspection = Inspection(self.world, source, range(1))
        for part in ensemble.slices():
            centre[:, part] = np.nan  # as it stays for model noise
        ensemble.load(source, centre, Stopwatch(), inspection=inspection)
        inspection.refuse_unsound()
        present = sum(np.count_nonzero(~np.isnan(centre[0, : self.domain.size][part])) for part in ensemble.slices())
        needed = sum(
            count for field, count in zip(self.domain.schema.fields, self.domain.counts, strict=False) if field.stored
        )
        if self.world.sum(present) < needed:
            raise InputError(f"ensemble.recentre: {source.label(0)} lacks values that the members have")

    def plan(self, screened: Screened, batches: Sequence[Batch] = (), slots: Indices | None = None) -> Network:
        """`slots` say when in a forecast each observation is seen."""
        members = self.budget.job.members
        network = Network(
            self.domain,
            screened,
            self.taper,
            self.config,
            members=members,
            batches=batches,
            slots=slots,
            cutoff_field=self._cutoff_field,
        )
        self.effort.rows_kept = max(self.effort.rows_kept, len(network.kept))
        return network

    def new_priors(self, network: Network) -> Priors:
        """Empty rows H·x for these observations."""
        job = self.budget.job
        settings = self.config.filter
        dtype = np.dtype(float if settings.scheme.probits else settings.precision)  # ties between members must last
        return Priors(network, job.members, dtype, job.extra_states)

    def observe(self, priors: Priors, values: Values | None = None) -> None:
        """Apply H to all members, or to `values` that stand for them."""
        self.clock.enter("observe")
        values = values or Stored(self.ensemble, self.ensemble.values)
        priors.observe(values, range(priors.members))
        priors.read_stencils(values)

    def _inflate_rows(self, priors: Priors, simultaneous: bool) -> tuple[Floats, float]:
        """The factors that the rows, and the stencils' points, still need to be those of the inflated members."""
        network = priors.network
        uniform = self.config.inflation.prior
        factor = np.full(len(priors.rows.index), uniform)
        varies = self.pipeline.damp()
        if not varies and (uniform == 1 or network.operator.is_affine or not simultaneous):
            return factor, uniform
        if simultaneous:
            self.observe(priors, self.pipeline.inflated())
            factor[:] = 1
        else:  # the members are gone that earlier rows came from; those grow as they would now
            now = self.new_priors(network)
            spreads = []
            for values in (None, self.pipeline.inflated()):
                self.observe(now, values)
                spreads.append(now.rows.moments()[1])
            np.divide(spreads[1], spreads[0], out=factor, where=spreads[0] > 0)
        factor[network.operator.precomputed] = uniform
        return factor, 1.0

    def check(self, priors: Priors, value: Floats | None = None, simultaneous: bool = True) -> CheckedObservations:
        """Inflate and centre the rows, and settle each observation's fate. `value` replaces this rank's own values."""
        factor, stencil_factor = self._inflate_rows(priors, simultaneous)
        self.clock.enter("sweep")
        mean, spread = priors.rows.moments()
        if self.config.filter.scheme.probits:
            as_read = np.nan_to_num(priors.rows.store[priors.rows.index], posinf=0.0, neginf=0.0)
            deviations = as_read - np.nan_to_num(mean, posinf=0.0, neginf=0.0)[:, None]
            priors.members_as_read = as_read + (factor - 1)[:, None] * deviations
        priors.centre(mean, factor, stencil_factor)
        spread = spread * factor
        if self.pipeline.hybrid:
            mean, spread = self.pipeline.hybrid.observe(priors, mean, spread)
        return check_innovations(priors.network, mean, spread, self.config.observations, value)

    def place(self, network: Network, status: Integers) -> None:
        """Settle where each observation reaches, which may depend on the ensemble and on the others' fates."""
        self.place_vertically(network)
        threshold = self.config.localization.adaptive_threshold
        if threshold:
            network.shrink_cutoffs(status, threshold)

    def _place_elements(self, levels: Levels, mean: SomeStates) -> None:
        domain = self.domain
        ensemble = self.ensemble
        self.pipeline.levels = lambda span: levels.by_plane[span.plane]
        if not levels.by_column:
            return
        if self._element_levels is None:
            self._element_levels = ensemble.new_states(1)[0]
        stored = self._element_levels
        spans = domain.spans(domain.whole)
        nothing = np.empty(0, np.int64)
        for _ in range(self.world.largest(len(domain.whole.spans))):
            span = next(spans, None)
            if span:
                kind = span.places.kind
                column = domain.packing.column[span.places.point]
                found = levels.of_elements(kind, span.plane - domain.schema.first_plane[kind], column, mean)
                stored[span.elements][span.order] = found
                ensemble.release()
            else:
                levels.of_elements(nothing, nothing, nothing, mean)

        def of_span(span: Span) -> Floats:
            return stored[span.elements][span.order].astype(float)

        self.pipeline.levels = of_span

    def place_vertically(self, network: Network) -> None:
        """Give elements and observations their levels in the coordinate of vertical localization."""
        levels = self.levels
        if levels is None or (network.has_levels and not levels.uses_mean):
            return
        mean = SomeStates(statistics_of(self.ensemble, lambda mean, *_: [mean], np.dtype(float)), range(1))
        self._place_elements(levels, mean)
        network.observations.set_levels(levels.of_observations(network.screened, network.own_table_rows, mean))
        if network.stencils:
            elements = network.stencils.element[network.stencil_points.mine]
            network.stencil_points.set_levels(
                levels.of_elements(*planes_and_columns(self.domain.schema, elements), mean)
            )
        network.has_levels = True

    def sweep(self, priors: Priors, checked: CheckedObservations, cycle: int = 0, again: bool = False) -> Update | None:
        """What is left to do is rank-local; None if nothing is assimilated. `again` keeps the plan for next time."""
        network = priors.network
        self.influence = None
        if not (checked.status == np.int8(Status.ASSIMILATED)).any():
            return None
        self.place(network, checked.status)
        blocks = self._blocks[1] if self._blocks and self._blocks[0] is network else blocks_for(network, self.config)
        self._blocks = (network, blocks) if again else None
        sweep = Sweep(priors, checked, blocks, self.config.filter, cycle, self.clock, self.effort)
        if self.config.localization.sampling_error_correction:
            sweep.correction = correction_table(priors.members)
        hybrid = self.pipeline.hybrid
        if self.config.output.influence:
            self.influence = Influence(sweep, hybrid, self.config.localization.max_observations)
        update = prepare_update(sweep, self.config, hybrid, self._stride.interpolating if self._stride else None)
        del sweep, blocks
        if len(network) > _LARGE:
            return_freed_memory()
        return update

    def update(self, update: Update | None, cycle: int = 0, past: Iterable[Floats] = ()) -> None:
        """Apply it to the band that the ensemble holds, and to the smoother's `past` ensembles."""
        self.clock.enter("update")
        if update:
            self.pipeline.run(update, cycle, self.clock)
            for earlier in past:
                self.pipeline.smooth(earlier, update)
        else:
            self.pipeline.only_recentre()

    def signal(self, network: Network) -> Floats:
        """The degrees of freedom for signal in the last analysis, by row of the table."""
        own = self.influence.of_observations if self.influence else np.zeros(len(network.own_table_rows))
        return collect(self.world, len(network.screened.status), network.own_table_rows, own)

    def map_influence(self, maps: Floats | None = None) -> Floats | None:
        """Two rows for the band in hand, the signal and the number of observations; or None without localization."""
        influence = self.influence
        if influence is None or not influence.has_maps:
            return None
        if maps is None:
            maps = self.ensemble.new_states(2, seldom_used=True)
        self.pipeline.fill(maps, lambda span: influence.of_elements(span, self.ensemble.dtype))
        return maps
