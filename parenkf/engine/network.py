"""Which rank owns each observation, which rows it must keep, and the blocks in which they are broadcast."""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parenkf.config.schema import Config
from parenkf.engine.domain import Domain
from parenkf.engine.levels import Levels
from parenkf.engine.reach import observation_places
from parenkf.errors import InputError
from parenkf.kernels.backlog import PROBE_TILE
from parenkf.kernels.curve import spatial_order
from parenkf.kernels.places import Places, even_runs, tiles_of
from parenkf.kernels.sites import Sites, site_balls, sites_of
from parenkf.kernels.taper import Taper
from parenkf.kernels.tree import ball_tree, nearest, weight_touching
from parenkf.numerics.arrays import Array, offsets, ranges
from parenkf.observations.correlations import Batch, gather_batches
from parenkf.observations.operators import Operator
from parenkf.observations.screening import Screened
from parenkf.parallel.transpose import Transpose

BLOCK_OBSERVATIONS = 128


class Holding:
    """Probes in tiles of neighbours. A tile belongs to the rank whose domain is nearest."""

    def __init__(self, domain: Domain, places: Places, by_position: bool) -> None:
        world, count = domain.world, len(places.point)
        order, start = spatial_order(np.nan_to_num(places.xyz)[places.point], PROBE_TILE), even_runs(count, PROBE_TILE)
        order = (np.sort(np.arange(count) // PROBE_TILE * count + order) % max(count, 1)).astype(np.int32)
        tiles, sizes = tiles_of(places.xyz, places.point[order], start, domain.period), np.diff(start)
        if by_position and world.size > 1:
            rank = np.searchsorted(domain.patch_start, nearest(domain.patch_tree, tiles.ball), "right") - 1
        else:
            rank = np.arange(len(sizes)) % world.size
        dealt = np.argsort(rank, kind="stable")
        self.counts = np.bincount(rank, sizes, world.size).astype(np.int64)
        self.transpose = Transpose(world, order[ranges(start[dealt], sizes[dealt])], offsets(self.counts))
        self.owner = np.empty(count, np.int32)
        self.owner[order] = np.repeat(rank, sizes)
        self.all_places, self.mine = places, self.transpose.part_of(world.rank)
        self.places = places.take(self.mine)
        self.tiles = tiles._replace(start=offsets(sizes[rank == world.rank]), ball=tiles.ball[rank == world.rank])
        self.tree = ball_tree(self.tiles.ball, domain.period)
        self.by_number = np.argsort(self.mine).astype(np.int32)
        self.numbers = self.mine[self.by_number]

    def set_levels(self, levels: Array) -> None:
        self.all_places.level[:], self.places.level[:] = levels, levels[self.mine]

    def everywhere(self, mine: Array) -> Array:
        """Collective: a few numbers about every probe, from each rank's own."""
        whole = np.empty((len(self.owner), *mine.shape[1:]), mine.dtype)
        whole[self.transpose.order] = self.transpose.world.share_rows(mine, self.counts)
        return whole


class Leg(NamedTuple):
    """One block of consecutive observations, as this rank takes part in it."""

    observations: slice
    probes: slice
    sent: Array  # this rank's probes in it, by their position in `Holding.mine`
    due: Array  # their tiles
    kept: slice  # of `Network.kept`


class Network:
    """Observations are numbered here in the order of assimilation; `rows` are their rows in the table."""

    def __init__(
        self, domain: Domain, screened: Screened, taper: Taper, config: Config, batches: Sequence[Batch] = ()
    ) -> None:
        self.domain, self.taper, self.world = domain, taper, domain.world
        self.rows, self.batches = gather_batches(screened.candidates(), list(batches))
        self.places = observation_places(screened, self.rows, domain.schema)
        self.localized, near = config.localization.active, config.localization
        field = np.where(screened.sources.field < 0, len(domain.schema.by_name), screened.sources.field).astype(
            np.int32
        )
        self.observations = self.probes = Holding(
            domain, self.places._replace(kind=field[self.places.kind]), near.horizontal
        )
        self.operator = Operator(domain.schema, domain.usable, screened.table, screened.sources, self.rows)
        self.stencils = None
        if config.filter.priors == "recomputed":
            if not self.operator.is_linear or len(self.operator.given):
                raise InputError(
                    "filter.priors = 'recomputed' needs plain interpolation: no observations.operators, "
                    "precomputed H(x), "
                    "or levels that depend on the state"
                )
            self.stencils = self.operator.stencils()
            self.probes = Holding(domain, domain.places_of(self.stencils.element), near.horizontal)
        self.width = config.filter.sub_ensembles  # rows for each observation
        self.row_by_row = self.localized or config.inflation.adaptive  # else one transform serves every element
        self.kept = self._reaching()
        self.kept_places = self.places.take(np.repeat(self.kept, self.width))
        serial = config.filter.scheme.serial or config.inflation.adaptive
        self._cuts = self._cut(BLOCK_OBSERVATIONS * (1 if serial else 8))
        self.has_levels = False

    def __len__(self) -> int:
        return len(self.rows)

    def _reaching(self) -> Array:
        """The observations that this rank owns, or that reach its elements or its probes."""
        if self.world.size == 1:
            return np.arange(len(self), dtype=np.int32)
        keep = self.observations.owner == self.world.rank
        if self.row_by_row:
            start, balls = site_balls(self.places, self.taper)
            mine = np.concatenate([self.domain.tiles.ball, self.observations.tiles.ball, self.probes.tiles.ball])
            keep |= np.repeat(
                weight_touching(ball_tree(mine, self.domain.period), np.ones(len(mine)), balls, 1) > 0, np.diff(start)
            )
        return np.flatnonzero(keep).astype(np.int32)

    def _cut(self, length: int) -> Array:
        cuts = even_runs(len(self), length)
        for batch in self.batches:  # a batch is never split
            cuts[np.searchsorted(cuts, batch.rows[0], "right") : np.searchsorted(cuts, batch.rows[-1], "right")] = (
                batch.rows[0]
            )
        return np.unique(cuts)

    @functools.cached_property
    def sites(self) -> Sites:
        return sites_of(self.kept_places, self.taper)

    @functools.cached_property
    def legs(self) -> list[Leg]:
        probes, cuts = self.probes, self._cuts
        ends = self.stencils.start[cuts] if self.stencils else cuts
        observations, spans, mine, kept = (
            itertools.starmap(slice, itertools.pairwise(bounds.tolist()))
            for bounds in (cuts, ends, np.searchsorted(probes.numbers, ends), np.searchsorted(self.kept, cuts))
        )
        tile, legs = (np.searchsorted(probes.tiles.start, probes.by_number, "right") - 1).astype(np.int32), []
        for block, span, own, near in zip(observations, spans, mine, kept, strict=True):
            due = np.unique(tile[own]) if own.start < own.stop else tile[own]
            legs.append(Leg(block, span, probes.by_number[own], due, near))
        return legs

    def set_levels(self, levels: Levels, screened: Screened, mean: Array) -> None:
        self.observations.set_levels(levels.of_observations(screened, self.rows, mean))
        self.kept_places.level[:] = np.repeat(self.places.level[self.kept], self.width)
        if self.stencils:
            self.probes.set_levels(levels.of_elements(self.stencils.element, self.probes.all_places.kind, mean))
        self.has_levels = True
