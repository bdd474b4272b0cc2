"""Cutting the columns into tiles, and sharing those out to the ranks by their work.

A *column tile* is a few neighbouring columns, and a *region* a compact run of column tiles. All ranks know the regions.
Their size may depend on the number of ranks. That of the tiles never does, and so no result does.
"""

from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.density import ObservingDensity, space_of
from parenkf.kernels.local.information import MOST_LOCATIONS
from parenkf.kernels.search.curve import compact_runs, sort_along_curve
from parenkf.kernels.search.places import even_runs, tiles_of
from parenkf.kernels.search.sites import site_balls
from parenkf.kernels.search.tree import ball_tree, nearest, weight_touching
from parenkf.numerics.arrays import Array, Floats, Indices, Integers, offsets
from parenkf.parallel.sharing import assemble, join
from parenkf.parallel.world import World
from parenkf.scheme.scheme import Scheme
from parenkf.state.fields import Schema

TILE_ELEMENTS = 384  # enough to pay for packing the rows, yet narrow beside a cutoff
_MOST_COLUMNS = 96
_MAPPED_COLUMNS = 16
COLUMNS_IN_MODEL_SPACE = 48  # which share the outer products of their observations
# A tile of a few levels is thin, so that most of a profile misses it
_LAYER_COLUMNS = 32
_LAYER_ELEMENTS = 192
_FEWEST_REGIONS = 8192
_REGIONS_A_RANK = 32
_HANDLING = 20  # copying an element costs about as much as this many observations
_SOLVING = 600  # and solving a local analysis as this many
_EMBEDDED_AT_ONCE = 1 << 16
_BISECTIONS = 8


class Regions(NamedTuple):
    """Groups of neighbouring columns, which are what is shared out to the ranks."""

    xyz: Floats  # by column of all grids; a node holds this and the next once
    columns: Indices  # those that hold anything, region after region
    start: Indices
    tile_width: Integers  # by region, as are the rest
    ball: Floats
    analysed: Integers  # values
    stored: Integers  # with the auxiliary ones
    northing: Floats  # how far through its grid's rows it lies, from 0 to 1
    mapped: bool  # whether each column is updated by one map of the members
    whole_columns: bool  # whether a tile is a whole column tile, as it is for maps and for the local filters


def _embed_columns(world: World, schema: Schema) -> Floats:
    def fill(xyz: Floats) -> None:
        for grid, first in zip(schema.grids, schema.first_column, strict=False):
            mine = world.part_of(grid.size)
            for start in range(mine.start, mine.stop, _EMBEDDED_AT_ONCE):
                columns = np.arange(start, min(start + _EMBEDDED_AT_ONCE, mine.stop))
                points = space_of(schema).embed(*grid.coordinates(columns))
                points[np.isnan(points.sum(1))] = np.nan
                xyz[first + start :][: len(points)] = points

    return assemble(world, (int(schema.first_column[-1]), 3), float, fill)


def _sums_by_run(values: Array, start: Indices) -> Array:
    return np.diff(np.append(0, np.cumsum(values))[start])


