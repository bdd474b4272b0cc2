"""The rows H·x, each with the rank that owns its observation."""

import copy
import math

import numpy as np

from parenkf.engine.decomposition.remote_values import SomeStates, Values
from parenkf.engine.observing.network import Network
from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats, Indices


@kernel
def _row_moments(store: Floats, index: Indices) -> Floats:
    """(rows, 2). The mean is infinite if any member's value is, with its sign; else NaN if any is masked."""
    members = store.shape[1]
    found = np.empty((len(index), 2))
    for i in range(len(index)):
        row = store[index[i]]
        total = 0.0
        squares = 0.0
        infinite = 0.0
        for value in row:
            total += np.float64(value) - row[0]
            if math.isinf(value):
                infinite = value
        mean = row[0] + total / members
        for value in row:
            squares += (value - mean) ** 2
        found[i, 0] = infinite if infinite else mean
        found[i, 1] = math.sqrt(squares / max(members - 1, 1))
    return found


@kernel
def _centre(store: Floats, index: Indices, mean: Floats, factor: Floats) -> None:
    for i in range(len(index)):
        row = store[index[i]]
        for member in range(len(row)):
            row[member] = factor[i] * (row[member] - mean[i]) if math.isfinite(mean[i]) else 0.0


class RowStore:
    """`store[index[i]]` holds the members of this rank's stencil point i."""

    def __init__(self, index: Indices, count: int, members: int, dtype: np.dtype) -> None:
        self.index = index
        self.store = np.zeros((count, members), dtype)

    def put(self, own: Indices, rows: range, values: Floats) -> None:
        """`values` is (rows, own). Rows beyond the members are dropped."""
        self.store[self.index[own], rows.start : rows.stop] = values[: max(self.store.shape[1] - rows.start, 0)].T

    def moments(self) -> Floats:
        """The mean and the spread (2, this rank's stencil points)."""
        return _row_moments(self.store, self.index).T

    def centre(self, mean: Floats, factor: Floats) -> None:
        """Take each row's `mean` from it, and multiply the rest by its `factor`. A row with no mean becomes 0."""
        _centre(self.store, self.index, np.ascontiguousarray(mean), factor)


class Priors:
    """An observation's row becomes its finished row in place, so both are one array.

    `beyond` holds H(x) of the rows that follow the members, such as a truth: (rows, this rank's observations).
    """

    def __init__(self, network: Network, members: int, dtype: np.dtype, extra_states: int = 0) -> None:
        self.network = network
        self.members = members
        index = (np.searchsorted(network.kept, network.observations.mine) * network.width).astype(np.int32)
        self.rows = self.stencil_points = RowStore(index, len(network.kept) * network.width, members, dtype)
        self.members_as_read: Floats | None = None  # (own, members), for the filter that ranks them
        self.static: Priors | None = None  # those of a static ensemble
        self.beyond = np.empty((extra_states, len(index)))
        if network.stencils:
            count = len(network.stencil_points.mine)
            self.stencil_points = RowStore(np.arange(count, dtype=np.int32), count, members, dtype)

    def put(self, own: Indices, rows: range, hx: Floats) -> None:
        """Keep H(x) (rows, own) of some of this rank's observations."""
        self.rows.put(own, rows, hx)
        for row in range(max(rows.start, self.members), rows.stop):
            self.beyond[row - self.members, own] = hx[row - rows.start]

    def observe(self, values: Values, rows: range, slot: int | None = None) -> None:
        """Collective: apply H to some rows of `values`; with a `slot`, only for the observations of that time."""
        for found in self.network.operator.apply(values, rows, slot):
            self.put(*found)

    def copy(self) -> "Priors":
        """With rows of its own, for a second sweep."""
        other = copy.copy(self)
        other.rows = other.stencil_points = copy.copy(self.rows)
        if self.stencil_points is not self.rows:
            other.stencil_points = copy.copy(self.stencil_points)
        for rows in {other.rows, other.stencil_points}:
            rows.store = rows.store.copy()
        return other

    def read_stencils(self, values: Values) -> None:
        """Collective: for recomputed priors, take the members at the points of the stencils."""
        for own, request in self.network.stencil_requests:
            found = request.fetch(SomeStates(values, range(self.members)))
            self.stencil_points.put(own, range(self.members), found[request.index, 0].T)

    def centre(self, mean: Floats, factor: Floats, stencil_factor: float) -> None:
        """Leave only deviations, multiplied by a `factor` for each of this rank's observations."""
        self.rows.centre(mean, factor)
        if self.stencil_points is not self.rows:
            self.stencil_points.centre(
                self.stencil_points.moments()[0], np.full(len(self.stencil_points.index), stencil_factor)
            )
