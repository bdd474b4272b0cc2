"""The rows of each wave of observations, sent by their owners to just the ranks that need them."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from parenkf.engine.observing.plan import Plan
from parenkf.engine.observing.row_owners import Subscription
from parenkf.numerics.arrays import Floats, Indices, offsets
from parenkf.parallel.mailbox import Mailbox


class ObservationBlock(NamedTuple):
    """A block of observations, as this rank takes part in it."""

    needed: slice  # of the observations that this rank needs
    numbers: Indices  # of those
    stencil_points: Indices  # the numbers of their stencil points
    in_wave: slice  # where its stencil points are among the wave's


class Wave(NamedTuple):
    """Blocks that do not reach each other, and so travel together. In the order of the files, each is one block."""

    blocks: list[ObservationBlock]
    first_needed: int
    first_point: int
    sent: dict[int, Indices]  # by rank: the stencil points that it needs, by their position among this rank's own
    received: dict[int, Indices]  # by rank: where its stencil points go among those that this rank needs


class _Messages:
    """Positions, grouped by wave and then by rank."""

    def __init__(self, wave: Indices, rank: Indices, position: Indices, ranks: int) -> None:
        key = wave.astype(np.int64) * ranks + rank
        order = np.argsort(key, kind="stable")
        key = key[order]
        self._position = position[order].astype(np.int32)
        first = np.flatnonzero(np.diff(key, prepend=-1))
        self.wave, self._rank = np.divmod(key[first], ranks)
        self._start = np.append(first, len(key))

    def of(self, wave: int) -> dict[int, Indices]:
        first, end = self.wave.searchsorted((wave, wave + 1)).tolist()
        start = self._start[first : end + 1].tolist()
        return {rank: self._position[start[k] : start[k + 1]] for k, rank in enumerate(self._rank[first:end].tolist())}


class Blocks:
    """The waves in which this rank sends or needs anything. It never hears of the others."""

    def __init__(self, plan: Plan, needed: Indices) -> None:
        """Collective: plan the blocks.

        `needed` are the rising numbers of the observations that this rank will finish.
        """
        network = plan.network
        self.world = network.world
        self.needed = needed
        owners = network.stencil_points
        self._stencil_points = points = network.stencil_points_of(needed)
        self._ends = network.stencils.start[plan.waves] if network.stencils else plan.waves
        # By block of which this rank needs any observation
        self._needed_start = np.unique(np.searchsorted(needed, plan.cuts))
        self._point_start: Indices = self._needed_start
        if network.stencils:
            self._point_start = offsets(np.diff(network.stencils.start)[needed])[self._needed_start]
        self._first_block = np.searchsorted(self._needed_start, np.searchsorted(needed, plan.waves))
        subscription = Subscription(owners, points)
        ranks = self.world.size

        wave = np.searchsorted(self._ends, owners.mine[subscription.sent], "right") - 1
        self._sent = _Messages(wave, np.repeat(np.arange(ranks), subscription.wanted_by), subscription.sent, ranks)
        wave = np.searchsorted(self._ends, points, "right") - 1
        within = np.arange(len(wave)) - self._point_start[self._first_block][wave]
        self._received = _Messages(wave, owners.owner[points], within, ranks)
        self._numbers = np.union1d(self._sent.wave, np.flatnonzero(np.diff(self._first_block))).tolist()
        self._listed = list(self._list()) if plan.recurs else None

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[Wave]:
        return iter(self._listed or self._list())

    def _list(self) -> Iterator[Wave]:
        for k in self._numbers:
            of_wave = slice(self._first_block[k], self._first_block[k + 1] + 1)
            needed = self._needed_start[of_wave].tolist()
            points = self._point_start[of_wave].tolist()
            blocks = [
                ObservationBlock(
                    needed=slice(first, end),
                    numbers=self.needed[first:end],
                    stencil_points=self._stencil_points[low:high],
                    in_wave=slice(low - points[0], high - points[0]),
                )
                for (first, end), (low, high) in zip(pairwise(needed), pairwise(points), strict=True)
            ]
            yield Wave(blocks, needed[0], int(self._ends[k]), self._sent.of(k), self._received.of(k))


class RowExchange:
    """Carries the blocks' rows. `chain` counts the observations that had to be finished one after another so far."""

    def __init__(self, blocks: Blocks, store: Floats, index: Indices) -> None:
        """Prepare the exchange. This rank's own stencil point i is `store[index[i]]`."""
        self.rank = blocks.world.rank
        self.store = store
        self.index = index
        self.chain = 0
        self._alone = blocks.world.size == 1
        self._mailbox = Mailbox(blocks.world)

    def exchange(self, wave: Wave, meanwhile: Callable[[], bool] | None = None) -> Floats:
        """The stencil points that this rank needs of a wave, in float64. It calls `meanwhile` while it waits."""
        store = self.store
        members = self.store.shape[1]
        longest = max((len(block.numbers) for block in wave.blocks), default=0)
        if self._alone:
            self.chain += longest
            return store[self.index[wave.sent[0]]].astype(float, copy=False)
        chain = np.array([self.chain], store.dtype)
        others = {rank: sent for rank, sent in wave.sent.items() if rank != self.rank}
        self._mailbox.send({rank: np.append(store[self.index[numbers]], chain) for rank, numbers in others.items()})
        stencil_points = np.empty((wave.blocks[-1].in_wave.stop if wave.blocks else 0, members))
        if self.rank in wave.sent:
            stencil_points[wave.received[self.rank]] = store[self.index[wave.sent[self.rank]]]
        others = {rank: places for rank, places in wave.received.items() if rank != self.rank}
        incoming = {rank: np.empty(len(places) * members + 1, store.dtype) for rank, places in others.items()}
        self._mailbox.receive(incoming, meanwhile)
        for rank, message in incoming.items():
            stencil_points[others[rank]] = message[:-1].reshape(-1, members)
            self.chain = max(self.chain, int(message[-1]))
        self.chain += longest
        return stencil_points

    def finish(self) -> None:
        """Wait until all that this rank has sent has left it."""
        self._mailbox.finish()