def cut_regions(world: World, schema: Schema, depth: Integers, scheme: Scheme, members: int) -> Regions:
    """Collective: cut the grids into regions. `depth` is each column's number of analysed values."""
    xyz = _embed_columns(world, schema)
    auxiliary = np.zeros(len(schema.grids), np.int64)
    for field in schema.auxiliary:
        auxiliary[schema.grid_number(field)] += field.planes
    analysed = depth > 0
    has_position = ~np.isnan(xyz[:, 0])
    is_only_read = ~analysed & np.repeat(auxiliary > 0, np.diff(schema.first_column))
    numbers = np.arange(len(depth), dtype=np.int32)
    placed = numbers[analysed & has_position]
    loose = numbers[analysed & ~has_position]
    only_read = numbers[is_only_read]

    typical = depth[placed].mean() if len(placed) else 1
    mapped = bool(scheme.weighs_columns_alike and typical >= members)  # a map costs one value for each member
    width = _MAPPED_COLUMNS if mapped else int(np.clip(TILE_ELEMENTS // typical, 1, _MOST_COLUMNS))
    if scheme.tiles_by_level:
        width = max(width, _LAYER_COLUMNS)
    solves_locally = scheme.localization.horizontal and not scheme.solver.method.serial
    if solves_locally:
        width = MOST_LOCATIONS * -(-width // MOST_LOCATIONS)
    if scheme.localization.vertical_modes:
        width = max(width, COLUMNS_IN_MODEL_SPACE)
    wanted = max(_FEWEST_REGIONS, _REGIONS_A_RANK * world.size)
    start = compact_runs(len(placed), width, wanted)
    tile_width = np.full(len(start) - 1, width)
    for others in (loose, only_read):
        start = np.append(start, start[-1] + compact_runs(len(others), _MOST_COLUMNS, wanted)[1:])
    tile_width = np.pad(tile_width, (0, len(start) - 1 - len(tile_width)), constant_values=_MOST_COLUMNS)

    mine = world.part_of(len(tile_width))
    first, last = int(start[mine.start]), int(start[mine.stop])
    sort_along_curve(placed, xyz, width, first, last)
    columns: Indices = np.concatenate([placed, loose, only_read])[first:last].copy()
    own_start = start[mine.start : mine.stop + 1] - first
    grid = np.searchsorted(schema.first_column, columns, "right") - 1
    northing = (columns - schema.first_column[grid]) / np.diff(schema.first_column)[grid]
    sums = [_sums_by_run(values, own_start) for values in (depth[columns], auxiliary[grid], northing)]
    known = join(world, np.column_stack([tiles_of(xyz, columns, own_start, space_of(schema).periods).ball, *sums]))
    return Regions(
        xyz=xyz,
        columns=join(world, columns),
        start=start,
        tile_width=tile_width,
        ball=np.ascontiguousarray(known[:, :4]),
        analysed=known[:, 4].astype(np.int64),
        stored=known[:, 4:6].sum(1).astype(np.int64),
        northing=known[:, 6] / np.diff(start),
        mapped=mapped,
        whole_columns=mapped or solves_locally,
    )


def work_of(world: World, regions: Regions, density: ObservingDensity, scheme: Scheme) -> Floats:
    """Collective: estimate each region's work, as its values and observations times the observations that reach it."""
    if not scheme.localization.horizontal or not len(density.sample.point):
        return regions.analysed.astype(float)
    start, balls = site_balls(density.sample, density.taper)
    counts = np.diff(start) * density.weight
    period = density.taper.period
    mine = regions.ball[world.part_of(len(regions.ball))]
    reaching = join(world, weight_touching(ball_tree(balls, period), counts, mine, len(balls)))
    if not scheme.solver.method.serial:
        return (reaching + _SOLVING * (reaching > 0) + _HANDLING) * regions.analysed
    sites = world.part_of(len(balls))
    homes = nearest(ball_tree(regions.ball, period), balls[sites])
    held = world.sum(np.bincount(homes, np.diff(start)[sites], len(reaching))) * density.weight
    return (reaching + _HANDLING) * (regions.analysed + held / 2)


def _equal_runs(cost: Floats, ranks: int) -> Indices:
    middles = np.cumsum(cost) - cost / 2
    return np.minimum(middles * (ranks / cost.sum()), ranks - 1).astype(np.int32)


def partition(work: Floats, stored: Integers, ranks: int, most: float) -> Indices:
    """A rank for each region: runs of equal work, but of at `most` so many times the mean memory."""

    def cost_with(least: float) -> Floats:
        return np.maximum(work, least * stored)

    # Memory is evened out by counting each stored value as at least some work. This much suffices for any order.
    enough = 1e-9
    for _ in range(40):  # raising the cost of idle regions raises the mean, and so the least cost
        enough = max(enough, cost_with(enough).sum() / stored.sum() / most)
    # But it leaves ranks with idle regions short of real work, so we look for the least that will do.
    too_little = 0.0
    for _ in range(_BISECTIONS):
        least = (too_little + enough) / 2
        memory = np.bincount(_equal_runs(cost_with(least), ranks), stored)
        if memory.max() <= most * stored.sum() / ranks:
            enough = least
        else:
            too_little = least
    return _equal_runs(cost_with(enough), ranks)


def partition_in_bands(regions: Regions, work: Floats, ranks: int, most: float, bands: int) -> tuple[Indices, Indices]:
    """Return each region's band and rank. A band is some rows of the grids, and every rank has a share of it."""
    by_row = np.argsort(regions.northing, kind="stable")
    band: Indices = np.empty(len(work), np.int32)
    band[by_row] = offsets(regions.analysed[by_row])[:-1] * bands // regions.analysed.sum()
    band[regions.analysed == 0] = band[regions.analysed > 0].max()
    band = np.unique(band, return_inverse=True)[1]
    rank = np.empty(len(work), np.int32)
    for number in range(band.max() + 1):
        rank[band == number] = partition(work[band == number], regions.stored[band == number], ranks, most)
    return band, rank


def column_tiles_in(regions: Regions, chosen: Indices) -> tuple[Indices, Indices, Indices]:
    """Return the chosen regions' columns, where each column tile starts among those, and each column tile's region."""
    runs = [regions.columns[regions.start[k] : regions.start[k + 1]] for k in chosen]
    widths = [np.diff(even_runs(len(run), regions.tile_width[k])) for run, k in zip(runs, chosen, strict=True)]
    start = offsets(np.concatenate([np.empty(0, int), *widths]))
    return np.concatenate([np.empty(0, np.int32), *runs]), start, np.repeat(chosen, [len(w) for w in widths])


def cut_tiles(column_tile_start: Indices, by_level: bool) -> Indices:
    """Tile starts: each column tile's elements in equal runs, a short remainder joining the last."""
    length = _LAYER_ELEMENTS if by_level else TILE_ELEMENTS
    counts = np.maximum((np.diff(column_tile_start) + length // 2) // length, 1)
    within = np.arange(counts.sum()) - np.repeat(offsets(counts)[:-1], counts)
    return np.append(np.repeat(column_tile_start[:-1], counts) + within * length, column_tile_start[-1])
