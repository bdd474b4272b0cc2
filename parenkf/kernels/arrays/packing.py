"""Finding a value among those that a rank stores, from one bit for each.

A rank numbers its own columns, 64 to a word. For each plane and word, `mask` has a bit for each column that holds a
value. `start` says where the first of those is stored, and the others follow it. So land takes no room, and the index
takes two bits a value.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.extending import intrinsic

from parenkf.kernels.compiler.jit import inlined, kernel
from parenkf.kernels.compiler.simd import at
from parenkf.numerics.arrays import Array, Floats, Indices, Integers

WORD = 64


class Packing(NamedTuple):
    """The places of a rank's values in storage, which leaves out land."""

    mask: Integers  # uint64; a plane's word w is at `base[plane] + w`, here and in `start`
    start: Indices
    base: Indices  # by plane
    words: Integers  # (planes, 2): the first and the end word of its grid
    column: Indices  # by local column: its column on its grid, or -1
    extent: Indices  # (words, 2): the lowest and the highest of those


class SlabIndex(NamedTuple):
    """The index that lines up this rank's values of a slab, (states, planes, columns), with its local columns."""

    planes: Indices
    first_word: int
    end_word: int
    first_column: int  # of the slab, on its grid
    end_column: int
    place: Indices  # by local column: its place among the columns, once `first_place` is taken off
    first_place: int


