"""Applying finished observations to state elements, in order, at matrix-multiply speed.

Every serial filter changes the members x of one element by  x += ρ (x·y) w  for each observation:
y is its row H·x′, ρ the taper, and w what the filter makes of the innovation. For a block of
observations the products D = Y X are taken at once, on the state as it was before the block. What
the block's earlier observations would have changed is then put right from G = Y Wᵀ:

    C[q] = ρ[q] (D[q] + Σ_{p<q} G[q,p] C[p]),      X += Wᵀ C.

That is the textbook loop's arithmetic in another order, for any taper.
"""

from typing import NamedTuple

import numpy as np

from parenkf.arrays import Array
from parenkf.compiled.jit import allocating, helper, inlined, kernel
from parenkf.compiled.matmul import multiply
from parenkf.compiled.simd import Pointer, at, dot, lanes, load, padded, scratch, store
from parenkf.filters.adaptive import Learner, Learning, begin_tile, end_tile, learn, new_learner
from parenkf.filters.strips import empty_strips, fill_strips, strip_width
from parenkf.geometry.places import Places, Tiles
from parenkf.geometry.sites import Sites, reaching
from parenkf.geometry.taper import Taper, Targets, aim, new_targets, same_weights, weigh

BLOCK = 16  # rows between two visits to a strip
PACK = 64  # rows made ready at once, and then run over every strip of a tile


class Rows(NamedTuple):
    """Finished observations, in the order of assimilation. Row r has w = shift[r] + scale[r] z[r]."""

    y: Array  # (rows, members)
    z: Array  # y itself for the square-root filter, which so needs no second array
    shift: Array
    scale: Array
    step: Array  # rows of one step act at once; -1 marks a rejected observation
    places: Places
    widest_step: int


class Bench(NamedTuple):
    """Work space for one tile."""

    targets: Targets
    strips: Array
    mean: Array
    reached: Array  # by element, the sum of all weights
    y: Array  # packed rows, padded to whole vectors
    w: Array
    gram: Array
    products: Array  # D
    gains: Array  # C
    weights: Array  # one line for each run of packed rows that weigh alike
    live: Array  # (line, strip): whether any weight is not 0
    line: Array  # by packed row
    row: Array  # by packed row, its number in Rows
    block: Array  # where each block of packed rows starts


