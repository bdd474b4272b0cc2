"""The values of the state that a rank holds, and where it stores each.

Its column tiles are grouped into *spans*, which stay in cache through all the stages of an update. A span's values are
stored together, plane by plane, so that a slab goes in with sequential writes. The auxiliary values follow all spans.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.density import space_of
from parenkf.engine.decomposition.partition import Regions, column_tiles_in, cut_tiles
from parenkf.engine.reading.land_mask import Survey
from parenkf.kernels.arrays.packing import WORD, Packing, SlabIndex, list_values
from parenkf.kernels.search.places import Places, Tiles, tiles_of
from parenkf.kernels.search.tree import ball_tree
from parenkf.numerics.arrays import Indices, Integers, Mask, offsets
from parenkf.parallel.sharing import collect
from parenkf.parallel.world import World
from parenkf.state.fields import Field, Schema
from parenkf.state.slabs import Slab

_MOST_REMEMBERED = 1 << 20  # values; a larger domain lists each span's anew


class Span(NamedTuple):
    """A few tiles that stay in cache together.

    Element i, in the tiles' order, is stored at `elements.start + order[i]`.
    """

    elements: slice
    order: Indices
    plane: Indices
    places: Places  # `point` is the local column; levels are filled in later
    tiles: Tiles
    on_grid: Indices  # by local column: its number on its grid


class Band(NamedTuple):
    """The spans that are held at once: all of them, or those in some rows of the grids."""

    spans: range
    elements: slice
    words: list[range]  # by grid
    columns: list[slice]  # by grid, of all ranks


class OwnColumns(NamedTuple):
    """A rank's columns of one grid."""

    rising: Indices
    local_column: Indices  # of each of those
    span_word: Indices  # each span's first word; then that of the columns with only auxiliary values; then the end


