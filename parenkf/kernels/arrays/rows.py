"""Arrays with a row of members for each observation, or for each value that H reads."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats, Indices

_PICKED_AT_ONCE = 128  # rows, which stay in cache while all states are gone through


@kernel
def row_moments(store: Floats, index: Indices) -> Floats:
    """Return (rows, 2). The mean is infinite if any member's value is, with its sign; NaN if any is masked."""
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
def centre_rows(store: Floats, index: Indices, mean: Floats, factor: Floats) -> None:
    """Take the mean from each row `store[index[i]]`, and scale the rest. A row with no mean becomes 0."""
    for i in range(len(index)):
        row = store[index[i]]
        for member in range(len(row)):
            row[member] = factor[i] * (row[member] - mean[i]) if math.isfinite(mean[i]) else 0.0


@kernel
def put_rows(store: Floats, index: Indices, own: Indices, first: int, values: Floats) -> None:
    """Copy each row i of `values` to `store[index[own[i]]]`, from the state `first` on."""
    for i in range(len(own)):
        for state in range(values.shape[1]):
            store[index[own[i]], first + state] = values[i, state]


@kernel
def pick_rows(values: Floats, fills: Floats, rows: Indices, places: Indices, first_state: int, picked: Floats) -> None:
    """Copy the `places` of `values` (states, n) to the `rows` of `picked`, with NaN for each state's fill."""
    for first in range(0, len(rows), _PICKED_AT_ONCE):
        for state in range(len(values)):
            for i in range(first, min(first + _PICKED_AT_ONCE, len(rows))):
                value = values[state, places[i]]
                picked[rows[i], first_state + state] = np.nan if value == fills[state] else value


@kernel
def sums_of_rows(values: Floats, start: Indices, index: Indices, weight: Floats) -> Floats:
    """Return weighted sums of rows. Sum i has the terms from `start[i]` to `start[i + 1]`, and is NaN with none."""
    sums = np.empty((len(start) - 1, values.shape[1]))
    for i in range(len(sums)):
        total = sums[i]
        for k in range(len(total)):
            total[k] = 0.0 if start[i] < start[i + 1] else np.nan
        for term in range(start[i], start[i + 1]):
            row = values[index[term]]
            share = weight[term]
            for k in range(len(total)):
                total[k] += share * row[k]
    return sums
