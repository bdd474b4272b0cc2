"""The observations of one analysis: who owns each, its H, and which rows each rank must keep."""

import functools
from collections.abc import Sequence

import numpy as np

from parenkf.config.tables import Config
from parenkf.engine.decomposition.density import embed_observations, first_at_each_place, space_of
from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.remote_values import ValueRequest
from parenkf.engine.observing.cutoffs import CutoffField, by_observation, shrunk
from parenkf.engine.observing.operator import VALUES_AT_ONCE, Operators
from parenkf.engine.observing.row_owners import RowOwners, common_chunks, common_groups
from parenkf.errors import InputError
from parenkf.kernels.search.places import Places, even_runs
from parenkf.kernels.search.reach import mark_precursors, mark_reaching
from parenkf.kernels.search.sites import Sites, sites_of
from parenkf.kernels.search.taper import Taper
from parenkf.kernels.search.tree import ball_tree
from parenkf.numerics.arrays import Indices, Integers, groups_of, ranges
from parenkf.observations.correlations import Batch, gather_batches
from parenkf.observations.interpolation import Sparse
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status
from parenkf.parallel.sharing import join, made_once
from parenkf.state.fields import Schema

BLOCK_OBSERVATIONS = 128


def planes_and_columns(schema: Schema, elements: Indices) -> tuple[Indices, Indices, Indices]:
    """Of some places in a member's flat vector: the variable, the plane within it, and the column on its grid."""
    fields = schema.by_name.values()
    starts = np.array([field.offset for field in fields])
    sizes = np.array([field.grid.size for field in fields])
    kind = (np.searchsorted(starts, elements, "right") - 1).astype(np.int32)
    return kind, *np.divmod(elements - starts[kind], sizes[kind])


