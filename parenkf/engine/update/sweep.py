"""The pass through the observations, a block at a time, that leaves each rank the rows it needs."""

import dataclasses
import functools
import math
import threading
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.density import space_of
from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.engine.observing.row_owners import Subscription
from parenkf.engine.update.blocks import Blocks, ObservationBlock, RowExchange, Wave
from parenkf.engine.update.compiled import has_kalman_kernel, has_rank_kernel
from parenkf.engine.update.probits import Probits
from parenkf.geometry.space import degrees_of
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper
from parenkf.kernels.serial.backlog import Backlog, catch_up, full_tiles, new_backlog
from parenkf.kernels.serial.block import Block, Finished, finish_block
from parenkf.kernels.serial.from_equations import SerialMethod, finish_steps
from parenkf.kernels.serial.fused import GROUP
from parenkf.kernels.serial.ranked import finish_by_ranks
from parenkf.kernels.serial.state_update import Rows
from parenkf.methods.batch import Scaled, compress, unstack
from parenkf.methods.place import Place
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Floats, Indices, Mask, offsets
from parenkf.numerics.randomness import NumberedNormals, Purpose, generator_for
from parenkf.observations.correlations import Batch
from parenkf.observations.table import ASSIMILATED
from parenkf.parallel.sharing import collect
from parenkf.parallel.threads import in_threads, thread_count
from parenkf.scheme.solver import Solver

_TILES_WHILE_WAITING = 4  # between two looks for the message
_NOTES_A_THREAD = 4000  # rows on tiles, which pay for waking one
_SCALED_AT_ONCE = 1 << 12
_counting = threading.Lock()


@dataclass
class Effort:
    """The work that a rank has done in all its analyses."""

    pairs: int = 0  # of an observation and a value
    rows_kept: int = 0
    chain: int = 0  # observations that had to be finished one after another, on any ranks, before this one was done

    def add_pairs(self, pairs: int) -> None:
        """Count some more, from any thread."""
        with _counting:
            self.pairs += pairs


