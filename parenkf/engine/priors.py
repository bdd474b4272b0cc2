"""The rows H·x, each with the rank that owns its observation."""

import math

import numpy as np

from parenkf.engine.network import Holding, Leg, Network
from parenkf.kernels.jit import kernel
from parenkf.numerics.arrays import Array
from parenkf.parallel.transpose import Round


@kernel
def _row_moments(store: Array, slot: Array) -> Array:
    """(rows, 2). The mean is infinite if any member's place is outside, else NaN if any is masked."""
    members, found = store.shape[1], np.empty((len(slot), 2))
    for i in range(len(slot)):
        row, total, squares, outside = store[slot[i]], 0.0, 0.0, False
        for value in row:
            total += np.float64(value) - row[0]
            outside |= math.isinf(value)
        mean = row[0] + total / members
        for value in row:
            squares += (value - mean) ** 2
        found[i, 0], found[i, 1] = math.inf if outside else mean, math.sqrt(squares / (members - 1))
    return found


@kernel
def _centre(store: Array, slot: Array, mean: Array, factor: Array) -> None:
    for i in range(len(slot)):
        row = store[slot[i]]
        for member in range(len(row)):
            row[member] = factor[i] * (row[member] - mean[i]) if math.isfinite(mean[i]) else 0.0


@kernel
def _fill(store: Array, slot: Array, first: int, part: Array) -> None:
    for i in range(len(slot)):
        for member in range(min(len(part), store.shape[1] - first)):
            store[slot[i], first + member] = part[member, i]


class RowStore:
    """`store[slot[i]]` holds the members of this rank's probe i."""

    def __init__(self, holding: Holding, slot: Array, slots: int, members: int, dtype: np.dtype) -> None:
        self.holding, self.slot, self.store = holding, slot, np.zeros((slots, members), dtype)

    def receive(self, turn: Round, whole: Array) -> None:
        """Collective. `whole` is (this rank's members in the turn, all probes). Rows beyond the members are dropped."""
        parts = {rank: np.empty((len(members), len(self.slot)), self.store.dtype) for rank, members in turn.items()}
        self.holding.transpose.scatter(turn, whole, parts)
        for rank, part in parts.items():
            _fill(self.store, self.slot, turn[rank].start, part)

    def moments(self) -> Array:
        return _row_moments(self.store, self.slot)

    def centre(self, mean: Array, factor: Array) -> None:
        _centre(self.store, self.slot, mean, factor)


class Priors:
    """An observation's row becomes its finished row in place, so both are one array."""

    def __init__(self, network: Network, members: int, dtype: np.dtype) -> None:
        self.network, self.members = network, members
        slot = np.searchsorted(network.kept, network.observations.mine) * network.width
        self.rows = self.probes = RowStore(
            network.observations, slot, len(network.kept) * network.width, members, dtype
        )
        if network.stencils:
            count = len(network.probes.mine)
            self.probes = RowStore(network.probes, np.arange(count), count, members, dtype)

    def receive(self, turn: Round, vectors: Array, hx: Array | None = None) -> None:
        """Collective: take in what this rank's whole members give, unless that is known as `hx`."""
        network, mine = self.network, turn.get(self.network.world.rank, range(0))
        if hx is None:
            with network.world.together():
                hx = network.operator(vectors, mine) if len(mine) else np.empty((0, len(network)))
        self.rows.receive(turn, hx)
        if network.stencils:
            self.probes.receive(turn, np.take(vectors, network.stencils.element, axis=1))

    def moments(self) -> Array:
        """Collective: the mean and the spread (2, observations), on every rank."""
        return self.network.observations.everywhere(self.rows.moments()).T

    def centre(self, mean: Array, factor: Array, probe_factor: float) -> None:
        """Leave only deviations, multiplied by a `factor` for each observation."""
        mine = self.network.observations.mine
        self.rows.centre(mean[mine], factor[mine])
        if self.probes is not self.rows:
            self.probes.centre(self.probes.moments()[:, 0].copy(), np.full(len(self.probes.slot), probe_factor))

    def exchange(self, leg: Leg) -> Array:
        """Collective: the probes of a block, rank after rank."""
        counts = np.bincount(self.network.probes.owner[leg.probes], minlength=self.network.world.size)
        return self.network.world.share_rows(self.probes.store[self.probes.slot[leg.sent]], counts)

    def broadcast(self, leg: Leg) -> Array:
        """Collective: the probes of a block, in order and in float64."""
        if self.network.world.size == 1:
            return np.asarray(self.exchange(leg), float)
        ordered = np.empty((leg.probes.stop - leg.probes.start, self.members))
        ordered[np.argsort(self.network.probes.owner[leg.probes], kind="stable")] = self.exchange(leg)
        return ordered
