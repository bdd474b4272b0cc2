"""Applying finished observations to state elements, in order, at matrix-multiply speed.

Every serial filter changes the members x of one element by  x += ρ (x·y) (shift + scale z)  for each observation:
y is its row H·x′, ρ the taper, and z is y itself or y less the perturbations. For a group of observations the
products D = Y X are taken at once, on the state as it was before the group. What the group's earlier
observations would have changed is then put right from G = Y Zᵀ:

    C[q] = ρ[q] scale[q] (D[q] + Σ_{p<q} G[q,p] C[p]),      X += Zᵀ C.

The shifts move all members alike, which no y sees, so they are only summed. That is the textbook loop's
arithmetic in another order, for any taper.
"""

import math
from typing import NamedTuple

import numpy as np

from parenkf.kernels.arrays.strips import empty_strips, fill_strips, strip_width
from parenkf.kernels.compiler.jit import allocating, helper, inlined, kernel
from parenkf.kernels.compiler.matmul import STRIP_VECTORS
from parenkf.kernels.compiler.simd import (
    Pointer,
    any_lane,
    at,
    dot,
    lanes,
    load,
    load_as,
    padded,
    prefetch,
    prefetch_row,
    scratch,
    splat,
    store,
)
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.search.sites import Sites, reaching
from parenkf.kernels.search.taper import Taper, Targets, aim, new_targets, same_weights, weigh
from parenkf.kernels.serial.adaptive_inflation import Learner, Learning, begin_tile, end_tile, learn, new_learner
from parenkf.kernels.serial.fused import GROUP, apply_and_measure
from parenkf.kernels.serial.sampling_error import apply_and_correlate
from parenkf.numerics.arrays import Floats, Indices, Integers, Mask

PACK = 128  # rows made ready at once, and then run over every strip of a tile
_AHEAD = 6


class Rows(NamedTuple):
    """Finished observations, in the order of assimilation."""

    y: Floats  # (rows, members)
    z: Floats  # y itself for the square-root filter, which so needs no second array
    shift: Floats
    scale: Floats
    step: Indices  # rows of one step act at once; -1 marks a rejected observation
    places: Places
    widest_step: int
    overlaps: Floats  # (rows, GROUP): y·z with each of the rows just before, or NaN until needed; empty if scattered
    correction: Floats  # the table for sampling error, or no rows


class TileWorkspace(NamedTuple):
    """Work space for one tile."""

    targets: Targets
    elements: Indices  # one number: how many are on the strips
    own_weights: int  # 1; or 0, if every vector of them has the first one's weights
    line_length: int
    strips: Floats
    mean: Floats
    drift: Floats  # by element, what is to be added to every member
    reached: Floats  # by element, the sum of all weights
    products: Floats  # D
    gains: Floats  # by strip, the C that waits for its next pass
    waiting: Indices  # (strips, GROUP): the rows of that C
    weights: Floats  # one line for each run of packed rows that weigh alike; line 0 is all zeros
    live: Integers  # (strip, line): whether any weight is not 0
    line: Indices  # by packed row, as are the next four
    row: Indices  # its number in Rows
    scale: Floats
    shift: Floats  # over the scale
    gram: Floats  # G within its group
    block: Indices  # where each block starts: one group, or the several that a wide step needs


