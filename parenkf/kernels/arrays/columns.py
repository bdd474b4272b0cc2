"""Sums over a model's column that stand for the layers of a retrieval."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import helper, kernel
from parenkf.numerics.arrays import Floats, Indices


@helper
def _share_of_lower(upper: float, lower: float, top: float, bottom: float) -> float:
    """Return the weight of the level at the pressure `lower`, as a mean over the pressures from `top` to `bottom`.

    Those lie between the two levels.
    """
    if upper <= 0:  # it has no logarithm
        return ((top + bottom) / 2 - upper) / (lower - upper)
    mean = math.log(bottom / upper)
    if bottom > top:
        mean += top * math.log1p((bottom - top) / top) / (bottom - top) - 1
    return mean / math.log(lower / upper)


@helper
def _add_layer(weights: Floats, pressure: Floats, top: float, bottom: float, size: float) -> None:
    """The profile is linear in log p, and constant beyond its ends. `pressure` rises."""
    levels = len(pressure)
    k = 0
    while k < levels and pressure[k] <= top:
        k += 1
    start = top
    while True:
        end = bottom if k == levels else min(bottom, pressure[k])
        part = size * (end - start) / (bottom - top) if bottom > top else size
        if k == 0 or k == levels:
            weights[min(k, levels - 1)] += part
        else:
            share = _share_of_lower(pressure[k - 1], pressure[k], start, end)
            weights[k - 1] += part * (1 - share)
            weights[k] += part * share
        if end >= bottom:
            return
        start = end
        k += 1


@kernel
def level_weights(pressure: Floats, layers: Floats) -> Floats:
    """Return the weight of each model level in each retrieval, as (states, observations, levels).

    The model's `pressure` is (states, observations or 1, levels), either way up.

    A row of `layers` has each one's least and greatest pressure, and its coefficient.
    """
    states, columns, levels = pressure.shape
    found = np.zeros((states, len(layers), levels))
    rising = np.empty(levels)
    weights = np.empty(levels)
    for state in range(states):
        for i in range(len(layers)):
            profile = pressure[state, i if columns > 1 else 0]
            is_falling = profile[0] > profile[levels - 1]
            is_known = True
            for k in range(levels):
                rising[k] = profile[levels - 1 - k if is_falling else k]
                weights[k] = 0.0
                is_known = is_known and not math.isnan(rising[k])
            for first in range(0, layers.shape[1] if is_known else 0, 3):
                if abs(layers[i, first + 2]) > 0:
                    _add_layer(weights, rising, layers[i, first], layers[i, first + 1], layers[i, first + 2])
            for k in range(levels):
                found[state, i, levels - 1 - k if is_falling else k] = weights[k] if is_known else np.nan
    return found


@kernel
def column_sums(values: Floats, start: Indices, index: Indices, weight: Floats, by_level: Floats) -> Floats:
    """Return the retrievals' sums (states, observations).

    They come from `values` (columns, levels, states), and the `level_weights` of one state or of all.

    Observation i has the columns `index[start[i]:start[i + 1]]`, with those weights.
    """
    _, levels, states = values.shape
    sums = np.empty((states, len(start) - 1))
    total = np.empty(states)
    for i in range(len(start) - 1):
        for state in range(states):
            total[state] = 0.0 if start[i] < start[i + 1] else np.nan
        for term in range(start[i], start[i + 1]):
            column = values[index[term]]
            for k in range(levels):
                if len(by_level) > 1:
                    for state in range(states):
                        if by_level[state, i, k] != 0:  # a level with no weight may well be masked
                            total[state] += weight[term] * by_level[state, i, k] * column[k, state]
                elif by_level[0, i, k] != 0:
                    factor = weight[term] * by_level[0, i, k]
                    for state in range(states):
                        total[state] += factor * column[k, state]
        for state in range(states):
            sums[state, i] = total[state]
    return sums
