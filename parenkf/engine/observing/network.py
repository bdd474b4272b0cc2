"""The observations of one analysis: their order, their owners and their H. No setting of the filter changes them."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.density import embed_observations, first_at_each_place, space_of
from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.remote_values import ValueRequest
from parenkf.engine.observing.operator import VALUES_AT_ONCE, Operators
from parenkf.engine.observing.order import Waves, in_waves
from parenkf.engine.observing.row_owners import RowOwners, common_chunks, common_groups
from parenkf.errors import InputError
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper
from parenkf.numerics.arrays import Floats, Indices, groups_of, ranges
from parenkf.observations.correlations import Batch, gather_batches
from parenkf.observations.interpolation import Sparse
from parenkf.observations.screening import Screened
from parenkf.parallel.sharing import collect, join, made_once
from parenkf.scheme.scheme import Scheme
from parenkf.state.fields import Schema


def planes_and_columns(schema: Schema, elements: Indices) -> tuple[Indices, Indices, Indices]:
    """Return the variable, its plane, and the column on its grid, of some places in a member's flat vector."""
    fields = schema.by_name.values()
    starts = np.array([field.offset for field in fields])
    sizes = np.array([field.grid.size for field in fields])
    kind = (np.searchsorted(starts, elements, "right") - 1).astype(np.int32)
    return kind, *np.divmod(elements - starts[kind], sizes[kind])


class Observed(NamedTuple):
    """The screened observations of one analysis."""

    screened: Screened
    batches: Sequence[Batch] = ()
    slots: Indices | None = None  # when in a forecast each is seen


class Network:
    """Observations are numbered here in the order of assimilation; `table_row` is the row of each in the table.

    What is of the size of all observations, a node holds once. The constructor is collective.
    """

    def __init__(self, domain: Domain, observed: Observed, scheme: Scheme, members: int, taper: Taper) -> None:
        """The `taper` is that of the scheme, for which the observations may be put in a better order."""
        self.domain = domain
        self.world = domain.world
        self.screened = screened = observed.screened
        self.table_row, self.batches = made_once(
            self.world, lambda: gather_batches(screened.candidates(), list(observed.batches))
        )
        self._by_position = scheme.localization.horizontal
        self.waves: Waves | None = None
        self._in_files: Indices | None = None
        self.reach_when_ordered = taper.reach
        if scheme.observations.order == "parallel" and scheme.sweeps_locally:
            self._put_in_waves(taper)
        field = screened.sources.field
        variable = np.where(field < 0, len(domain.schema.by_name), field).astype(np.int32)
        self.observations = self.stencil_points = RowOwners(domain, self._locate(), variable, self._by_position)
        recomputed = scheme.solver.recomputes_priors
        self.operator = Operators(
            domain,
            screened,
            self.table_row,
            self.observations,
            members=members,
            slots=observed.slots,
            keep_stencils=recomputed,
            max_terrain_difference=scheme.observations.max_terrain_difference,
            height_slope=scheme.observations.height_slope,
        )
        self.stencils: Sparse | None = None
        self.stencil_requests: list[tuple[Indices, ValueRequest]] = []
        if recomputed:
            self._follow_stencils(members)

    def __len__(self) -> int:
        return len(self.table_row)

    @functools.cached_property
    def own_table_rows(self) -> Indices:
        """The table's rows of this rank's observations."""
        return self.table_row[self.observations.mine]

    def _put_in_waves(self, taper: Taper) -> None:
        world = self.world
        table = self.screened.table
        mine = self.table_row[world.part_of(len(self))]
        kind = table.kind.code[mine]
        is_used = world.sum(np.bincount(kind, minlength=len(taper.reach))) > 0
        longest = float(taper.reach.max(initial=0, where=is_used & np.isfinite(taper.reach)))
        if not longest:
            return
        xyz = embed_observations(table, mine, self.domain.schema)
        place, self.waves = in_waves(world, xyz, taper.reach[kind], self.domain.period, self.batches, longest)
        if self.batches:
            every = join(world, place)
            moved = (Batch(every[rows], correlation) for rows, correlation in self.batches)
            self.batches = sorted(moved, key=lambda batch: batch.rows[0])
        part = world.part_of(len(self))
        self._in_files = collect(world, len(self), place, np.arange(part.start, part.stop, dtype=np.int32))
        self.table_row = collect(world, len(self), place, mine)

    def reordered(self, values: Floats) -> Floats:
        """Values (..., observations) that are in the order of the files, put in the order of assimilation."""
        return values if self._in_files is None else values[..., self._in_files]

    def _first_at_each_place(self, xyz: Floats) -> Indices:
        """Return `first_at_each_place`, of which each rank finds a part."""
        world = self.world
        part = world.part_of(len(xyz))
        before = min(part.start, 1)  # a row of the rank before, which says whether this rank's first is a new place
        point = first_at_each_place(xyz[part.start - before : part.stop])
        is_earlier = (point == 0) & (before > 0)
        point = np.where(is_earlier, 0, point + (part.start - before))[before:].astype(np.int32)
        latest = max(world.gather(int(point.max(initial=0)))[: world.rank], default=0)
        return join(world, np.maximum(point, np.int32(latest)))

    def _locate(self) -> Places:
        table = self.screened.table
        mine = self.table_row[self.world.part_of(len(self))]
        xyz = join(self.world, embed_observations(table, mine, self.domain.schema))
        point = self._first_at_each_place(xyz)
        kind = join(self.world, table.kind.code[mine].astype(np.int32))
        return Places(xyz, point, np.broadcast_to(np.nan, len(xyz)), kind)

    def _follow_stencils(self, members: int) -> None:
        """The sweep keeps the points of the stencils up to date, in place of the rows."""
        if not self.operator.has_stencils or self.operator.has_precomputed:
            raise InputError(
                "filter.priors = 'recomputed' needs plain interpolation: no observations.operators, proxies, "
                "quantities or retrievals, precomputed H(x), or levels that depend on the state"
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

    def stencil_points_of(self, numbers: Indices) -> Indices:
        """The stencil points that these observations are made from, in order."""
        if not self.stencils:
            return numbers
        start = self.stencils.start
        return ranges(start[numbers], start[numbers + 1] - start[numbers]).astype(np.int32)