def _catch_up_in_threads(backlog: Backlog, rows: Rows, new: range, taper: Taper, needed: int, due: Indices) -> None:
    """Note the `new` rows, and update the `due` tiles. Threads share out those, and the tiles with a full batch."""
    threads = thread_count()
    catch_up(backlog, rows, new.start, new.stop, taper, needed, due[: len(due) * (threads == 1)], True)
    if threads == 1:
        return
    due = np.unique(due)
    full = np.setdiff1d(full_tiles(backlog), due)
    parts = 1 + min(int(backlog.noted[due].sum() + backlog.noted[full].sum()) // _NOTES_A_THREAD, threads - 1)

    def work_off(part: int) -> None:
        for tiles, wholly in ((due, True), (full if parts > 1 else full[:0], False)):
            if len(tiles):
                catch_up(backlog, rows, 0, 0, taper, needed, tiles[part::parts].copy(), wholly)

    in_threads(work_off, range(parts))


@dataclass
class Sweep:
    """A pass through the observations, whose `priors` hold deviations. Every public method is collective."""

    priors: Priors
    checked: CheckedObservations
    blocks: Blocks | None  # for the methods that go through the observations in order
    solver: Solver
    digest: int  # of the problem, for the random draws
    clock: Stopwatch
    effort: Effort
    correlated: bool = True  # False once the batches have been whitened
    correction: Floats = dataclasses.field(default_factory=lambda: np.empty((0, 3)))  # the table for sampling error
    perturbed_members: int | None = None  # if an augmentation's states follow them
    first: tuple[Floats, Floats] = (np.empty((0, 0)), np.empty((0, 2)))  # for probits: sorted priors, and bounds

    def __post_init__(self) -> None:
        self.plan = self.priors.plan
        self.network = self.priors.network
        remaining = [batch.among(self.is_active(batch.rows)) for batch in self.network.batches if self.correlated]
        # Those of which several observations are still to be assimilated
        self.batches = sorted((batch for batch in remaining if len(batch.rows) > 1), key=lambda batch: batch.rows[0])

    @property
    def members(self) -> int:
        """The number of true members, without any static states."""
        return self.perturbed_members or self.priors.members

    def is_active(self, numbers: Indices) -> Mask:
        """Return whether each of these observations is assimilated."""
        return self.checked.status[self.network.table_row[numbers]] == ASSIMILATED

    def innovation(self, numbers: Indices) -> Floats:
        """Return these observations' innovations, with 0 for a rejected one."""
        rows = self.network.table_row[numbers]
        return np.where(
            self.checked.status[rows] == ASSIMILATED, self.checked.value[rows] - self.checked.mean[rows], 0.0
        )

    def error_sd(self, numbers: Indices) -> Floats:
        """The standard deviations of these observations' errors, after any K-factor."""
        return self.checked.error_sd[self.network.table_row[numbers]]

    @functools.cached_property
    def _batch_starts(self) -> Indices:
        return np.array([batch.rows[0] for batch in self.batches], int)

    def _batches_among(self, numbers: Indices) -> list[Batch]:
        """Counted among these rising numbers, which hold each batch wholly or not at all."""
        if not self.batches or not len(numbers):
            return []
        first, end = np.searchsorted(self._batch_starts, [numbers[0], numbers[-1] + 1])
        here = (
            batch
            for batch in self.batches[first:end]
            if numbers[np.searchsorted(numbers, batch.rows[0])] == batch.rows[0]
        )
        return [Batch(np.searchsorted(numbers, batch.rows), batch.correlation) for batch in here]

    @functools.cached_property
    def _normals(self) -> tuple[NumberedNormals, Indices]:
        generator = generator_for(Purpose.PERTURBATIONS, self.solver.seed, digest=self.digest)
        rejected = (self.checked.status != ASSIMILATED)[self.network.table_row]
        return NumberedNormals(generator, self.members), np.flatnonzero(rejected)

    def _perturbations(self, numbers: Indices) -> Floats:
        """Draw errors (observations, members) with a mean of zero, in standard deviations (Burgers and others 1998,
        equation 12).

        Rejected observations draw none, and so change nothing.
        """
        draws = np.zeros((len(numbers) * self.solver.draws_perturbations, self.priors.members))
        if len(draws) and self.solver.perturbs:
            normals, rejected = self._normals
            active = self.is_active(numbers)
            of_members = draws[:, : self.perturbed_members]
            of_members[active] = normals.rows(numbers[active] - np.searchsorted(rejected, numbers[active]))
            of_members -= of_members.mean(1, keepdims=True)
            if self.perturbed_members:  # scaled as those members' deviations are
                of_members *= math.sqrt((self.priors.members - 1) / max(self.perturbed_members - 1, 1))
        return draws

    def whitened(self) -> "Sweep":
        """Return the sweep with each correlated batch made independent (Hamill 2002, appendix 3)."""
        network = self.network
        rows = self.priors.rows
        checked = self.checked
        owners = self.plan.observations
        rank = network.world.rank
        mine = [batch.rows for batch in self.batches if (owners.owner[batch.rows] == rank).any()]
        numbers = np.sort(np.concatenate([np.empty(0, int), *mine])).astype(np.int32)
        deviations = np.empty((len(numbers), self.priors.members))
        innovation = self.innovation(numbers)
        Subscription(owners, numbers).deliver(rows.store, rows.index, deviations)
        for batch in self._batches_among(numbers):
            sd = self.error_sd(numbers[batch.rows])
            mixing = sd[:, None] * batch.inverse_root() / sd
            deviations[batch.rows] = mixing @ deviations[batch.rows]
            innovation[batch.rows] = mixing @ innovation[batch.rows]
        is_own = owners.owner[numbers] == rank
        own = owners.positions(numbers[is_own])
        table_rows = network.own_table_rows
        rows.store[rows.index[own]] = deviations[is_own]
        value = checked.value[table_rows]
        spread = checked.spread[table_rows]
        value[own] = checked.mean[table_rows[own]] + innovation[is_own]
        spread[own] = deviations[is_own].std(1, ddof=1)
        value, spread = (collect(network.world, len(checked.status), table_rows, part) for part in (value, spread))
        return dataclasses.replace(self, checked=checked._replace(value=value, spread=spread), correlated=False)

    def on_probits(self, bounds: Floats) -> "Sweep":
        """Return the sweep with each row replaced by its probits.

        `bounds` (2, variables) are those of what each observes.
        """
        owners = self.plan.observations
        rows = self.priors.rows
        members = self.priors.members_as_read
        assert self.blocks is not None and members is not None
        own = Probits(members, bounds[:, owners.places_of(owners.mine).kind], interpolated=True)
        rows.store[rows.index] = own.values
        first = np.empty((len(self.blocks.needed), self.priors.members))
        Subscription(owners, self.blocks.needed).deliver(own.sorted, np.arange(len(own.sorted)), first)
        return dataclasses.replace(self, first=(first, bounds.T[owners.places_of(self.blocks.needed).kind]))

    def _geometry(self, block: ObservationBlock) -> tuple[Indices, tuple[Places, Indices, Floats, Places]]:
        """A block's rows of the table, and the fields of `Block` that no value changes."""
        numbers = block.numbers
        stencils = self.network.stencils
        start: Indices = np.arange(len(numbers) + 1)
        weight: Floats = np.ones(len(numbers))
        if stencils:
            start = offsets(stencils.start[numbers + 1] - stencils.start[numbers])
            weight = stencils.weight[block.stencil_points]
        stencil_places = self.plan.stencil_points.places_of(block.stencil_points)
        places = self.plan.observations.everywhere.take(numbers)
        return self.network.table_row[numbers], (stencil_places, start, weight, places)

    def equations_at(self, places: Places | None, index: int = 0, number: int | None = None) -> Callable[..., Any]:
        """Not collective: return the method's equations, with the place and the generator that they may ask for.

        The place is one of the `places`, or nowhere. A serial method gives the `number` of its observation.
        """
        solver = self.solver
        if not solver.asks_for:
            return solver.equations
        position = np.append(places.xyz[places.point[index]], places.level[index]) if places else np.full(4, np.nan)
        is_spherical = space_of(self.network.domain.schema).spherical
        x, y = degrees_of(position[:3]) if is_spherical else position[:2]
        key = zlib.crc32(np.nan_to_num(position).tobytes()) if number is None else int(number)
        given = {
            "place": Place(float(x), float(y), float(position[3])),
            "generator": generator_for(Purpose.METHOD, solver.seed, member=key, digest=self.digest),
        }
        return functools.partial(solver.equations, **{name: given[name] for name in solver.asks_for})

    @property
    def _has_kalman_kernel(self) -> bool:
        return has_kalman_kernel(self.solver.method) and not (self.batches or self.plan.transforms_stencils)

    def _finish(self, observations: ObservationBlock, stencil_points: Floats) -> Finished:
        method = self.solver.method
        checked = self.checked
        numbers = observations.numbers
        key = int(numbers[0]), len(numbers)
        rows, geometry = self.plan.remembered(key, lambda: self._geometry(observations))
        active = checked.status[rows] == ASSIMILATED
        innovation = np.where(active, checked.value[rows] - checked.mean[rows], 0.0)
        error_sd = checked.error_sd[rows]
        draws = self._perturbations(numbers)
        block = Block(stencil_points, *geometry, innovation, error_sd**2, active, self.correction)
        if method.probits:
            kept = np.searchsorted(self.blocks.needed, numbers) if self.blocks else numbers
            block = block._replace(value=checked.value[rows])
            return finish_by_ranks(block, self.plan.taper, *(part[kept] for part in self.first))
        if has_rank_kernel(method) and not self.plan.transforms_stencils:
            return finish_by_ranks(block, self.plan.taper, *self.first)
        if len(draws):
            draws *= error_sd[:, None]
        if self._has_kalman_kernel:
            return finish_block(block, self.plan.taper, draws)
        batches = {batch.rows[0]: batch for batch in self._batches_among(numbers)}
        by_equations = SerialMethod(
            of_observation=lambda k: self.equations_at(block.places, k, numbers[k]),
            of_batch=method.batch_equations,
            in_own_units=lambda some: self.priors.in_own_units(observations.stencil_points[some], stencil_points[some]),
        )
        return finish_steps(block, self.plan.taper, draws, by_equations, self.plan.width, batches)

    def _each_wave(self) -> Iterator[tuple[Wave, RowExchange]]:
        assert self.blocks is not None
        exchange = RowExchange(self.blocks, self.priors.stencil_points.store, self.priors.stencil_points.index)
        for wave in self.clock.track("sweep", self.blocks, len(self.blocks)):
            yield wave, exchange
        exchange.finish()
        self.effort.chain += exchange.chain

    def _each_block(self) -> Iterator[tuple[ObservationBlock, Floats]]:
        """Yield each block with its stencil points, as they are before the sweep."""
        for wave, exchange in self._each_wave():
            stencil_points = exchange.exchange(wave)
            for block in wave.blocks:
                yield block, stencil_points[block.in_wave]

    def _unfinished_rows(self) -> Rows:
        y = self.priors.rows.store
        width = self.plan.width
        step = np.where(self.is_active(self.plan.kept), self.plan.kept, np.int32(-1))
        for batch in self._batches_among(self.plan.kept):
            step[batch.rows] = step[batch.rows[0]]
        solver = self.solver
        if width > 1:  # the rows that adaptive inflation learns from have fewer gains than that
            step = np.where(np.arange(width) < solver.sub_ensembles, step[:, None], np.int32(-1)).ravel()
        is_plain_square_root = self._has_kalman_kernel and not solver.draws_perturbations
        return Rows(
            y=y,
            z=y if is_plain_square_root else np.zeros_like(y),
            shift=np.zeros(len(y)),
            scale=np.zeros(len(y)),
            step=step,
            places=self.plan.kept_places(),
            widest_step=max([width, *(len(batch.rows) for batch in self.batches)]),
            overlaps=np.full((0 if self.plan.is_scattered else len(y), GROUP), np.nan, y.dtype),
            correction=self.correction,
        )

    def serial_rows(self) -> Rows:
        """Owners keep their later stencils up to date, so that all rows are finished before the state is touched."""
        network = self.network
        own = self.priors.stencil_points
        rows = self._unfinished_rows()
        if len(self.plan.waves) == 2:  # one wave, so no stencil has to wait for an earlier one
            for block, stencil_points in self._each_block():
                self._finish_into(rows, block, stencil_points)
            return rows
        owners = self.plan.stencil_points
        width = self.plan.width
        taper = self.plan.taper
        places = owners.places_of(owners.mine)
        deferring = network.world.size > 1 or thread_count() > 1
        backlog = new_backlog(
            own.store, own.index, owners.mine, places, owners.tiles.start, owners.tree, rows.widest_step, deferring
        )
        tile_of = np.repeat(np.arange(len(backlog.noted), dtype=np.int32), np.diff(owners.tiles.start))
        noted = 0
        for wave, exchange in self._each_wave():
            first = wave.first_needed * width
            if first:
                due = tile_of[np.concatenate([tile_of[:0], *wave.sent.values()])]
                _catch_up_in_threads(backlog, rows, range(noted, first), taper, wave.first_point, due)
            noted = first

            def work_ahead(first_point: int = wave.first_point) -> bool:
                tiles = full_tiles(backlog)[:_TILES_WHILE_WAITING]
                catch_up(backlog, rows, 0, 0, taper, first_point, tiles, False)
                return len(tiles) == _TILES_WHILE_WAITING

            stencil_points = exchange.exchange(wave, work_ahead)
            for block in wave.blocks:
                self._finish_into(rows, block, stencil_points[block.in_wave])
        return rows

    def _finish_into(self, rows: Rows, block: ObservationBlock, stencil_points: Floats) -> None:
        width = self.plan.width
        part = slice(block.needed.start * width, block.needed.stop * width)
        finished = self._finish(block, stencil_points)
        for target, source in zip((rows.y, rows.z, rows.shift, rows.scale), finished, strict=True):
            # Adaptive inflation's own sweep has one row for each observation, whatever the width.
            target[part] = source if len(source) > len(block.numbers) or width == 1 else np.repeat(source, width, 0)

    def serial_transform(self) -> Transform:
        """Return the one linear map of the members that a sweep without localization amounts to.

        Rank 0 finds it by carrying an identity matrix through the sweep.
        """
        members = self.priors.members
        identity = np.eye(members)
        carried: Floats = identity
        for block, points in self._each_block():
            points = np.concatenate([points if carried is identity else points @ carried, carried])
            self._finish(block, points)
            carried = points[-members:]
        return self.network.world.broadcast(Transform.dense(carried - identity))

    def _scaled(self, numbers: Indices, deviations: Floats) -> Floats:
        """The columns [H·x′, innovation, perturbations] in standard deviations; 0 for a rejected observation."""
        stack = np.column_stack([deviations, self.innovation(numbers)])
        draws = self._perturbations(numbers)
        stack *= (self.is_active(numbers) / self.error_sd(numbers))[:, None]
        return np.hstack([stack, draws]) if self.solver.draws_perturbations else stack

    def batch_transform(self) -> Transform:
        """Rank 0 reduces the observations to a few rows that stand for all, in time linear in their number."""
        waiting: list[Floats] = []
        for block, deviations in self._each_block():
            waiting.append(self._scaled(block.numbers, deviations)[self.is_active(block.numbers)])
            if sum(map(len, waiting)) > 8 * waiting[0].shape[1]:
                waiting = [compress(np.concatenate(waiting))]
        equations = self.equations_at(None)
        world = self.network.world
        members = self.priors.members
        return world.from_root(lambda: equations(unstack(compress(np.concatenate(waiting)), members)))

    def every_row(self, own: Floats) -> tuple[Indices, Floats]:
        """The numbers of all assimilated observations, and their rows, of which each rank gives its `own`."""
        numbers = np.flatnonzero(self.is_active(np.arange(len(self.network)))).astype(np.int32)
        mine = self.plan.observations.mine
        is_active = self.is_active(mine)
        places = np.searchsorted(numbers, mine[is_active])
        return numbers, collect(self.network.world, len(numbers), places, own[is_active].astype(float))

    def all_scaled(self) -> tuple[Indices, Scaled]:
        """Return the numbers of all assimilated observations, and their scaled priors, innovations and perturbations.

        A node holds them once.
        """
        rows = self.priors.rows
        numbers, stack = self.every_row(self._scaled(self.plan.observations.mine, rows.store[rows.index]))
        return numbers, unstack(stack, self.priors.members)

    def kept_scaled(self) -> Scaled:
        """The observations that reach this rank, in one exchange with the ranks that own them."""
        network = self.network
        members = self.priors.members
        y = self.priors.rows.store
        if network.world.size > 1:
            Subscription(self.plan.observations, self.plan.kept).deliver(y, self.priors.rows.index, y)
        innovation = np.zeros(len(y))
        draws = np.zeros((len(y), members * self.solver.draws_perturbations), y.dtype)
        for first in range(0, len(y), _SCALED_AT_ONCE):
            part = slice(first, first + _SCALED_AT_ONCE)
            y[part], innovation[part], draws[part], _ = unstack(self._scaled(self.plan.kept[part], y[part]), members)
        return Scaled(y, innovation, draws, draws)
