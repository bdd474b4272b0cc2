"""The step from priors to statistics and an update. Every command's analysis takes it, and it reads no file."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from parenkf.diagnostics.scores import OwnRows, rank_among_members
from parenkf.diagnostics.verification import crps_of
from parenkf.engine.decomposition.domain import Span
from parenkf.engine.decomposition.remote_values import Values
from parenkf.engine.engine import Engine
from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import by_table_row, check_innovations
from parenkf.engine.update.correlated_pairs import refuse_too_many
from parenkf.engine.update.full_update import FullUpdate
from parenkf.engine.update.impact import ImpactRows, impacts
from parenkf.engine.update.increments import Increments
from parenkf.engine.update.influence import Influence
from parenkf.engine.update.posterior_hx import PosteriorRows
from parenkf.engine.update.precise import refuse_too_precise
from parenkf.engine.update.preparing import prepare_update
from parenkf.engine.update.stride import Stride
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.arrays.sums import digest_of
from parenkf.methods.sampling_error import correction_table
from parenkf.methods.transform import random_rotation
from parenkf.numerics.arrays import Floats
from parenkf.numerics.randomness import Purpose, generator_for, run_of_normals
from parenkf.observations.screening import is_verifying
from parenkf.observations.table import ASSIMILATED, EVALUATED
from parenkf.parallel.memory import return_freed_memory
from parenkf.parallel.sharing import collect
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme, Weights

_MOST_DRAWS = 1 << 16
_LARGE = 1 << 16  # observations, whose planning leaves memory that is worth giving back


class Comparison:
    """The observations beside the prior: their fates, and their ranks. It leaves only deviations in the priors."""

    def __init__(self, engine: Engine, priors: Priors) -> None:
        """Collective, after `Engine.complete`."""
        engine.clock.enter("sweep")
        network = priors.network
        scheme = priors.plan.scheme
        self.priors = priors
        self.augmentation = engine.augmentation_for(scheme)
        mean, spread = priors.centre()
        if self.augmentation:
            mean, spread = self.augmentation.moments(priors, mean, spread)
        reach = priors.plan.localizer.taper.reach
        self.checked, own = check_innovations(network, mean, spread, scheme.observations, reach, priors.value)
        self.assimilated = int(np.count_nonzero(self.checked.status == ASSIMILATED))
        if not scheme.solver.method.serial:
            refuse_too_precise(priors.plan, self.checked)
        if scheme.weights is Weights.BY_CORRELATION:
            refuse_too_many(self.assimilated)
        if self.assimilated:
            priors.plan.place(engine.ensemble, self.checked.status)
        # The rest is for this rank's observations.
        self.is_assimilated = own.status == ASSIMILATED
        self.mean = own.mean
        miss = own.value - own.mean
        count = min(len(network), _MOST_DRAWS) + 1 + priors.members
        digest = _digest(network.world, miss, own.spread, own.error_sd)
        draws = run_of_normals(Purpose.RANKS, scheme.solver.seed, count, digest=digest)
        rows = priors.rows
        self.own = OwnRows(rows.store, rows.index, network.observations.mine, miss, own.spread, own.error_sd, draws)
        self.ranks = rank_among_members(self.own)
        self.is_evaluated = own.status == EVALUATED
        # What the statistics need of the prior's members, before the sweep changes them
        self.prior_hx = own.mean[:, None] + rows.store[rows.index] if scheme.diagnostics.hx else None
        if scheme.observations.has_verifying:
            self.verifying = np.flatnonzero(is_verifying(own.status))
            self.prior_crps = crps_of(rows.store[rows.index[self.verifying]], miss[self.verifying])

    def digest(self) -> int:
        """Collective: a number that stands for the assimilated observations and their priors."""
        used = self.is_assimilated
        return _digest(self.priors.network.world, self.own.miss[used], self.own.spread[used], self.own.error_sd[used])


def _digest(world: World, miss: Floats, spread: Floats, error_sd: Floats) -> int:
    return int(world.sum(digest_of(1 + np.abs((miss, spread)) / error_sd)))


def _sweep(engine: Engine, comparison: Comparison) -> tuple[FullUpdate, Influence | None, ImpactRows]:
    priors = comparison.priors
    plan = priors.plan
    scheme = plan.scheme
    solver = scheme.solver
    augmentation = comparison.augmentation
    digest = comparison.digest() if solver.is_random else 0
    sweep = Sweep(priors, comparison.checked, engine.blocks_for(plan), solver, digest, engine.clock, engine.effort)
    if scheme.localization.sampling_error_correction:
        sweep.correction = correction_table(priors.members)
    influence = Influence(sweep, augmentation) if scheme.diagnostics.influence else None
    for_impact = ImpactRows.of(sweep, augmentation) if scheme.diagnostics.impact else ImpactRows(None, None)
    update = prepare_update(sweep, augmentation)
    rotation = None
    if solver.rotates:
        generator = generator_for(Purpose.ROTATION, solver.seed, digest=digest)
        rotation = random_rotation(priors.members, generator).cheapest(engine.ensemble.dtype)
    return (
        FullUpdate(update, plan.localizer, augmentation, scheme.inflation, rotation, engine.effort),
        influence,
        for_impact,
    )


@dataclass
class Assimilation:
    """An analysis in observation space, and the update that is still to be applied. Its methods are collective."""

    engine: Engine
    comparison: Comparison
    posterior: PosteriorRows
    update: FullUpdate | None = None  # None if no observation is assimilated
    influence: Influence | None = None
    for_impact: ImpactRows = ImpactRows(None, None)

    def stride(self) -> Stride | None:
        """Not collective: return the interpolated update, if there is one."""
        return Stride(self.engine.nodes, self.update) if self.engine.nodes and self.update else None

    def apply(self, past: Iterable[Floats] = (), increments: Increments | None = None) -> None:
        """Update the band that the ensemble holds, and the smoother's `past` ensembles."""
        engine = self.engine
        engine.clock.enter("update")
        if self.update is None:
            engine.pipeline.run_without_update(increments)
            return
        spans = engine.ensemble.band.spans
        stride = self.stride()
        stages = stride.on_spans(engine.domain, spans) if stride else [(spans, self.update)]
        engine.pipeline.run(stages, engine.clock, list(past), increments)

    def map_influence(self, maps: Floats | None = None) -> Floats | None:
        """Return the signal and the number of observations as two states, or None if there are none.

        Call it before `apply`.
        """
        influence = self.influence
        ensemble = self.engine.ensemble
        if influence is None or not influence.has_maps:
            return None
        if maps is None:
            maps = ensemble.new_states(2, seldom_used=True)

        def prior_of(span: Span) -> Floats:
            assert self.update
            members = self.engine.pipeline.prior_of(span)
            expanded = self.update.expand(members, span)
            return members if expanded is None else expanded

        self.engine.pipeline.fill(
            maps, lambda span: influence.of_elements(span, ensemble.dtype, lambda: prior_of(span))
        )
        return maps

    def _scores(self) -> dict[str, Floats]:
        """The columns that need each member's H(x), if the settings ask for any."""
        comparison = self.comparison
        priors = comparison.priors
        scheme = priors.plan.scheme
        world = priors.network.world
        rows = priors.network.own_table_rows
        count = len(comparison.checked.status)
        found = {}
        if scheme.observations.has_verifying:
            verifying = rows[comparison.verifying]
            crps = crps_of(self.posterior.members(comparison.verifying), comparison.checked.value[verifying])
            found["prior_crps"] = collect(world, count, verifying, comparison.prior_crps, np.nan)
            found["posterior_crps"] = collect(world, count, verifying, crps, np.nan)
        if not (scheme.diagnostics.hx or scheme.diagnostics.impact):
            return found
        posterior = self.posterior.members(np.arange(len(rows)))
        if scheme.diagnostics.impact:
            found["impact"] = collect(
                world, count, rows, impacts(priors, comparison.checked, posterior, self.for_impact), np.nan
            )
        if comparison.prior_hx is not None:
            for name, hx in (("prior_hx", comparison.prior_hx), ("posterior_hx", posterior)):
                known = np.where(np.isfinite(hx), hx, np.nan).astype(scheme.solver.dtype)
                found[name] = collect(world, count, rows, known, np.nan)
        return found

    def statistics(self, members: Values | None = None) -> dict[str, Floats]:
        """The columns of observations.nc, by row of the table. Call it once, when the update is no longer needed.

        The posterior is H of the updated `members`. A trial has none, and its posterior is found without H.
        Otherwise the estimates of the observations' biases then take their step.
        """
        comparison = self.comparison
        checked = comparison.checked
        network = comparison.priors.network
        scheme = comparison.priors.plan.scheme
        update, self.update = self.update, None
        moments = self.posterior.observed(update, members) if members else self.posterior.followed(update)
        del update
        mean, spread = by_table_row(network, np.where(np.isfinite(moments[0]), moments, np.nan))
        in_table = functools.partial(collect, network.world, len(checked.status), network.own_table_rows)
        statistics = {
            "prior_mean": checked.mean,
            "prior_spread": checked.spread,
            "posterior_mean": mean,
            "posterior_spread": spread,
            "rank": in_table(comparison.ranks, np.nan),
            "turn": in_table(np.where(comparison.is_assimilated, network.observations.mine + 1.0, np.nan), np.nan),
        }
        if scheme.observations.k_factor:
            statistics["moderated_error_sd"] = checked.error_sd
        if scheme.diagnostics.influence:
            signal = self.influence.of_observations if self.influence else np.zeros(len(comparison.ranks))
            statistics["dfs"] = in_table(signal)
        if comparison.priors.bias is not None:
            statistics["bias"] = in_table(comparison.priors.bias, np.nan)
            if members:
                rows = network.own_table_rows[comparison.is_assimilated]
                miss = checked.value[rows] - mean[rows]
                self.engine.biases.learn(network.world, network.screened.table, rows, miss, checked.error_sd[rows])
        return statistics | self._scores()


def assimilate(
    engine: Engine,
    priors: Priors,
    before_sweep: Callable[[Comparison], None] = lambda comparison: None,
    trial: Scheme | None = None,
) -> Assimilation:
    """Collective: assimilate in observation space, with the engine's settings or with those of a `trial`.

    A trial works on a copy, so any number can be made of the same priors. Otherwise they are overwritten.
    """
    if trial:
        priors = engine.for_trial(priors, trial)
    comparison = Comparison(engine, priors)
    before_sweep(comparison)
    posterior = PosteriorRows(priors, comparison.mean, comparison.augmentation, follow_all=bool(trial))
    if not comparison.assimilated:
        return Assimilation(engine, comparison, posterior)
    assimilation = Assimilation(engine, comparison, posterior, *_sweep(engine, comparison))
    if len(priors.network) > _LARGE:
        return_freed_memory()
    return assimilation
