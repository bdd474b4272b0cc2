"""The serial filters, where a column has more values than there are members.

Without vertical localization all values of a column get the same linear map of the members. So the identity is
carried through the rows in their place, a column to a lane, and the result is applied once.
"""

import numpy as np

from parenkf.kernels.arrays.maps import apply_map, room_for_maps
from parenkf.kernels.arrays.strips import strip_width
from parenkf.kernels.compiler.jit import helper, kernel
from parenkf.kernels.compiler.simd import at, lanes, scratch, splat, store
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.search.sites import Sites, reaching
from parenkf.kernels.search.taper import Taper, Targets
from parenkf.kernels.serial.state_update import Rows, TileWorkspace, new_workspace, run_rows
from parenkf.numerics.arrays import Floats, Indices, Mask


@helper
def _aim_at_columns(targets: Targets, places: Places, first: int, last: int, starts: Indices) -> int:
    """Make the next few columns the targets, and set where their elements start. Returns how many."""
    count = 0
    element = first
    while element < last and count < len(starts) - 1:
        point = places.point[element]
        starts[count] = element
        targets.x[count] = places.xyz[point, 0]
        targets.y[count] = places.xyz[point, 1]
        targets.z[count] = places.xyz[point, 2]
        count += 1
        while element < last and places.point[element] == point:
            element += 1
    starts[count] = element
    targets.size[0] = count
    targets.size[1] = count
    targets.size[2] = count
    targets.measured[0] = -1.0
    return count


@helper
def _place_of(strips: Floats, members: int, vector: int, member: int) -> int:
    width = strip_width(strips)
    element = vector * lanes(strips)
    return (element - element % width) * members + member * width + element % width


@helper
def _set_identity(workspace: TileWorkspace, members: int) -> None:
    """Vector j has a 1 for member j, in every lane."""
    for i in range(0, len(workspace.strips), lanes(workspace.strips)):
        store(workspace.strips, i, splat(workspace.strips, 0.0))
    for j in range(members):
        store(workspace.strips, _place_of(workspace.strips, members, j, j), splat(workspace.strips, 1.0))
    store(workspace.reached, 0, splat(workspace.strips, 0.0))


@helper
def _take_map(workspace: TileWorkspace, members: int, lane: int, matrix: Floats) -> None:
    """Copy out one column's map. `matrix[j, m]` is what member m gets of member j's deviation."""
    for j in range(members):
        source = at(workspace.strips, _place_of(workspace.strips, members, j, 0) + lane)
        drift = workspace.drift[j * lanes(matrix) + lane]
        for member in range(members):
            matrix[j * members + member] = source[member * strip_width(matrix)] + drift


@kernel
def update_columns(
    values: Floats, places: Places, tiles: Tiles, rows: Rows, sites: Sites, taper: Taper, changed: Mask
) -> int:
    """Do the work of `state_update.update_tiles`, for tiles that list their elements column by column."""
    members = len(values)
    pairs = 0
    workspace = new_workspace(rows, members * lanes(values), True)
    workspace.elements[0] = members * lanes(values)
    spare = np.empty(len(sites.start), np.int64)
    chosen = np.empty(len(rows.step) + 1, np.int64)
    starts = np.empty(lanes(values) + 1, np.int64)
    matrix = scratch(members * members, values)
    work = room_for_maps(values)
    for tile in range(len(tiles.ball)):
        first, last = tiles.start[tile], tiles.start[tile + 1]
        count = reaching(sites, rows.places, taper, tiles.ball, tile, places.level[first : first + 1], spare, chosen)
        pairs += count * (last - first)
        while count and first < last:
            columns = _aim_at_columns(workspace.targets, places, first, last, starts)
            _set_identity(workspace, members)
            run_rows(workspace, rows, taper, chosen[:count], None)
            for lane in range(columns):
                if workspace.reached[lane] > 0:
                    _take_map(workspace, members, lane, matrix)
                    apply_map(matrix, values, starts[lane], starts[lane + 1], work, changed)
            first = starts[columns]
    return pairs
