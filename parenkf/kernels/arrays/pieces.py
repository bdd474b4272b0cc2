"""Copying a piece of a slab, which is some runs of its columns, to where the update works on it; and back.

A slab is (states, planes, columns), as its files hold it. Each member's entry of `fills` stands for a missing value
there, beside NaN. In the piece, (members, planes, width), the runs follow each other, and all that is missing is
NaN. `runs` has the first and the end column of each. `wet` (planes, columns) is 1 where values are analysed, or else 0.
"""

import math

from parenkf.kernels.compiler.jit import kernel
from parenkf.kernels.compiler.simd import any_lane, at, if_less, if_unequal, lanes, load, prefetch, store
from parenkf.numerics.arrays import Floats, Indices


@kernel
def take_piece(slab: Floats, fills: Floats, wet: Floats, runs: Indices, piece: Floats, offset: int) -> None:
    """Copy the runs into the planes of `piece` from `offset` on."""
    _, planes, columns = slab.shape
    lane = lanes(slab)
    for member in range(len(piece)):
        fill = fills[member]
        for plane in range(planes):
            line = at(piece, (member * piece.shape[1] + offset + plane) * piece.shape[2])
            source = at(slab, (member * planes + plane) * columns)
            is_wet = at(wet, plane * columns)
            done = 0
            for run in range(len(runs)):
                first, end = runs[run, 0], runs[run, 1]
                target = at(line, done - first)
                whole = end - (end - first) % lane
                for i in range(first, whole, lane):
                    prefetch(source, i + columns)  # the next line's, since it lies far away
                    values = if_unequal(load(source, i), fill, load(source, i), math.nan)
                    store(target, i, if_less(0.0, load(is_wet, i), values, math.nan))
                for i in range(whole, end):
                    target[i] = source[i] if is_wet[i] and source[i] != fill else math.nan
                done += end - first
            for i in range(done, piece.shape[2]):
                line[i] = math.nan


@kernel
def put_piece(slab: Floats, fills: Floats, wet: Floats, runs: Indices, piece: Floats, offset: int) -> bool:
    """Undo `take_piece` for the values that are not missing, and return whether one is no longer finite."""
    _, planes, columns = slab.shape
    lane = lanes(slab)
    has_overflowed = False
    for member in range(len(piece)):
        fill = fills[member]
        for plane in range(planes):
            line = at(piece, (member * piece.shape[1] + offset + plane) * piece.shape[2])
            target = at(slab, (member * planes + plane) * columns)
            is_wet = at(wet, plane * columns)
            for run in range(len(runs)):
                first, end = runs[run, 0], runs[run, 1]
                source = at(line, -first)
                whole = end - (end - first) % lane
                for i in range(first, whole, lane):
                    prefetch(target, i + columns)
                    old, new = load(target, i), load(source, i)
                    is_value = if_unequal(old, old, 0.0, if_unequal(old, fill, load(is_wet, i), 0.0))
                    has_overflowed |= any_lane(if_less(0.0, is_value, new - new, 0.0))
                    store(target, i, if_less(0.0, is_value, new, old))
                for i in range(whole, end):
                    if is_wet[i] and target[i] != fill and target[i] == target[i]:
                        has_overflowed |= not math.isfinite(source[i])
                        target[i] = source[i]
                line = at(line, end - first)
    return has_overflowed


@kernel
def put_runs(states: Floats, runs: Indices, piece: Floats, offset: int) -> None:
    """Copy all values of the runs from `piece` to `states` (states, planes, columns)."""
    for state in range(len(piece)):
        for plane in range(states.shape[1]):
            source = at(piece, (state * piece.shape[1] + offset + plane) * piece.shape[2])
            for run in range(len(runs)):
                target = states[state, plane, runs[run, 0] : runs[run, 1]]
                for i in range(len(target)):
                    target[i] = source[i]
                source = at(source, len(target))