@intrinsic
def _count_bits(typing: Any, word: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@inlined
def _lowest_bit(word: Any) -> int:
    return _count_bits(~word & (word - np.uint64(1)))


@inlined
def _meets(packing: Packing, slab_index: SlabIndex, word: int) -> bool:
    return packing.extent[word, 1] >= slab_index.first_column and packing.extent[word, 0] < slab_index.end_column


@inlined
def _position(packing: Packing, plane: int, local_column: int) -> int:
    """Return where a value is stored, or -1 if there is none."""
    index = packing.base[plane] + local_column // WORD
    bit = np.uint64(1) << np.uint64(local_column % WORD)
    return (
        packing.start[index] + _count_bits(packing.mask[index] & (bit - np.uint64(1)))
        if packing.mask[index] & bit
        else -1
    )


@kernel
def set_mask(packing: Packing, slab_index: SlabIndex, present: Integers) -> None:
    """Set the bits of the values that are `present` (planes, columns)."""
    for k, plane in enumerate(slab_index.planes):
        for word in range(slab_index.first_word, slab_index.end_word):
            for local_column in range(word * WORD, (word + 1) * WORD if _meets(packing, slab_index, word) else 0):
                place = slab_index.place[local_column] - slab_index.first_place
                if 0 <= place < present.shape[1] and present[k, place]:
                    packing.mask[packing.base[plane] + word] |= np.uint64(1) << np.uint64(local_column % WORD)


@kernel
def move_slab(
    packing: Packing, slab_index: SlabIndex, values: Floats, origin: int, slab: Floats, storing: bool
) -> None:
    """Copy from `slab` to the stored `values` (states, elements from `origin` on), or back. Both are contiguous."""
    width = np.uint64(slab.shape[2])
    places = np.empty(WORD, np.uint64)
    for word in range(slab_index.first_word, slab_index.end_word):
        if not _meets(packing, slab_index, word):
            continue
        inside = np.uint64(0)
        for i in range(WORD):
            places[i] = slab_index.place[word * WORD + i] - slab_index.first_place
            inside |= np.uint64(places[i] < width) << np.uint64(i)
        for state in range(len(slab)):
            for k in range(len(slab_index.planes)):
                index = packing.base[slab_index.planes[k]] + word
                bits = packing.mask[index]
                line = at(slab, (state * slab.shape[1] + k) * slab.shape[2])
                stored = at(values, state * values.shape[1] + packing.start[index] - origin)
                count = _count_bits(bits)
                if not (bits & ~inside or bits & (bits + np.uint64(1))):  # the first columns, with no gap: open sea
                    for i in range(count if storing else 0):
                        stored[i] = line[places[i]]
                    for i in range(0 if storing else count):
                        line[places[i]] = stored[i]
                    continue
                for i in range(count):
                    place = places[np.uint64(_lowest_bit(bits))]
                    if place < width:
                        if storing:
                            stored[i] = line[place]
                        else:
                            line[place] = stored[i]
                    bits &= bits - np.uint64(1)


@kernel
def list_slab(packing: Packing, slab_index: SlabIndex, width: int) -> tuple[Indices, Indices]:
    """Return where a slab's values are stored, and where they lie in its flattened (planes, `width`)."""
    positions = np.empty(len(slab_index.planes) * width, np.int64)
    places = np.empty(len(positions), np.int32)
    count = 0
    for word in range(slab_index.first_word, slab_index.end_word):
        for k in range(len(slab_index.planes) if _meets(packing, slab_index, word) else 0):
            index = packing.base[slab_index.planes[k]] + word
            bits = packing.mask[index]
            position = packing.start[index]
            while bits:
                place = slab_index.place[word * WORD + _lowest_bit(bits)] - slab_index.first_place
                if 0 <= place < width:
                    positions[count] = position
                    places[count] = k * width + place
                    count += 1
                position += 1
                bits &= bits - np.uint64(1)
    return positions[:count], places[:count]


@kernel
def positions_of(packing: Packing, plane: Indices, local_column: Indices, repeats: int) -> Indices:
    """Return where the values at these local columns are stored, on each `plane` and the next few. Land gives -1."""
    positions = np.empty(len(local_column) * repeats, np.int64)
    for i in range(len(local_column)):
        for k in range(repeats):
            positions[i * repeats + k] = _position(packing, plane[i] + k, local_column[i])
    return positions


@kernel
def take_positions(values: Floats, positions: Indices, origin: int) -> Floats:
    """Return the stored `values` as (states, positions), with NaN for what they do not hold."""
    taken = np.empty((len(values), len(positions)), values.dtype)
    for state in range(len(values)):
        for i in range(len(positions)):
            position = np.uint64(positions[i] - origin)
            taken[state, i] = values[state, position] if position < np.uint64(values.shape[1]) else np.nan
    return taken


@kernel
def reorder(values: Floats, first: int, order: Indices, ordered: Floats, storing: bool) -> None:
    """Copy `values[:, first + order]` to `ordered`, or back."""
    cached = np.empty(len(order), values.dtype)  # main memory is quick only when it is gone through in order
    for state in range(len(ordered)):
        stored = values[state, first:]
        line = ordered[state]
        if storing:
            for i in range(len(order)):
                cached[np.uint32(order[i])] = line[i]
            for i in range(len(order)):
                stored[i] = cached[i]
        else:
            for i in range(len(order)):
                cached[i] = stored[i]
            for i in range(len(order)):
                line[i] = cached[np.uint32(order[i])]


@kernel
def list_values(
    packing: Packing,
    local_columns: Indices,
    column_tile_start: Indices,
    planes: Indices,
    by_level: bool,
    origin: int,
    count: int,
) -> Indices:
    """List the values of some column tiles of `local_columns`, as (3, count): position less `origin`, local column and
    plane.

    Within a column tile they come column by column, or level by level; and then in the order of `planes`.
    """
    found = np.empty((3, count), np.int32)
    n = 0
    for column_tile in range(len(column_tile_start) - 1):
        first = column_tile_start[column_tile]
        width = column_tile_start[column_tile + 1] - column_tile_start[column_tile]
        for outer in range(len(planes) if by_level else width):
            for inner in range(width if by_level else len(planes)):
                plane = planes[outer if by_level else inner]
                local_column = local_columns[first + (inner if by_level else outer)]
                if packing.words[plane, 0] <= local_column // WORD < packing.words[plane, 1]:
                    position = _position(packing, plane, local_column)
                    if position >= 0:
                        found[0, n] = position - origin
                        found[1, n] = local_column
                        found[2, n] = plane
                        n += 1
    return found


@kernel
def sort_by_owner(slab: Array, owner: Indices, counts: Integers, start: Indices, runs: Array, packing: bool) -> None:
    """Copy the columns of `slab` (lines, columns) to `runs`, or back.

    Rank r's `counts[r]` columns go to `runs[start[r]:]` as (lines, counts[r]). A rank whose count is 0 is left out.
    """
    done = np.zeros(len(counts), np.int64)
    first = 0
    while first < len(owner):
        rank = owner[first]
        end = first + 1
        while end < len(owner) and owner[end] == rank:
            end += 1
        if rank >= 0 and counts[rank]:
            for line in range(len(slab)):
                place = start[rank] + line * counts[rank] + done[rank]
                whole = slab[line, first:end]
                run = runs[place : place + end - first]
                source, target = (whole, run) if packing else (run, whole)
                for i in range(len(source)):
                    target[i] = source[i]
            done[rank] += end - first
        first = end
