"""The rows of each block of consecutive observations, sent by their owners to just the ranks that need them."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from parenkf.engine.observing.plan import Plan
from parenkf.engine.observing.row_owners import Subscription
from parenkf.numerics.arrays import Floats, Indices
from parenkf.parallel.mailbox import Mailbox


class ObservationBlock(NamedTuple):
    """One block, as this rank takes part in it."""

    needed: slice  # of the observations that this rank needs
    numbers: Indices  # of those
    stencil_points: Indices  # the numbers of their stencil points
    first_point: int  # of the whole block
    sent: dict[int, Indices]  # by rank: the stencil points that it needs, by their position among this rank's own
    received: dict[int, Indices]  # by rank: where its stencil points go in `stencil_points`


class _Messages:
    """Positions, grouped by block and then by rank."""

    def __init__(self, block: Indices, rank: Indices, position: Indices, ranks: int) -> None:
        key = block.astype(np.int64) * ranks + rank
        order = np.argsort(key, kind="stable")
        key = key[order]
        self._position = position[order].astype(np.int32)
        first = np.flatnonzero(np.diff(key, prepend=-1))
        self.block, self._rank = np.divmod(key[first], ranks)
        self._start = np.append(first, len(key))

    def of(self, block: int) -> dict[int, Indices]:
        first, end = self.block.searchsorted((block, block + 1)).tolist()
        start = self._start[first : end + 1].tolist()
        return {rank: self._position[start[k] : start[k + 1]] for k, rank in enumerate(self._rank[first:end].tolist())}


class Blocks:
    """The blocks in which this rank sends or needs anything. It never hears of the others."""

    def __init__(self, plan: Plan, needed: Indices) -> None:
        """Collective. `needed` are the rising numbers of the observations that this rank will finish."""
        network = plan.network
        self.world = network.world
        self.needed = needed
        owners = network.stencil_points
        self._stencil_points = network.stencil_points_of(needed)
        self._ends = network.stencils.start[plan.cuts] if network.stencils else plan.cuts
        self._needed_start = np.searchsorted(needed, plan.cuts)
        self._stencil_start = np.searchsorted(self._stencil_points, self._ends)
        subscription = Subscription(owners, self._stencil_points)
        ranks = self.world.size

        block = np.searchsorted(self._ends, owners.mine[subscription.sent], "right") - 1
        self._sent = _Messages(block, np.repeat(np.arange(ranks), subscription.wanted_by), subscription.sent, ranks)
        block = np.searchsorted(self._ends, self._stencil_points, "right") - 1
        within = np.arange(len(block)) - self._stencil_start[block]
        self._received = _Messages(block, owners.owner[self._stencil_points], within, ranks)
        self._numbers = np.union1d(self._sent.block, np.flatnonzero(np.diff(self._needed_start))).tolist()
        self._listed = list(self._list()) if plan.recurs else None

    def __len__(self) -> int:
        return len(self._numbers)

    def __iter__(self) -> Iterator[ObservationBlock]:
        return iter(self._listed or self._list())

    def _list(self) -> Iterator[ObservationBlock]:
        for k in self._numbers:
            needed = slice(*self._needed_start[k : k + 2].tolist())
            yield ObservationBlock(
                needed=needed,
                numbers=self.needed[needed],
                stencil_points=self._stencil_points[self._stencil_start[k] : self._stencil_start[k + 1]],
                first_point=int(self._ends[k]),
                sent=self._sent.of(k),
                received=self._received.of(k),
            )


class RowExchange:
    """Carries the blocks' rows. `chain` counts the observations that had to be finished one after another so far."""

    def __init__(self, blocks: Blocks, store: Floats, index: Indices) -> None:
        """This rank's own stencil point i is `store[index[i]]`."""
        self.rank = blocks.world.rank
        self.store = store
        self.index = index
        self.chain = 0
        self._alone = blocks.world.size == 1
        self._mailbox = Mailbox(blocks.world)

    def exchange(self, block: ObservationBlock, meanwhile: Callable[[], bool] | None = None) -> Floats:
        """The stencil points that this rank needs of a block, in float64. It calls `meanwhile` while it waits."""
        store = self.store
        members = self.store.shape[1]
        if self._alone:
            self.chain += len(block.numbers)
            return store[self.index[block.sent[0]]].astype(float, copy=False)
        chain = np.array([self.chain], store.dtype)
        others = {rank: own for rank, own in block.sent.items() if rank != self.rank}
        self._mailbox.send({rank: np.append(store[self.index[own]], chain) for rank, own in others.items()})
        stencil_points = np.empty((len(block.stencil_points), members))
        if self.rank in block.sent:
            stencil_points[block.received[self.rank]] = store[self.index[block.sent[self.rank]]]
        others = {rank: places for rank, places in block.received.items() if rank != self.rank}
        incoming = {rank: np.empty(len(places) * members + 1, store.dtype) for rank, places in others.items()}
        self._mailbox.receive(incoming, meanwhile)
        for rank, message in incoming.items():
            stencil_points[others[rank]] = message[:-1].reshape(-1, members)
            self.chain = max(self.chain, int(message[-1]))
        self.chain += len(block.numbers)
        return stencil_points

    def finish(self) -> None:
        """Wait until all that this rank has sent has left it."""
        self._mailbox.finish()
