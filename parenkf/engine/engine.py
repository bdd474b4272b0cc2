"""The one engine of every command. It shares out the state, holds the ensemble, and applies H to it."""

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.density import taper_for
from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.partition import cut_regions, partition_in_bands, work_of
from parenkf.engine.decomposition.remote_values import Values
from parenkf.engine.decomposition.stacks import EnsembleInFiles, size_of
from parenkf.engine.decomposition.transpose import tell_owners_their_mask
from parenkf.engine.memory import MIB, Budget, may_stay_in_files, stacks_for
from parenkf.engine.observing.localizer import Localizer
from parenkf.engine.observing.network import Network, Observed
from parenkf.engine.observing.observed_values import ObservedValues
from parenkf.engine.observing.plan import Plan
from parenkf.engine.observing.prior_inflation import Inflated
from parenkf.engine.observing.priors import Priors
from parenkf.engine.problem import Problem
from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.augmentations import Augmentations
from parenkf.engine.update.blocks import Blocks
from parenkf.engine.update.filters import blocks_for
from parenkf.engine.update.node_tiles import NodeTiles
from parenkf.engine.update.state_update import Pipeline
from parenkf.engine.update.sweep import Effort
from parenkf.errors import InputError
from parenkf.observations.biases import Biases
from parenkf.parallel.memory import return_freed_memory
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme
from parenkf.state.consistency import Consistency
from parenkf.storage.file_systems import choose_writers
from parenkf.storage.sources import Source

MEMBERS_AT_ONCE = 256 * MIB  # bytes that a rehearsal holds; but at least two members, which have a spread
_MOST_READ_TWICE = 2.0  # times the files; bands that overlap more, as on a mesh in no order, give way to a scratch file


def _fixed_settings(scheme: Scheme) -> dict[str, object]:
    """Return those that shape the engine or H, and so cannot change in a trial."""
    return {
        "filter.precision": scheme.solver.dtype,
        "filter.priors": scheme.solver.recomputes_priors,
        "inflation.adaptive": scheme.inflation.adaptive,
        "localization.stride": scheme.localization.stride,
        "localization.cutoff_file": scheme.localization.cutoff_file,
    }


