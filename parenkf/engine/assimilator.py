"""From prior rows to an updated ensemble: checks, inflation, the sweep, the update."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from parenkf.config.schema import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.domain import Span
from parenkf.engine.ensemble import Ensemble
from parenkf.engine.levels import Levels
from parenkf.engine.network import Network
from parenkf.engine.pipeline import Pipeline
from parenkf.engine.priors import Priors
from parenkf.engine.sweep import Sweep
from parenkf.engine.updates import prepare_update
from parenkf.errors import InputError
from parenkf.kernels.inflation import moments
from parenkf.numerics.arrays import Array
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status
from parenkf.parallel.transpose import slices


class Judged(NamedTuple):
    """By observation of the network. The moments are those of the inflated prior, or NaN."""

    status: Array
    value: Array
    error_sd: Array
    mean: Array
    spread: Array


def check_ensemble_size(members: int, config: Config) -> None:
    if members < 2:
        raise InputError(
            "an ensemble needs at least 2 members; if they lie along a dimension, set ensemble.member_dimension"
        )
    if members < 2 * config.filter.sub_ensembles:
        raise InputError(
            f"filter.groups = {config.filter.groups} needs at least {2 * config.filter.groups} members, not {members}"
        )


class Assimilator:
    """Every method is collective."""

    def __init__(self, ensemble: Ensemble, config: Config, clock: Stopwatch) -> None:
        self.ensemble, self.config, self.clock, self.domain = ensemble, config, clock, ensemble.domain
        self.pipeline, near = Pipeline(ensemble, config), config.localization
        self._levels = Levels(self.domain.schema, self.domain.usable, near) if near.vertical_cutoff else None
        self._has_levels = False

    def observe(self, priors: Priors, inflated: bool = False) -> None:
        """Apply H anew to the members, or to the members as inflation will leave them."""
        ensemble, size = self.ensemble, self.domain.size
        if inflated:
            mean, growth = ensemble.moments()[0][:size], self.pipeline.prior_factor(slice(None)) - 1
        for turn in ensemble.rounds(len(priors.network)):
            parts = slices(ensemble.values, turn)
            for rank in parts if inflated else ():
                parts[rank] = parts[rank].copy()
                parts[rank][:, :size] += np.nan_to_num(growth * (parts[rank][:, :size] - mean))
            priors.receive(turn, ensemble.gather(turn, parts)[1])

    def _inflate_rows(self, priors: Priors, simultaneous: bool) -> tuple[Array, float]:
        """The factors that the rows, and the stencils' points, still need to be those of the inflated members."""
        network, uniform, adaptive = priors.network, self.config.inflation.prior, self.pipeline.adaptive
        factor = np.full(len(network), uniform)
        varies = adaptive is not None and self.domain.world.sum((adaptive.factor != 1).any())
        if not varies and (uniform == 1 or network.operator.is_linear or not simultaneous):
            return factor, uniform
        if simultaneous:
            self.observe(priors, inflated=True)
            factor[:] = 1
        else:  # the members are gone that earlier rows came from; those grow as they would now
            now, spreads = Priors(network, priors.members, self.ensemble.dtype), []
            for inflated in (False, True):
                self.observe(now, inflated)
                spreads.append(now.moments()[1])
            np.divide(spreads[1], spreads[0], out=factor, where=spreads[0] > 0)
        factor[network.operator.given] = uniform
        return factor, 1.0

    def judge(
        self, priors: Priors, screened: Screened, value: Array | None = None, simultaneous: bool = True
    ) -> Judged:
        """Inflate and centre the rows, and settle each observation's fate. `value` replaces the table's."""
        self.clock.enter("sweep")
        self.pipeline.damp()
        rows, sigma = priors.network.rows, self.config.observations.outlier_sigma
        factor, probe_factor = self._inflate_rows(priors, simultaneous)
        mean, spread = priors.moments()
        priors.centre(mean, factor, probe_factor)
        value, error_sd = screened.table.value[rows] if value is None else value, screened.table.error_sd[rows]
        status, spread = screened.status[rows], spread * factor
        if not (seen := np.isfinite(mean + value)).all():
            status[~seen] = np.where(np.isinf(mean) | np.isinf(value), Status.OUTSIDE, Status.MASKED)[~seen]
            mean, spread = np.where(seen, mean, np.nan), np.where(seen, spread, np.nan)
        if sigma:
            status[(status == Status.ASSIMILATED) & (np.abs(value - mean) > sigma * np.hypot(spread, error_sd))] = (
                Status.OUTLIER
            )
        return Judged(status, value, error_sd, mean, spread)

    def _place_vertically(self, network: Network, screened: Screened) -> None:
        levels, domain = self._levels, self.domain
        if levels is None or (network.has_levels and not levels.uses_mean):
            return
        mean = domain.whole(self.ensemble.moments()[0], everywhere=True)[None] if levels.uses_mean else np.empty((1, 0))
        if levels.uses_mean or not self._has_levels:
            domain.places.level[:], self._has_levels = levels.of_elements(domain.index, domain.places.kind, mean), True
        network.set_levels(levels, screened, mean)

    def update(
        self,
        priors: Priors,
        screened: Screened,
        judged: Judged,
        cycle: int = 0,
        past: Iterable[Array] = (),
        follow: bool = False,
    ) -> Array | None:
        """Assimilate. With `follow`, the rows are updated as if they were state, and their new moments returned."""
        network, active = priors.network, judged.status == Status.ASSIMILATED
        if not active.any():
            return np.array([judged.mean, judged.spread]) if follow else None
        self._place_vertically(network, screened)
        held, followed = (
            network.observations,
            np.ascontiguousarray(priors.rows.store[priors.rows.slot].T) if follow else None,
        )
        batches = [part for batch in network.batches if len((part := batch.among(active[batch.rows])).rows) > 1]
        innovation = np.where(active, judged.value - judged.mean, 0.0)
        sweep = Sweep(
            priors,
            innovation,
            judged.error_sd**2,
            judged.spread,
            active,
            batches,
            self.config.filter,
            cycle,
            self.clock,
        )
        update = prepare_update(sweep, self.config.inflation.adaptive)
        self.clock.enter("update")
        self.pipeline.run(update, cycle, self.clock)
        for earlier in past:
            self.pipeline.smooth(earlier, update)
        if followed is None:
            return None
        self.pipeline.follow(followed, Span(slice(None), held.places, held.tiles), update)
        change, spread = held.everywhere(np.column_stack(moments(followed))).T
        return np.array([judged.mean + change, spread + 0 * judged.mean])
