"""The pass through the observations, a block to a collective, that leaves each rank the rows it needs."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from parenkf.config import schema as settings
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.network import Leg
from parenkf.engine.priors import Priors
from parenkf.kernels.backlog import catch_up, new_backlog
from parenkf.kernels.blocked import Rows
from parenkf.kernels.fused import GROUP
from parenkf.kernels.serial import Block, Finished, finish_block
from parenkf.kernels.simultaneous import finish_steps
from parenkf.methods.batch import Scaled, compress, unstack
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Array
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.correlations import Batch


@dataclass
class Sweep:
    """`priors` hold deviations. The arrays have a value for every observation, on every rank."""

    priors: Priors
    innovation: Array
    variance: Array
    spread: Array
    active: Array
    batches: list[Batch]
    told: settings.Filter
    cycle: int
    clock: Stopwatch

    def _legs(self) -> Iterable[Leg]:
        network = self.priors.network
        return self.clock.track("sweep", network.legs, len(network.legs))

    @functools.cached_property
    def _generator(self) -> np.random.Generator:
        return generator_for(Purpose.PERTURBATIONS, self.told.seed, self.cycle)

    @functools.cached_property
    def _batch_starts(self) -> Array:
        return np.array([batch.rows[0] for batch in self.batches], int)

    def _batches_in(self, leg: Leg) -> list[Batch]:
        first, last = np.searchsorted(self._batch_starts, [leg.observations.start, leg.observations.stop])
        return [Batch(batch.rows - leg.observations.start, batch.correlation) for batch in self.batches[first:last]]

    @property
    def _perturbed(self) -> bool:
        return self.told.draws_perturbations

    def _perturbations(self, leg: Leg) -> Array:
        """In standard deviations, with zero mean. Rejected observations draw none, and so change nothing."""
        active = self.active[leg.observations]
        draws = np.zeros((len(active) * self._perturbed, self.priors.members))
        if self._perturbed and self.told.perturb:
            draws[active] = self._generator.standard_normal((active.sum(), self.priors.members))
            draws -= draws.mean(1, keepdims=True)
        return draws

    def whitened(self) -> "Sweep":
        """With each correlated batch replaced by independent observations (Hamill, appendix 3)."""
        innovation, spread, rows = self.innovation.copy(), self.spread.copy(), self.priors.rows
        for leg in self.priors.network.legs:
            if batches := self._batches_in(leg):
                block, first = self.priors.broadcast(leg), leg.observations.start
                for batch in batches:
                    sd = np.sqrt(self.variance[first + batch.rows])
                    mixing = sd[:, None] * batch.inverse_root() / sd
                    block[batch.rows] = mixing @ block[batch.rows]
                    innovation[first + batch.rows] = mixing @ innovation[first + batch.rows]
                    spread[first + batch.rows] = block[batch.rows].std(1, ddof=1)
                rows.store[rows.slot[leg.sent]] = block[rows.holding.mine[leg.sent] - first]
        return dataclasses.replace(self, innovation=innovation, spread=spread, batches=[])

    def _finish(self, leg: Leg, probes: Array) -> Finished:
        network, part = self.priors.network, leg.observations
        if network.stencils:
            start, weight = (
                network.stencils.start[part.start : part.stop + 1] - leg.probes.start,
                network.stencils.weight[leg.probes],
            )
        else:
            start, weight = np.arange(part.stop - part.start + 1), np.ones(part.stop - part.start)
        places = network.probes.all_places.take(leg.probes), network.places.take(part)
        block = Block(
            probes, places[0], start, weight, places[1], self.innovation[part], self.variance[part], self.active[part]
        )
        draws = self._perturbations(leg)
        if len(draws):
            draws *= np.sqrt(block.variance)[:, None]
        method = self.told.scheme
        if self.batches or not method.compiled:
            batches = {batch.rows[0]: batch for batch in self._batches_in(leg)}
            return finish_steps(block, network.taper, draws, method.bound(self.told), network.width, batches)
        return finish_block(block, network.taper, draws)

    def serial_rows(self) -> Rows:
        """Owners keep their later probes up to date, so that every row is finished before the state is touched."""
        priors, network, width = self.priors, self.priors.network, self.priors.network.width
        step = np.where(self.active, np.arange(len(network), dtype=np.int32), np.int32(-1))
        for batch in self.batches:
            step[batch.rows] = batch.rows[0]
        if self.told.sub_ensembles < width:  # the rows that adaptive inflation learns from
            step = np.column_stack([step, np.full((len(step), width - 1), -1, np.int32)])[network.kept].ravel()
        else:
            step = np.repeat(step[network.kept], width)
        y, widest = priors.rows.store, max([width, *(len(batch.rows) for batch in self.batches)])
        z = np.zeros_like(y) if self._perturbed or self.batches or not self.told.scheme.compiled else y
        scattered = 2 * len(network.places.xyz) > len(network) * width
        overlaps = np.full((0 if scattered else len(y), GROUP), np.nan, y.dtype)
        rows = Rows(y, z, np.zeros(len(y)), np.zeros(len(y)), step, network.kept_places, widest, overlaps)
        held, noted = priors.probes.holding, 0
        backlog = new_backlog(
            priors.probes.store, priors.probes.slot, held.mine, held.places, held.tiles.start, held.tree, widest
        )
        for leg in self._legs():
            first, last = leg.kept.start * width, leg.kept.stop * width
            if leg.observations.start and (noted < first or len(leg.due)):
                catch_up(backlog, rows, noted, first, network.taper, int(leg.probes.start), leg.due)
            noted = first
            if first == last:  # on many ranks most blocks are far away, and finishing them all would not scale
                priors.exchange(leg)
                self._perturbations(leg)
                continue
            finished, wanted = self._finish(leg, priors.broadcast(leg)), network.kept[leg.kept] - leg.observations.start
            count = leg.observations.stop - leg.observations.start
            for target, source in zip((rows.y, rows.z, rows.shift, rows.scale), finished, strict=True):
                shaped = target[first:last].reshape(len(wanted), width, *target.shape[1:])
                shaped[:] = source.reshape(count, -1, *source.shape[1:])[wanted]
        return rows

    def serial_transform(self) -> Transform:
        """Without localization the sweep is one linear map of the members, found by carrying the identity along."""
        members = self.priors.members
        carried = identity = np.eye(members)
        for leg in self._legs():
            probes = self.priors.broadcast(leg)
            probes = np.concatenate([probes if carried is identity else probes @ carried, carried])
            self._finish(leg, probes)
            carried = probes[-members:]
        return Transform.dense(carried - identity)

    def _scaled_blocks(self) -> Iterator[tuple[Leg, Array]]:
        """The columns [H·x′, innovation, perturbations] in standard deviations; 0 for a rejected observation."""
        for leg in self._legs():
            part, draws = leg.observations, self._perturbations(leg)
            stack = np.column_stack([self.priors.broadcast(leg), self.innovation[part]])
            stack *= (self.active[part] / np.sqrt(self.variance[part]))[:, None]
            yield leg, np.hstack([stack, draws]) if len(draws) else stack

    def all_scaled(self) -> Scaled:
        """A few rows that stand for all the observations, in time linear in their number."""
        waiting: list[Array] = []
        for leg, stack in self._scaled_blocks():
            waiting.append(stack[self.active[leg.observations]])
            if sum(map(len, waiting)) > 8 * stack.shape[1]:
                waiting = [compress(np.concatenate(waiting))]
        return unstack(compress(np.concatenate(waiting)), self.priors.members)

    def kept_scaled(self) -> Scaled:
        """The observations that reach this rank."""
        kept, members, y = self.priors.network.kept, self.priors.members, self.priors.rows.store
        innovation, draws = np.zeros(len(y)), np.zeros((len(y), members * self._perturbed), y.dtype)
        for leg, stack in self._scaled_blocks():
            y[leg.kept], innovation[leg.kept], draws[leg.kept], _ = unstack(
                stack[kept[leg.kept] - leg.observations.start], members
            )
        return Scaled(y, innovation, draws, draws)