class Engine:
    """The distributed ensemble, with H and the update's stages.

    Every method is collective, and so is the constructor.
    """

    plan: Plan  # of the problem's own observations, if it has any

    def __init__(
        self, world: World, scheme: Scheme, problem: Problem, clock: Stopwatch, rehearsal: bool = False
    ) -> None:
        """A `rehearsal` finds faults and updates nothing, so it holds only a few members at a time."""
        self.world = world
        self.scheme = scheme
        self.clock = clock
        self.effort = Effort()
        self.output = problem.resources.output
        self.writers = choose_writers(world, self.output)
        self.members = problem.members
        self.at_own_times = problem.at_own_times
        self.biases = Biases(scheme.observations)
        self.biases.go_on_from(problem.biases)
        if rehearsal:
            held = min(max(MEMBERS_AT_ONCE // (8 * problem.values), 2), problem.members)
            problem = problem._replace(members=held, extra_states=0, cycling=False, cheap_in_rows=False, files=None)
        self._held = problem.members
        self._extra_states = problem.extra_states
        budget = Budget(world, scheme, problem)
        self.domain = domain = self._share_out(problem, budget)
        localization = scheme.localization
        taper = problem.density.taper
        self.localizer = Localizer(domain, localization, taper, problem.cutoffs)
        self.nodes = None
        if localization.stride > 1:
            self.nodes = NodeTiles(domain, localization.stride, float(taper.reach.min(initial=np.inf)))
            domain.balls = np.concatenate([domain.balls, self.nodes.own_balls])
        self._blocks: tuple[Plan, Blocks | None] | None = None
        if problem.observed:
            self.plan = self.plan_for(problem.observed)
        self.observed_values: ObservedValues | None = None  # if the ensemble is never held whole
        self.ensemble = self._in_files(problem, budget) or self._held_ensemble(problem, budget)
        self.pipeline = Pipeline(self.ensemble, scheme)
        self._augmentations = Augmentations(self.ensemble, problem.static, clock)
        if problem.control:
            self.set_centre(problem.control)
        if problem.inflation:
            self.pipeline.read_adaptive(problem.inflation)

    def _share_out(self, problem: Problem, budget: Budget) -> Domain:
        world = self.world
        scheme = self.scheme
        states = problem.members + scheme.states_expected(problem.schema)
        regions = cut_regions(world, problem.schema, problem.survey.depth, scheme, states)
        work = work_of(world, regions, problem.density, scheme) if world.size > 1 else regions.stored.astype(float)
        band, rank = partition_in_bands(regions, work, world.size, budget.imbalance, budget.bands)
        domain = Domain(
            world,
            problem.schema,
            problem.survey,
            regions,
            band=band,
            rank=rank,
            span_elements=budget.span_elements,
            by_level=scheme.tiles_by_level,
        )
        tell_owners_their_mask(domain, problem.survey)
        return domain

    def _in_files(self, problem: Problem, budget: Budget) -> EnsembleInFiles | None:
        """Return an ensemble that is updated where it lies, if the problem allows that and it fits."""
        scheme = self.scheme
        domain = self.domain
        if not may_stay_in_files(problem, scheme):
            return None
        assert problem.files
        levels = self.localizer.levels or self.localizer.model_levels
        if problem.cycling:  # each window has an H of its own
            is_affine, reads_fixed_values = False, not scheme.observations.by_function
        else:
            operator = self.plan.network.operator
            is_affine, reads_fixed_values = operator.is_affine, operator.reads_fixed_values
        needs_mean = levels and (levels.by_column or (levels.uses_mean and not is_affine))
        tied = Consistency(domain.schema, scheme.constraints).tied_groups()
        if needs_mean or not reads_fixed_values or any(f.grid is not group[0].grid for group in tied for f in group):
            return None
        if problem.cycling and self.world.size > 1 and not self.writers.many:
            return None  # several ranks update each of its flat files
        dtype = scheme.solver.dtype
        stacks = stacks_for(domain, problem.files, scheme, tied, budget)
        observed = None if problem.cycling else ObservedValues(domain, self.plan.network)
        if not budget.fits_in_files(max(map(size_of, stacks)), self.world.largest(observed.count) if observed else 0):
            return None
        self.observed_values = observed
        return_freed_memory()
        return EnsembleInFiles(
            domain, problem.members, dtype, problem.resources.scratch, stacks, cycling=problem.cycling
        )

    def _held_ensemble(self, problem: Problem, budget: Budget) -> Ensemble:
        domain = self.domain
        in_bands = budget.bands > 1 and self._can_go_in_bands()
        if in_bands:
            self.observed_values = ObservedValues(domain, self.plan.network)
        return_freed_memory()
        return Ensemble(
            domain,
            problem.members,
            self.scheme.solver.dtype,
            problem.resources.scratch,
            extra_states=problem.extra_states,
            on_disk=not in_bands and not budget.fits(domain.full_size),
            bands=domain.bands if in_bands else (),
        )

    def _can_go_in_bands(self) -> bool:
        domain = self.domain
        levels = self.localizer.levels or self.localizer.model_levels
        covered = sum(columns.stop - columns.start for band in domain.bands for columns in band.columns)
        overlap_is_small = covered <= _MOST_READ_TWICE * domain.schema.first_column[-1]
        operator = self.plan.network.operator
        is_fixed_sum = operator.is_affine and operator.reads_fixed_values
        placed_by_state = levels is not None and bool(levels.by_column)
        return len(domain.bands) > 1 and overlap_is_small and is_fixed_sum and not placed_by_state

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

    def plan_for(self, observed: Observed, recurs: bool = False) -> Plan:
        """Find the owners and H of some observations, and plan their sweep. `recurs` is as for `Plan`."""
        network = Network(self.domain, observed, self.scheme, self._held, self.localizer.taper)
        plan = Plan(network, self.scheme, self.localizer, recurs)
        self.effort.rows_kept = max(self.effort.rows_kept, len(plan.kept))
        return plan

    def for_trial(self, priors: Priors, trial: Scheme) -> Priors:
        """A copy of the priors for other settings. Their prior inflation is scaled in observation space."""
        for setting, value in _fixed_settings(trial).items():
            if value != _fixed_settings(self.scheme)[setting]:
                raise InputError(f"{setting} cannot change between two analyses of the same priors")
        network = priors.network
        taper = made_once(self.world, lambda: taper_for(network.screened, self.domain.schema, trial.localization))
        localizer = Localizer(self.domain, trial.localization, taper, self.localizer.cutoff_field)
        other = priors.copy(Plan(network, trial, localizer))
        now, before = (priors.factors_of(scheme.inflation.prior) for scheme in (trial, self.scheme))
        other.factor = now[0] / before[0] * priors.factor
        other.stencil_factor = now[1] / before[1] * priors.stencil_factor
        augmentation = self.augmentation_for(trial)
        # The rows of the modes hold the prior inflation, so they are always found anew.
        if augmentation and (augmentation.modes or augmentation is not self.augmentation_for(self.scheme)):
            augmentation.observe(other)
        return other

    def blocks_for(self, plan: Plan) -> Blocks | None:
        """Return the blocks in which the rows travel in a plan's sweep."""
        blocks = self._blocks[1] if self._blocks and self._blocks[0] is plan else blocks_for(plan)
        self._blocks = (plan, blocks) if plan.recurs else None
        return blocks

    def augmentation_for(self, scheme: Scheme) -> Augmentation | None:
        """Return what these settings add to the members' covariance, if anything."""
        return self._augmentations.of(scheme)

    def new_priors(self, plan: Plan, members: int | None = None) -> Priors:
        """Not collective: room for H·x of all the members, or of so many."""
        priors = Priors(plan, members or self.members, self.scheme.solver.row_dtype, self._extra_states)
        self.set_bias(priors)
        return priors

    def set_bias(self, priors: Priors) -> None:
        """Not collective: let H add the present estimate of each observation's bias."""
        if self.biases:
            priors.bias = self.biases.of(priors.network.screened.table, priors.network.own_table_rows)

    def read_members(self, source: Source, priors: Priors | None = None, clock: Stopwatch | None = None) -> int:
        """Read and inspect them, and apply H for any `priors`. Returns the number of points that only some have.

        A rehearsal takes a few at a time. The first ones are read last, and so they stay.
        """
        ensemble = self.ensemble
        members = range(len(source))
        inspection = Inspection(self.world, source, members)
        for first in reversed(members[:: ensemble.members]):
            states = members[first : first + ensemble.members]
            ensemble.load(source, ensemble.values, clock or self.clock, inspection=inspection, states=states)
            self.pipeline.check_logarithms()
            if self.pipeline.centre is not None:
                self.pipeline.check_centre()
            if priors:
                priors.observe(Stored(ensemble, ensemble.values, first), states)
        return inspection.conclude()

    def observe(self, priors: Priors, values: Values | None = None) -> None:
        """Apply H to all members, or to `values` that stand for them."""
        self.clock.enter("observe")
        values = values or Stored(self.ensemble, self.ensemble.values)
        priors.observe(values, range(priors.members))
        priors.read_stencils(values)

    def _inflated(self, members: Values) -> Values:
        """Return the members as prior inflation will leave them."""
        adaptive = self.pipeline.adaptive
        factors = None if adaptive is None else Stored(self.ensemble, adaptive)
        return Inflated(self.domain, self.scheme, members, self.ensemble.members, factors)

    def complete(self, priors: Priors, are_held: bool = True, values: Values | None = None) -> None:
        """The last use of H before an analysis: for prior inflation, and for any static states.

        `are_held` says whether the rows come from the members as the ensemble now holds them, or as `values` do.
        """
        setting = self.scheme.inflation.prior
        priors.values_seen = values = values or Stored(self.ensemble, self.ensemble.values)
        operator = priors.network.operator
        priors.factor, priors.stencil_factor = priors.factors_of(setting)
        # A derived quantity grows with its variables, and those may each have a factor of their own.
        is_linear = operator.is_affine and not self.scheme.transforms.has_work
        needs_h = not is_linear and setting != 1 and (are_held or isinstance(setting, dict))
        if self.pipeline.damp() or needs_h:
            fixed = np.broadcast_to(priors.factor, len(priors.rows.index))
            factor = np.ones(len(priors.rows.index))
            if are_held:
                inflated = self._inflated(values)
                self.observe(priors, inflated)
                priors.values_seen = inflated
            else:  # rows grow as those of the members that are held would
                factor[:] = fixed
                held = self.new_priors(priors.plan, self.ensemble.members)
                self.observe(held, values)
                before = held.rows.moments()[1]
                self.observe(held, self._inflated(values))
                np.divide(held.rows.moments()[1], before, out=factor, where=before > 0)
            factor[operator.precomputed] = fixed[operator.precomputed]
            priors.factor, priors.stencil_factor = factor, 1.0
        augmentation = self.augmentation_for(self.scheme)
        if augmentation:
            augmentation.observe(priors)
