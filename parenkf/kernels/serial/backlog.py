"""Keeping a rank's own stencil points up to date while the sweep goes by.

The points lie in tiles of neighbours. A finished row is only noted on the tiles that it reaches; a tile
works off its notes, with the blocked kernel, when it has many or when one of its stencil points is needed.
So observations in random order still run at matrix-multiply speed.

Notes are worked off in batches of a fixed length. When that happens does not change a bit, so a rank that others
wait for puts it off, and does it while it waits for them.
"""

from typing import NamedTuple

import numpy as np

from parenkf.kernels.arrays.strips import strip_width
from parenkf.kernels.compiler.jit import helper, kernel
from parenkf.kernels.compiler.simd import add_scaled, at, dot, padded, prefetch_row
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper, aim, weigh
from parenkf.kernels.search.tree import Balls, touching
from parenkf.kernels.serial.state_update import Rows, TileWorkspace, fetch_ahead, new_workspace, run_rows
from parenkf.numerics.arrays import Floats, Indices, Integers

ROWS_A_TILE = 48
_NOTES = 128
_DEFERRED = 5  # batches of notes that a tile may have waiting
_FEW = 12  # notes that do not pay for turning a tile into strips and back


class Backlog(NamedTuple):
    """The rows that this rank owns, by tile; and for each tile, the finished rows that it has yet to take."""

    store: Floats  # (rows, members)
    stored_at: Indices  # by stencil point, tile after tile and within a tile in the order of use; as are the next two
    number: Indices  # the stencil point's place in the whole sweep
    places: Places
    start: Indices  # by tile
    tree: Balls
    notes: Indices  # (tiles, capacity): rows not yet applied
    noted: Integers


def new_backlog(
    store: Floats,
    stored_at: Indices,
    number: Indices,
    places: Places,
    start: Indices,
    tree: Balls,
    widest_step: int,
    deferring: bool,
) -> Backlog:
    """An empty one. With `deferring`, a tile may fall further behind."""
    tiles = len(start) - 1
    notes = np.empty((tiles, _NOTES * (_DEFERRED if deferring else 1) + widest_step), np.int32)
    return Backlog(store, stored_at, number, places, start, tree, notes, np.zeros(tiles, np.int64))


@helper
def _one_by_one(
    backlog: Backlog, first: int, workspace: TileWorkspace, rows: Rows, taper: Taper, notes: Indices
) -> None:
    members = backlog.store.shape[1]
    for row in notes:
        is_near = weigh(workspace.targets, taper, rows.places, row)
        for i in range(workspace.targets.size[0] if is_near else 0):
            if workspace.targets.weight[i] > 0:
                prefetch_row(backlog.store, backlog.stored_at[first + i])
        for i in range(workspace.targets.size[0] if is_near else 0):
            if workspace.targets.weight[i] > 0:
                x = at(backlog.store, backlog.stored_at[first + i] * members)
                gain = workspace.targets.weight[i] * dot(x, at(rows.y, row * members), members)
                add_scaled(x, gain * rows.scale[row], at(rows.z, row * members), members)
                for member in range(members):
                    x[member] += gain * rows.shift[row]


@helper
def _work_off(
    backlog: Backlog, tile: int, needed: int, workspace: TileWorkspace, rows: Rows, taper: Taper, chosen: Indices
) -> None:
    """Apply a tile's first batch of notes, which ends with a whole step, to its points from number `needed` on."""
    first = backlog.start[tile]
    last = backlog.start[tile + 1]
    notes = backlog.notes[tile]
    count = 0
    while count < backlog.noted[tile] and (count < _NOTES or rows.step[notes[count]] == rows.step[notes[count - 1]]):
        chosen[count] = notes[count]
        count += 1
    backlog.noted[tile] -= count
    for k in range(backlog.noted[tile]):
        notes[k] = notes[count + k]
    while backlog.number[first] < needed:
        first += 1
    for k in range(min(count, _FEW)):
        fetch_ahead(rows, chosen[k])
    aim(workspace.targets, backlog.places, first, last)
    workspace.elements[0] = last - first
    if count <= _FEW and rows.widest_step == 1 and not len(rows.correction):
        _one_by_one(backlog, first, workspace, rows, taper, chosen[:count])
        return
    for i in range(first, last):
        prefetch_row(backlog.store, backlog.stored_at[i])
    members = backlog.store.shape[1]
    width = strip_width(workspace.strips)
    for i in range(padded(last - first, width)):
        stored_at = backlog.stored_at[min(first + i, last - 1)]
        lane = (i - i % width) * members + i % width
        for member in range(members):
            workspace.strips[np.uint64(lane + member * width)] = backlog.store[np.uint64(stored_at), member]
    run_rows(workspace, rows, taper, chosen[:count], None)
    for i in range(last - first):
        stored_at = backlog.stored_at[first + i]
        lane = (i - i % width) * members + i % width
        for member in range(members):
            backlog.store[np.uint64(stored_at), member] = (
                workspace.strips[np.uint64(lane + member * width)] + workspace.drift[i]
            )


@kernel
def catch_up(
    backlog: Backlog, rows: Rows, first_state: int, last_row: int, taper: Taper, needed: int, due: Indices, wholly: bool
) -> None:
    """Note newly finished rows for the stencil points numbered `needed` or later, and update the `due` tiles.

    Unless `wholly`, they work off only their full batches.
    """
    workspace = new_workspace(rows, ROWS_A_TILE, False)
    chosen = np.empty(backlog.notes.shape[1], np.int64)
    near = np.empty(len(backlog.noted) + 1, np.int64)
    count = 0
    searched = -1
    for row in range(first_state, last_row):
        if rows.step[row] < 0:
            continue
        point = rows.places.point[row]
        reach = taper.reach[rows.places.kind[row]]
        if searched < 0 or point != rows.places.point[searched] or reach != taper.reach[rows.places.kind[searched]]:
            count = touching(backlog.tree, rows.places.xyz, point, reach, near)
            searched = row
        for tile in near[:count]:
            if backlog.number[backlog.start[tile + 1] - 1] < needed:
                continue
            if backlog.noted[tile] == backlog.notes.shape[1]:
                _work_off(backlog, tile, needed, workspace, rows, taper, chosen)
            backlog.notes[tile, backlog.noted[tile]] = row
            backlog.noted[tile] += 1
    for tile in due:
        while backlog.noted[tile] >= (1 if wholly else _NOTES):
            _work_off(backlog, tile, needed, workspace, rows, taper, chosen)


def full_tiles(backlog: Backlog) -> Indices:
    """Return the tiles that have a whole batch of notes waiting."""
    return np.flatnonzero(backlog.noted >= _NOTES).astype(np.int32)