class Domain:
    """A rank's part of the state.

    It has `size` analysed values, or `full_size` with the auxiliary ones. Call `settle` once the mask is set.
    """

    size: int
    full_size: int
    whole: Band
    bands: list[Band]

    def __init__(
        self,
        world: World,
        schema: Schema,
        survey: Survey,
        regions: Regions,
        *,
        band: Indices,
        rank: Indices,
        span_elements: int,
        by_level: bool,
    ) -> None:
        self.world = world
        self.schema = schema
        self.period = space_of(schema).periods
        self.counts = survey.counts
        self.state_size = int(survey.counts[: len(schema.fields)].sum())  # of one member, on all ranks, without land
        self._wet = survey.wet
        self._by_level = by_level
        self.mapped = regions.mapped
        self._whole_columns = regions.whole_columns
        mine = np.flatnonzero(rank == world.rank)
        mine = mine[np.argsort(band[mine], kind="stable")]
        self.balls = regions.ball[mine[regions.analysed[mine] > 0]]
        self.region_tree = ball_tree(regions.ball[regions.analysed > 0], self.period)
        self.region_rank = rank[regions.analysed > 0]

        columns, self._column_tile_start, region = column_tiles_in(regions, mine)
        ranks = np.full(len(columns), world.rank, np.int16 if world.size < 2**15 else np.int32)
        self.owner = collect(world, len(survey.depth), columns, ranks, blank=-1)
        self._column_tile_elements = offsets(survey.depth[columns])[self._column_tile_start]
        self._cut_spans(band[region], int(band.max()) + 1, span_elements)
        self._give_local_columns(columns)
        self.xyz = np.full((len(self.packing.column), 3), np.nan)
        self.xyz[self._local_columns] = regions.xyz[columns]

        fields = list(schema.by_name.values())
        self.plane_kind = np.repeat(np.arange(len(fields), dtype=np.int32), np.diff(schema.first_plane))
        self.grid_of_kind = np.array([schema.grid_number(field) for field in fields])
        heights = [
            (np.arange(f.planes) % f.levels + 0.5) / f.levels if f.vertical else np.ones(f.planes) for f in fields
        ]
        self._planes_by_height = np.argsort(np.concatenate(heights[: len(schema.fields)]), kind="stable")
        self._remembered: dict[int, Span] = {}
        self._column_counts: dict[tuple[int, int], Integers] = {}

    def _cut_spans(self, column_tile_band: Indices, bands: int, span_elements: int) -> None:
        before = self._column_tile_elements
        column_tiles = np.count_nonzero(np.diff(before))  # the others, which come last, hold only auxiliary values
        band_column_tile = np.searchsorted(column_tile_band[:column_tiles], np.arange(bands + 1))
        cuts = np.searchsorted(before[:column_tiles], np.arange(0, before[-1], max(span_elements, 1)))
        self._span_column_tile = np.union1d(cuts, band_column_tile)
        self._band_span = np.searchsorted(self._span_column_tile, band_column_tile)
        self.span_start = before[self._span_column_tile]

    def _give_local_columns(self, columns: Indices) -> None:
        """Grid after grid, and span after span, each from a new word."""
        schema = self.schema
        bounds = np.append(self._column_tile_start[self._span_column_tile], len(columns))
        self._local_columns = np.empty(len(columns), np.int32)
        self.own = []
        words = 0
        for first, end in zip(schema.first_column, schema.first_column[1:], strict=False):
            here = np.flatnonzero((columns >= first) & (columns < end))
            before = np.searchsorted(here, bounds)
            span_word = words + offsets(-(-np.diff(before) // WORD))
            self._local_columns[here] = np.arange(len(here)) + np.repeat(
                WORD * span_word[:-1] - before[:-1], np.diff(before)
            )
            here = here[np.argsort(columns[here])]
            self.own.append(OwnColumns((columns[here] - first).astype(np.int32), self._local_columns[here], span_word))
            words = int(span_word[-1])
        column, self._rising_place = np.full((2, words * WORD), -1, np.int32)
        for own in self.own:
            column[own.local_column] = own.rising
            self._rising_place[own.local_column] = np.arange(len(own.local_column))
        by_word = column.reshape(words, WORD)
        extent = np.column_stack([np.where(by_word < 0, by_word[:, :1], by_word).min(1), by_word.max(1)])
        ranges = [self.own[schema.grid_number(field)].span_word[[0, -1]] for field in schema.by_name.values()]
        plane_words = np.repeat(ranges, np.diff(schema.first_plane), axis=0)
        firsts = offsets(plane_words[:, 1] - plane_words[:, 0])
        mask = np.zeros(firsts[-1], np.uint64)
        start = np.zeros(firsts[-1], np.int64)
        self.packing = Packing(mask, start, firsts[:-1] - plane_words[:, 0], plane_words, column, extent)

    def words_of(self, field: Field, flat: Indices) -> Integers:
        """A view (planes, words of its grid) of the packing's `mask` or `start`."""
        plane = self.schema.first_plane[self.schema.numbers[field.name]]
        first, end = self.packing.words[plane]
        return flat[self.packing.base[plane] + first :][: field.planes * (end - first)].reshape(
            field.planes, end - first
        )

    def fill_mask(self, field: Field) -> None:
        """Mark a variable as stored at every one of this rank's columns."""
        first, end = self.own[self.schema.grid_number(field)].span_word[[0, -1]]
        used = self.packing.column[first * WORD : end * WORD] >= 0
        self.words_of(field, self.packing.mask)[:] = np.packbits(used, bitorder="little").view("<u8")

    def settle(self) -> None:
        """Collective: give each value of the mask its place in storage."""
        filled = self.span_start.copy()  # by span, with the columns that hold nothing analysed last
        for field in self.schema.fields:
            span_word = self.own[self.schema.grid_number(field)].span_word
            span_word = span_word - span_word[0]
            span_of_word = np.repeat(np.arange(len(filled)), np.diff(span_word))
            planes = zip(self.words_of(field, self.packing.mask), self.words_of(field, self.packing.start), strict=True)
            for mask, start in planes:
                before = offsets(np.bitwise_count(mask))
                start[:] = before[:-1] + (filled - before[span_word[:-1]])[span_of_word]
                filled += np.diff(before[span_word])
        self.size = self.full_size = int(self.span_start[-1])
        for field in self.schema.auxiliary:
            start = self.words_of(field, self.packing.start)
            before = offsets(np.bitwise_count(self.words_of(field, self.packing.mask)).ravel())
            start[:] = self.full_size + before[:-1].reshape(start.shape)
            self.full_size += int(before[-1])
        self.whole = Band(
            range(len(self.span_start) - 1),
            slice(0, self.full_size),
            [range(*own.span_word[[0, -1]]) for own in self.own],
            [slice(0, grid.size) for grid in self.schema.grids],
        )
        self.bands = self._find_bands() if len(self._band_span) > 2 else [self.whole]

    def _find_bands(self) -> list[Band]:
        spans = [range(first, end) for first, end in zip(self._band_span, self._band_span[1:], strict=False)]
        words = [[range(*own.span_word[[run.start, run.stop]]) for own in self.own] for run in spans]
        extents = [[self.packing.extent[run.start : run.stop] for run in band] for band in words]
        ends = [[(part[:, 0].min(initial=2**31 - 1), part[:, 1].max(initial=-1) + 1) for part in b] for b in extents]
        by_rank = np.array(self.world.gather(ends), np.int64)
        firsts = by_rank[..., 0].min(0)
        lasts = by_rank[..., 1].max(0)
        # Rows that are all land are read too, so that a value there in another member is noticed.
        lasts[-1] = np.diff(self.schema.first_column)
        firsts = np.minimum(firsts, np.vstack([0 * lasts[0], np.maximum.accumulate(lasts)[:-1]]))
        return [
            Band(run, slice(*self.span_start[[run.start, run.stop]].tolist()), band, list(map(slice, first, last)))
            for run, band, first, last in zip(spans, words, firsts.tolist(), lasts.tolist(), strict=True)
        ]

    def _list_span(self, number: int) -> Span:
        first, last = self._span_column_tile[number : number + 2]
        start = self._column_tile_elements[first : last + 1]
        origin = int(start[0])
        end = int(start[-1])
        order, local_column, plane = list_values(
            self.packing,
            self._local_columns,
            self._column_tile_start[first : last + 1],
            self._planes_by_height,
            self._by_level,
            origin,
            end - origin,
        )
        places = Places(self.xyz, local_column, np.full(len(local_column), np.nan), self.plane_kind[plane])
        tile_start = start - origin if self._whole_columns else cut_tiles(start - origin, self._by_level)
        tiles = tiles_of(self.xyz, local_column, tile_start, self.period)
        return Span(slice(origin, end), order, plane, places, tiles, self.packing.column)

    def span(self, number: int) -> Span:
        """Return one of this rank's spans."""
        span = self._remembered.get(number) or self._list_span(number)
        if self.size <= _MOST_REMEMBERED:
            self._remembered[number] = span
        return span

    def spans(self, band: Band) -> Iterator[Span]:
        """Yield this rank's elements in a band, some whole columns at a time."""
        return map(self.span, band.spans)

    def kinds_on(self, plane: Indices, repeats: int) -> Indices:
        """Return the variable of each value that `Values.at` gives for these planes."""
        return self.plane_kind[(plane[:, None] + np.arange(repeats)).ravel()]

    def wet(self, field: Field) -> Mask:
        """Return whether each column of its grid has any of a variable's values."""
        return np.unpackbits(self._wet[self.schema.numbers[field.name]], count=field.grid.size).view(bool)

    def owners_in(self, slab: Slab) -> tuple[Indices, Indices]:
        """The rank of each of a slab's columns, or -1; and how many each rank has."""
        first = self.schema.columns_of(slab.field).start
        key = (first + slab.columns.start, first + slab.columns.stop)
        owner = self.owner[slice(*key)]
        if key not in self._column_counts:
            self._column_counts[key] = np.bincount(owner + 1, minlength=self.world.size + 1)[1:]
        return owner, self._column_counts[key]

    def slab_index(self, slab: Slab, band: Band, entire: bool) -> tuple[SlabIndex, int]:
        """Return the index of the `entire` slab, or of just this rank's columns of it; and their number."""
        grid = self.schema.grid_number(slab.field)
        columns = slab.columns
        place = self.packing.column
        first = columns.start
        end = columns.stop
        if not entire:
            place = self._rising_place
            first, end = self.own[grid].rising.searchsorted(np.array([first, end], np.int32)).tolist()
        planes = self.schema.first_plane[self.schema.numbers[slab.field.name]] + slab.planes
        words = band.words[grid]
        return SlabIndex(
            planes=planes,
            first_word=words.start,
            end_word=words.stop,
            first_column=columns.start,
            end_column=columns.stop,
            place=place,
            first_place=first,
        ), end - first