@allocating
def new_workspace(rows: Rows, elements: int, shared_weights: bool) -> TileWorkspace:
    """Allocate a workspace for tiles of at most so many `elements`."""
    like = rows.y
    members = rows.y.shape[1]
    width = strip_width(rows.y)
    size = padded(elements, width)
    tallest = padded(rows.widest_step, GROUP)
    packed = PACK + tallest + 2 * GROUP
    line_length = lanes(like) if shared_weights else size
    own_weights = 0 if shared_weights else 1
    return TileWorkspace(
        targets=new_targets(line_length),
        elements=np.zeros(1, np.int64),
        own_weights=own_weights,
        line_length=line_length,
        strips=scratch(size * members, like),
        mean=scratch(size, like),
        drift=scratch(size, like),
        reached=scratch(size, like),
        products=scratch(max(tallest, 3) * width + GROUP * width, like),
        gains=scratch(size * GROUP, like),
        waiting=np.zeros((size // width, GROUP), np.int64),
        weights=scratch(packed * line_length, like),
        live=np.zeros((size // width, packed), np.uint8),
        line=np.zeros(packed, np.int64),
        row=np.zeros(packed, np.int64),
        scale=scratch(packed, like),
        shift=scratch(packed, like),
        gram=scratch(packed * GROUP, like),
        block=np.zeros(packed + 1, np.int64),
    )


@inlined
def _add_line(workspace: TileWorkspace, line: int, taper: Taper, sources: Places, row: int) -> bool:
    """Weigh a row on the tile, and say whether it reaches any of it."""
    if not weigh(workspace.targets, taper, sources, row):
        return False
    weights = at(workspace.weights, line * workspace.line_length)
    reaches = False
    width = strip_width(workspace.strips) if workspace.own_weights else lanes(weights)
    for start in range(0, workspace.targets.size[0], width):
        live = False
        for i in range(start, start + width, lanes(weights)):
            weight = load_as(weights, workspace.targets.weight, i)
            store(weights, i, weight)
            store(workspace.reached, i, load(workspace.reached, i) + weight)
            live |= any_lane(weight)
        workspace.live[start // width, line] = live
        reaches |= live
    return reaches


@inlined
def _overlap(rows: Rows, row: int, earlier: int) -> float:
    """G[row, earlier]. Neighbours in the file meet again on every tile, so theirs is remembered."""
    members = rows.y.shape[1]
    near = row - earlier < GROUP and row < len(rows.overlaps)
    known = at(rows.overlaps, row * GROUP + row - earlier)
    if near and not math.isnan(known[0]):
        return known[0]
    y = at(rows.y, row * members)
    z = at(rows.z, earlier * members)
    overlap = 0.0 if rows.step[earlier] == rows.step[row] else dot(y, z, members)
    if near:
        known[0] = overlap
    return overlap


@inlined
def fetch_ahead(rows: Rows, row: int) -> None:
    """Ask the cache for all of a row that will soon be needed."""
    prefetch_row(rows.y, row)
    prefetch(rows.places.xyz, 3 * rows.places.point[row])
    prefetch(rows.places.kind, row)
    prefetch(rows.shift, row)
    prefetch(rows.scale, row)
    prefetch(rows.step, row)


@inlined
def _close_block(workspace: TileWorkspace, packed: int) -> int:
    """Fill the last group with rows of no weight."""
    while packed % GROUP:
        workspace.row[packed] = workspace.row[packed - 1]
        workspace.line[packed] = 0
        packed += 1
    return packed


@helper
def _pack(workspace: TileWorkspace, rows: Rows, taper: Taper, chosen: Indices, position: int) -> tuple[int, int]:
    """List the next rows that reach the tile, in blocks of whole steps. Returns (blocks, the next position)."""
    packed = 0
    blocks = 0
    lines = 1
    previous = -1
    reaches = False
    while position < len(chosen):
        row = chosen[position]
        step = rows.step[row]
        new_step = packed == 0 or step != rows.step[workspace.row[packed - 1]]
        if packed >= PACK and new_step:
            break
        position += 1
        if not len(rows.overlaps) and position + _AHEAD < len(chosen):
            fetch_ahead(rows, chosen[position + _AHEAD])
        if step < 0:
            continue
        if previous < 0 or not same_weights(taper, rows.places, row, previous):
            reaches = _add_line(workspace, lines, taper, rows.places, row)
            previous = row
            lines += reaches
        if not reaches:
            continue
        if new_step:
            beyond = position - 1 + GROUP - packed % GROUP
            if rows.widest_step > 1 and (
                (beyond < len(chosen) and rows.step[chosen[beyond]] <= step)
                or packed - workspace.block[max(blocks - 1, 0)] > GROUP
            ):
                packed = _close_block(workspace, packed)
            if packed % GROUP == 0:
                workspace.block[blocks] = packed
                blocks += 1
        workspace.row[packed] = row
        workspace.line[packed] = lines - 1
        workspace.scale[packed] = rows.scale[row]
        workspace.shift[packed] = rows.shift[row] / rows.scale[row]
        for p in range(packed % GROUP):
            earlier = workspace.row[packed - packed % GROUP + p]
            workspace.gram[packed * GROUP + p] = _overlap(rows, row, earlier)
        packed += 1
    workspace.block[blocks] = _close_block(workspace, packed)
    return blocks, position


@inlined
def _set_gains(workspace: TileWorkspace, first: int, products: Pointer, start: int) -> None:
    """Bring a group's D up to date, and leave its C waiting on the strip at `start`."""
    width = strip_width(products)
    gains = at(workspace.gains, start * GROUP)
    own = workspace.own_weights
    gram = at(workspace.gram, first * GROUP)
    line = at(workspace.line, first)
    scale = at(workspace.scale, first)
    shift = at(workspace.shift, first)
    for i in range(0, width, lanes(products)):
        drift = load(workspace.drift, start + i)
        for q in range(GROUP):
            product = load(products, q * width + i)
            for p in range(q):
                product += gram[q * GROUP + p] * load(gains, p * width + i)
            gain = product * (scale[q] * load(workspace.weights, line[q] * workspace.line_length + own * (start + i)))
            store(products, q * width + i, product)
            store(gains, q * width + i, gain)
            drift += shift[q] * gain
        store(workspace.drift, start + i, drift)
    waiting = at(workspace.waiting, start // width * GROUP)
    row = at(workspace.row, first)
    for q in range(GROUP):
        waiting[q] = row[q]


@inlined
def _pass(workspace: TileWorkspace, rows: Rows, start: int, measured: Pointer, products: Pointer) -> None:
    members = rows.y.shape[1]
    strip = start // strip_width(products)
    vectors = min(STRIP_VECTORS, padded(workspace.elements[0] - start, lanes(products)) // lanes(products))
    applied = at(rows.z, 0), at(workspace.waiting, strip * GROUP), at(workspace.gains, start * GROUP)
    apply_and_measure(
        vectors, (at(workspace.strips, start * members), members) + applied + (at(rows.y, 0), measured, products)
    )


@helper
def _flush(workspace: TileWorkspace, rows: Rows, start: int) -> None:
    """Apply what waits on a strip."""
    width = strip_width(workspace.strips)
    _pass(
        workspace,
        rows,
        start,
        at(workspace.waiting, start // width * GROUP),
        at(workspace.products, len(workspace.products) - GROUP * width),
    )
    for i in range(start * GROUP, (start + width) * GROUP, lanes(workspace.gains)):
        store(workspace.gains, i, splat(workspace.gains, 0.0))


@helper
def _run_wide_step(workspace: TileWorkspace, rows: Rows, first: int, last: int, start: int) -> None:
    """Apply a step of several rows, all of which are measured before any is applied."""
    _flush(workspace, rows, start)
    for group in range(first, last, GROUP):
        _pass(
            workspace,
            rows,
            start,
            at(workspace.row, group),
            at(workspace.products, (group - first) * strip_width(workspace.strips)),
        )
    for group in range(first, last, GROUP):
        _set_gains(workspace, group, at(workspace.products, (group - first) * strip_width(workspace.strips)), start)
        _flush(workspace, rows, start)


@helper
def _run_corrected(workspace: TileWorkspace, rows: Rows, packed: int, start: int) -> None:
    """Apply rows one by one. With sampling error correction, each gain depends on the strip as the last row left it."""
    members = rows.y.shape[1]
    width = strip_width(rows.y)
    room = at(workspace.products, 0)
    strip = at(workspace.strips, start * members)
    live = at(workspace.live, start // width * workspace.live.shape[1])
    for i in range(0, width, lanes(strip)):
        mean = splat(strip, 0.0)
        for member in range(members):
            mean += load(strip, member * width + i) * (1 / members)
        for member in range(members):
            store(strip, member * width + i, load(strip, member * width + i) - mean)
        store(workspace.drift, start + i, load(workspace.drift, start + i) + mean)
        store(room, i, splat(strip, 0.0))
    waiting = at(rows.z, workspace.row[0] * members)
    for q in range(packed):
        if live[workspace.line[q]]:
            apply_and_correlate(strip, members, waiting, at(rows.y, workspace.row[q] * members), rows.correction, room)
            waiting = at(rows.z, workspace.row[q] * members)
            weights = at(workspace.weights, workspace.line[q] * workspace.line_length + start)
            for i in range(0, width, lanes(strip)):
                gain = load(room, i) * (workspace.scale[q] * load(weights, i))
                store(room, i, gain)
                store(workspace.drift, start + i, load(workspace.drift, start + i) + workspace.shift[q] * gain)
    apply_and_correlate(strip, members, waiting, waiting, rows.correction, room)


@helper
def run_rows(workspace: TileWorkspace, rows: Rows, taper: Taper, chosen: Indices, learner: Learner | None) -> None:
    """Apply the `chosen` rows to the strips in the workspace, whose targets are set; and set its `drift`."""
    width = strip_width(rows.y)
    products = at(workspace.products, 0)
    position = 0
    for i in range(len(workspace.drift)):
        workspace.drift[i] = 0.0
    while position < len(chosen):
        blocks, position = _pack(workspace, rows, taper, chosen, position)
        for start in range(0, workspace.elements[0] if blocks else 0, width):
            if len(rows.correction):
                _run_corrected(workspace, rows, workspace.block[blocks], start)
                continue
            live = at(workspace.live, workspace.own_weights * (start // width) * workspace.live.shape[1])
            line = at(workspace.line, 0)
            bounds = at(workspace.block, 0)
            for block in range(blocks):
                first = bounds[block]
                last = bounds[block + 1]
                reaches = False
                if last - first > GROUP:
                    _run_wide_step(workspace, rows, first, last, start)
                    continue
                for q in range(GROUP):
                    reaches |= live[line[first + q]] > 0
                if reaches:
                    _pass(workspace, rows, start, at(workspace.row, first), products)
                    _set_gains(workspace, first, products, start)
                if learner is not None:
                    for q in range(first, last):
                        if live[line[q]]:
                            weight = at(workspace.weights, line[q] * workspace.line_length + start)
                            product = (q - first) * width
                            learn(learner, workspace.row[q], -workspace.scale[q], at(products, product), weight, start)
    for start in range(0, workspace.elements[0], width):
        _flush(workspace, rows, start)


@kernel
def update_tiles(
    values: Floats,
    places: Places,
    tiles: Tiles,
    rows: Rows,
    sites: Sites,
    taper: Taper,
    changed: Mask,
    learning: Learning | None,
) -> int:
    """Update `values` (members, elements) in place, and set `changed` by element. Returns the pairs computed."""
    largest = 1
    pairs = 0
    for tile in range(len(tiles.ball)):
        largest = max(largest, tiles.start[tile + 1] - tiles.start[tile])
    workspace = new_workspace(rows, largest, False)
    spare = np.empty(len(sites.start), np.int64)
    chosen = np.empty(len(rows.step) + 1, np.int64)
    if learning is not None:
        learner = new_learner(learning, workspace.mean, len(values))
    for tile in range(len(tiles.ball)):
        first, last = tiles.start[tile], tiles.start[tile + 1]
        count = reaching(sites, rows.places, taper, tiles.ball, tile, places.level[first:last], spare, chosen)
        if count == 0:
            continue
        pairs += count * (last - first)
        aim(workspace.targets, places, first, last)
        workspace.elements[0] = last - first
        fill_strips(values, first, last - first, workspace.strips, workspace.mean)
        for i in range(len(workspace.reached)):
            workspace.reached[i] = 0.0
        if learning is None:
            run_rows(workspace, rows, taper, chosen[:count], None)
        else:
            begin_tile(learner, workspace.strips, first, last)
            run_rows(workspace, rows, taper, chosen[:count], learner)
            end_tile(learner, first, last)
        for i in range(first, last):
            changed[i] = workspace.reached[i - first] > 0
            drift = workspace.drift[i - first]
            workspace.mean[i - first] += math.inf if math.isnan(drift) else drift  # an overflow must not pass for land
        empty_strips(workspace.strips, workspace.mean, changed, values, first, last - first)
    return pairs