class Network:
    """Observations are numbered here in the order of assimilation; `table_row` is the row of each in the table.

    What is of the size of all observations, a node holds once. The constructor is collective.
    """

    def __init__(
        self,
        domain: Domain,
        screened: Screened,
        taper: Taper,
        config: Config,
        *,
        members: int,
        batches: Sequence[Batch] = (),
        slots: Indices | None = None,
        cutoff_field: CutoffField | None = None,
    ) -> None:
        self.domain = domain
        self.screened = screened
        self.taper = taper
        self.world = domain.world
        self.table_row, self.batches = made_once(
            self.world, lambda: gather_batches(screened.candidates(), list(batches))
        )
        self.localized = config.localization.active
        is_nonlinear = config.inflation.adaptive or config.localization.sampling_error_correction
        self.row_by_row = self.localized or is_nonlinear  # else one transform serves every element
        self.width = config.filter.sub_ensembles  # rows for each observation
        self.has_levels = False
        self.strided = config.localization.stride > 1
        self._sites: Sites | None = None
        self._by_position = config.localization.horizontal

        field = screened.sources.field
        variable = np.where(field < 0, len(domain.schema.by_name), field).astype(np.int32)
        places = self._locate()
        if cutoff_field or config.localization.adaptive_threshold:
            table = screened.table
            mine = self.table_row[self.world.part_of(len(self))]
            longest = cutoff_field.at(self.world, table.x[mine], table.y[mine]) if cutoff_field else np.inf
            self.taper = by_observation(self.world, taper, places.kind, longest)
            variable = variable[places.kind]
            places = places._replace(kind=made_once(self.world, lambda: np.arange(len(self), dtype=np.int32)))
        self._unshrunk = self.taper
        self.observations = self.stencil_points = RowOwners(domain, places, variable, self._by_position)
        recomputed = config.filter.priors == "recomputed"
        self.operator = Operators(
            domain,
            screened,
            self.table_row,
            self.observations,
            members=members,
            slots=slots,
            keep_stencils=recomputed,
            max_terrain_difference=config.observations.max_terrain_difference,
        )
        self.stencils: Sparse | None = None
        self.stencil_requests: list[tuple[Indices, ValueRequest]] = []
        if recomputed:
            self._follow_stencils(members)
        serial = config.filter.scheme.serial or config.inflation.adaptive
        self.cuts = self._cut(BLOCK_OBSERVATIONS * (1 if serial else 8))
        self.kept = self._reaching(serial)

    def __len__(self) -> int:
        return len(self.table_row)

    @property
    def own_table_rows(self) -> Indices:
        """The table's rows of this rank's observations."""
        return self.table_row[self.observations.mine]

    def _locate(self) -> Places:
        table = self.screened.table
        mine = self.table_row[self.world.part_of(len(self))]
        xyz = join(self.world, embed_observations(table, mine, self.domain.schema))
        point = made_once(self.world, lambda: first_at_each_place(xyz))
        kind = join(self.world, table.kind.code[mine].astype(np.int32))
        return Places(xyz, point, np.broadcast_to(np.nan, len(xyz)), kind)

    @functools.cached_property
    def is_scattered(self) -> bool:
        """Whether most observations have a place of their own."""
        point = self.observations.everywhere.point
        return bool(2 * (1 + np.count_nonzero(point[1:] != point[:-1])) > len(point) * self.width)

    def _follow_stencils(self, members: int) -> None:
        """The sweep keeps the points of the stencils up to date, in place of the rows."""
        if not self.operator.has_stencils or self.operator.has_precomputed:
            raise InputError(
                "filter.priors = 'recomputed' needs plain interpolation: no observations.operators or quantities, "
                "precomputed H(x), or levels that depend on the state"
            )
        world = self.world
        schema = self.domain.schema
        fields = list(schema.by_name.values())
        self.stencils = self.operator.stencils()
        count = len(self.stencils.element)
        kind, _, column = planes_and_columns(schema, self.stencils.element[world.part_of(count)])
        xyz = np.empty((len(kind), 3))
        for group in groups_of(kind):
            xyz[group] = space_of(schema).embed(*fields[kind[group[0]]].grid.coordinates(column[group]))
        xyz[np.isnan(xyz.sum(1))] = np.nan
        point = made_once(world, lambda: np.arange(count, dtype=np.int32))
        places = Places(join(world, xyz), point, np.broadcast_to(np.nan, count), join(world, kind))
        self.stencil_points = RowOwners(self.domain, places, np.arange(len(fields), dtype=np.int32), self._by_position)
        for (number,), group in common_groups(world, places.kind[self.stencil_points.mine]):
            for own in common_chunks(world, group, VALUES_AT_ONCE // members):
                elements = self.stencils.element[self.stencil_points.mine[own]] - fields[number].offset
                self.stencil_requests.append((own, ValueRequest(self.domain, fields[number], elements, 1)))

    def _cut(self, length: int) -> Indices:
        cuts = even_runs(len(self), length)
        for batch in self.batches:  # a batch is never split
            inside = np.searchsorted(cuts, batch.rows[[0, -1]], "right")
            cuts[inside[0] : inside[1]] = batch.rows[0]
        return np.unique(cuts)

    def _reaching(self, serial: bool) -> Indices:
        """The observations that this rank owns, that reach its elements or stencils, or that those depend on."""
        if self.world.size == 1:
            return np.arange(len(self), dtype=np.int32)
        marked = np.zeros(len(self), bool)
        places = self.observations.everywhere
        marked[self.observations.mine] = True
        if not self.row_by_row:
            return np.flatnonzero(marked).astype(np.int32)
        balls = np.concatenate([self.domain.balls, self.observations.tiles.ball, self.stencil_points.tiles.ball])
        if len(balls):
            mark_reaching(ball_tree(balls, self.domain.period), places.xyz, places.kind, self.taper, marked)
        stencil_start = self.stencils.start if self.stencils else np.empty(0, np.int64)
        settled = not serial
        while not settled:
            mark_precursors(
                self.cuts,
                places.xyz,
                places.kind,
                stencil_start,
                self.stencil_points.everywhere.xyz,
                self.taper,
                marked,
            )
            partly_marked = [batch.rows for batch in self.batches if 0 < marked[batch.rows].sum() < len(batch.rows)]
            for rows in partly_marked:
                marked[rows] = True
            settled = not partly_marked
        return np.flatnonzero(marked).astype(np.int32)

    def shrink_cutoffs(self, status: Integers, threshold: int) -> None:
        """Collective, once the levels and the fates are known."""
        is_assimilated = (status == np.int8(Status.ASSIMILATED))[self.table_row]
        self.taper = shrunk(self._unshrunk, self.observations, is_assimilated, threshold)
        self._sites = None

    def kept_places(self) -> Places:
        """As sources of an update, whose kind is their type; one for each row."""
        return self.observations.everywhere.take(np.repeat(self.kept, self.width))

    def sites_of(self, kept_places: Places) -> Sites:
        """A search tree over the kept rows, which does not depend on their levels."""
        self._sites = self._sites or sites_of(kept_places, self.taper)
        return self._sites

    def stencil_points_of(self, numbers: Indices) -> Indices:
        """The stencil points that these observations are made from, in order."""
        if not self.stencils:
            return numbers
        start = self.stencils.start
        return ranges(start[numbers], start[numbers + 1] - start[numbers]).astype(np.int32)