@allocating
def new_bench(rows: Rows, elements: int) -> Bench:
    like, members, width = rows.y, rows.y.shape[1], strip_width(rows.y)
    size, packed, tallest = padded(elements, width), PACK + rows.widest_step, BLOCK + rows.widest_step
    pitch = padded(members, lanes(like))
    return Bench(
        new_targets(elements),
        scratch(size * members, like),
        scratch(size, like),
        scratch(size, like),
        scratch(packed * pitch, like),
        scratch(packed * pitch, like),
        scratch(packed * tallest, like),
        scratch(tallest * width, like),
        scratch(tallest * width, like),
        scratch(packed * size, like),
        np.zeros((packed, size // width), np.bool_),
        np.zeros(packed, np.int64),
        np.zeros(packed, np.int64),
        np.zeros(packed + 1, np.int64),
    )


@helper
def _add_line(bench: Bench, line: int, taper: Taper, sources: Places, row: int) -> bool:
    """Weigh a row on the tile, and say whether it reaches any of it."""
    weigh(bench.targets, taper, sources, row)
    width, weights, reaches = strip_width(bench.strips), at(bench.weights, line * len(bench.mean)), False
    for start in range(0, bench.targets.size[0], width):
        source, live = at(bench.targets.weight, start), False
        for i in range(width):
            weights[start + i] = source[i]
            live |= source[i] > 0
        for i in range(start, start + width, lanes(weights)):
            store(bench.reached, i, load(bench.reached, i) + load(weights, i))
        bench.live[line, start // width] = live
        reaches |= live
    return reaches


@helper
def _pack(bench: Bench, rows: Rows, taper: Taper, chosen: Array, position: int) -> tuple[int, int]:
    """Pack the next rows that reach the tile, in blocks of whole steps. Returns (blocks, the next position)."""
    members, pitch = rows.y.shape[1], padded(rows.y.shape[1], lanes(rows.y))
    packed, blocks, lines, previous, reaches = 0, 0, 0, -1, False
    while position < len(chosen):
        row = chosen[position]
        new_step = packed == 0 or rows.step[row] != rows.step[bench.row[packed - 1]]
        if packed >= PACK and new_step:
            break
        position += 1
        if rows.step[row] < 0:
            continue
        if previous < 0 or not same_weights(taper, rows.places, row, previous):
            reaches, previous = _add_line(bench, lines, taper, rows.places, row), row
            lines += reaches
        if not reaches:
            continue
        if packed == 0 or (new_step and packed - bench.block[blocks - 1] >= BLOCK):
            bench.block[blocks] = packed
            blocks += 1
        y, z = at(rows.y, row * members), at(rows.z, row * members)
        packed_y, packed_w = at(bench.y, packed * pitch), at(bench.w, packed * pitch)
        shift, scale, whole = rows.shift[row], rows.scale[row], members - members % lanes(y)
        for i in range(0, whole, lanes(y)):
            store(packed_y, i, load(y, i))
            store(packed_w, i, shift + scale * load(z, i))
        for i in range(whole, members):
            packed_y[i], packed_w[i] = y[i], shift + scale * z[i]
        first = bench.block[blocks - 1]
        gram = at(bench.gram, packed * (BLOCK + rows.widest_step))
        for p in range(first, packed):
            at_once = rows.step[bench.row[p]] == rows.step[row]
            gram[p - first] = 0.0 if at_once else dot(packed_y, at(bench.w, p * pitch), pitch)
        bench.row[packed], bench.line[packed] = row, lines - 1
        packed += 1
    bench.block[blocks] = packed
    return blocks, position


@inlined
def _gains(products: Pointer, gains: Pointer, gram: Pointer, weight: Pointer, q: int) -> None:
    """Bring D[q] up to date, and set C[q]."""
    lane, width = lanes(gains), strip_width(gains)
    here = q * width
    left, middle, right = load(products, here), load(products, here + lane), load(products, here + 2 * lane)
    for p in range(q):
        left += gram[p] * load(gains, p * width)
        middle += gram[p] * load(gains, p * width + lane)
        right += gram[p] * load(gains, p * width + 2 * lane)
    for i, product in ((0, left), (lane, middle), (2 * lane, right)):
        store(products, here + i, product)
        store(gains, here + i, product * load(weight, i))


@helper
def run_rows(bench: Bench, rows: Rows, taper: Taper, chosen: Array, learner: Learner | None) -> None:
    """Apply the `chosen` rows to the strips on the bench, whose targets are set."""
    members, width, pitch = rows.y.shape[1], strip_width(rows.y), padded(rows.y.shape[1], lanes(rows.y))
    products, gains, position = at(bench.products, 0), at(bench.gains, 0), 0
    while position < len(chosen):
        blocks, position = _pack(bench, rows, taper, chosen, position)
        for start in range(0, bench.targets.size[0], width):
            strip = at(bench.strips, start * members)
            for block in range(blocks):
                first, last = bench.block[block], bench.block[block + 1]
                while first < last and not bench.live[bench.line[last - 1], start // width]:
                    last -= 1
                if first == last:
                    continue
                y, w, count = at(bench.y, first * pitch), at(bench.w, first * pitch), last - first
                multiply((products, width), (y, pitch, 1), (strip, width), (count, members, width), False)
                for q in range(count):
                    weight = at(bench.weights, bench.line[first + q] * len(bench.mean) + start)
                    _gains(products, gains, at(bench.gram, (first + q) * (BLOCK + rows.widest_step)), weight, q)
                    if learner is not None and bench.live[bench.line[first + q], start // width]:
                        row = bench.row[first + q]
                        learn(learner, row, -rows.scale[row], at(products, q * width), weight, start)
                multiply((strip, width), (w, 1, pitch), (gains, width), (members, count, width), True)


@kernel
def update_tiles(
    values: Array,
    places: Places,
    tiles: Tiles,
    rows: Rows,
    sites: Sites,
    taper: Taper,
    changed: Array,
    learning: Learning | None,
) -> int:
    """Update `values` (members, elements) in place, and set `changed` by element. Returns the pairs computed."""
    largest, pairs = 1, 0
    for tile in range(len(tiles.ball)):
        largest = max(largest, tiles.start[tile + 1] - tiles.start[tile])
    bench = new_bench(rows, largest)
    spare, chosen = np.empty(len(sites.start), np.int64), np.empty(len(rows.step) + 1, np.int64)
    if learning is not None:
        learner = new_learner(learning, bench.mean, len(values))
    for tile in range(len(tiles.ball)):
        first, last = tiles.start[tile], tiles.start[tile + 1]
        count = reaching(sites, rows.places, taper, tiles.ball, tile, places.level[first:last], spare, chosen)
        if count == 0:
            continue
        pairs += count * (last - first)
        aim(bench.targets, places, first, last)
        fill_strips(values, first, last - first, bench.strips, bench.mean)
        for i in range(len(bench.reached)):
            bench.reached[i] = 0.0
        if learning is None:
            run_rows(bench, rows, taper, chosen[:count], None)
        else:
            begin_tile(learner, bench.strips, first, last)
            run_rows(bench, rows, taper, chosen[:count], learner)
            end_tile(learner, first, last)
        for i in range(first, last):
            changed[i] = bench.reached[i - first] > 0
        empty_strips(bench.strips, bench.mean, changed, values, first, last - first)
    return pairs
