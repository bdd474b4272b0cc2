"""The plan of a sweep: how far each observation reaches, and which rows each rank must keep."""

import copy
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from parenkf.engine.decomposition.ensemble import Ensemble, mean_of
from parenkf.engine.decomposition.remote_values import SomeStates
from parenkf.engine.observing.cutoffs import CutoffField, by_observation, shrunk
from parenkf.engine.observing.levels import Levels
from parenkf.engine.observing.localizer import Localizer
from parenkf.engine.observing.network import Network, planes_and_columns
from parenkf.engine.observing.order import BLOCK_OBSERVATIONS, Waves
from parenkf.kernels.search.places import Places, even_runs
from parenkf.kernels.search.reach import mark_precursors, mark_reaching
from parenkf.kernels.search.sites import Sites, sites_of
from parenkf.kernels.search.tree import ball_tree
from parenkf.numerics.arrays import Indices, Integers
from parenkf.observations.table import ASSIMILATED
from parenkf.scheme.scheme import Scheme

Value = TypeVar("Value")


class Plan:
    """The plan for one network under one scheme.

    Other settings need only another plan. The constructor is collective.
    """

    def __init__(self, network: Network, scheme: Scheme, localizer: Localizer, recurs: bool = False) -> None:
        """Make the plan.

        If it `recurs`, later cycles have the same observations, so its intermediate results are kept.
        """
        self.network = network
        self.scheme = scheme
        self.localizer = localizer
        self.recurs = recurs
        localization = scheme.localization
        self.localized = localization.active
        self.row_by_row = not scheme.is_one_transform
        self.by_column = (localization.stride > 1 or network.domain.mapped) and scheme.weighs_columns_alike
        self.width = scheme.solver.sub_ensembles  # rows for each observation
        self.taper = localizer.taper
        # Their levels depend on the settings, so each plan has copies of its own.
        self.observations = copy.copy(network.observations)
        if localizer.cutoff_field or localization.adaptive_threshold:
            self._give_each_its_cutoff(localizer.cutoff_field)
        self.stencil_points = copy.copy(network.stencil_points) if network.stencils else self.observations
        points = self.stencil_points
        self.transforms_stencils = bool(  # whether a recomputed prior must undo a transform
            network.stencils and network.world.sum(scheme.transforms.changes(points.places_of(points.mine).kind).any())
        )
        self._unshrunk = self.taper
        self._has_levels = False
        self._sites: Sites | None = None
        self._remembered: dict[object, Any] = {}
        serial = scheme.sweeps
        # Where the blocks start, and where the waves do, whose blocks travel together
        self.cuts = self.waves = self._cut(BLOCK_OBSERVATIONS * (1 if serial else 8))
        if network.waves and self._lie_apart(network.waves):
            self.cuts, self.waves, _ = network.waves
        self.kept = self._reaching(serial)

    def _give_each_its_cutoff(self, field: CutoffField | None) -> None:
        network = self.network
        world = network.world
        table = network.screened.table
        mine = network.table_row[world.part_of(len(network))]
        longest = field.at(world, table.x[mine], table.y[mine]) if field else np.inf
        self.taper = by_observation(world, self.taper, self.observations.everywhere.kind, longest)
        self.observations.give_each_its_kind()

    def _lie_apart(self, waves: Waves) -> bool:
        """A trial's cutoffs may be too long for that, and a stencil's points lie beyond its observation's cell."""
        network = self.network
        reach = self.localizer.taper.reach
        ordered = network.reach_when_ordered
        return self.localized and not network.stencils and bool(((reach <= waves.apart) | (reach <= ordered)).all())

    def _cut(self, length: int) -> Indices:
        cuts = even_runs(len(self.network), length)
        for batch in self.network.batches:  # a batch is never split
            inside = np.searchsorted(cuts, batch.rows[[0, -1]], "right")
            cuts[inside[0] : inside[1]] = batch.rows[0]
        return np.unique(cuts)

    def _reaching(self, serial: bool) -> Indices:
        """The observations that this rank owns, that reach its elements or stencils, or that those depend on."""
        network = self.network
        if network.world.size == 1:
            return np.arange(len(network), dtype=np.int32)
        marked = np.zeros(len(network), bool)
        places = self.observations.everywhere
        marked[self.observations.mine] = True
        if not self.row_by_row:
            return np.flatnonzero(marked).astype(np.int32)
        balls = np.concatenate([network.domain.balls, self.observations.tiles.ball, self.stencil_points.tiles.ball])
        if len(balls):
            tree = ball_tree(balls, network.domain.period)
            # Looking at whole tiles first spares each rank a search for every observation.
            near = self.observations.near(tree, float(self.taper.reach.max(initial=0)))
            reaches = marked[near]
            mark_reaching(tree, places.xyz[near], places.kind[near], self.taper, reaches)
            marked[near] = reaches
        stencil_start = network.stencils.start if network.stencils else np.empty(0, np.int64)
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
            partly_marked = [batch.rows for batch in network.batches if 0 < marked[batch.rows].sum() < len(batch.rows)]
            for rows in partly_marked:
                marked[rows] = True
            settled = not partly_marked
        return np.flatnonzero(marked).astype(np.int32)

    def place(self, ensemble: Ensemble, status: Integers) -> None:
        """Collective: settle the levels and the cutoffs, which may depend on the ensemble and on the `status`."""
        levels = self.localizer.levels
        if levels and (levels.uses_mean or not self._has_levels):
            self._place_vertically(levels, ensemble)
        threshold = self.scheme.localization.adaptive_threshold
        if threshold:
            is_assimilated = (status == ASSIMILATED)[self.network.table_row]
            self.taper = shrunk(self._unshrunk, self.observations, is_assimilated, threshold)
            self._sites = None

    def _place_vertically(self, levels: Levels, ensemble: Ensemble) -> None:
        network = self.network
        mean = SomeStates(mean_of(ensemble), range(1))
        self.localizer.place_elements(ensemble, mean)
        self.observations.set_levels(levels.of_observations(network.screened, network.own_table_rows, mean))
        if network.stencils:
            elements = network.stencils.element[self.stencil_points.mine]
            places = planes_and_columns(network.domain.schema, elements)
            self.stencil_points.set_levels(levels.of_elements(*places, mean))
        self._has_levels = True
        self._remembered.clear()

    def with_one_row_each(self) -> "Plan":
        """Return this plan for a local filter, which has no sub-ensembles."""
        if self.width == 1:
            return self
        other = copy.copy(self)
        other.width = 1
        other._sites = None
        other._remembered = {}
        other.own_kept_rows = self.own_kept_rows // self.width
        return other

    def remembered(self, key: object, find: Callable[[], Value]) -> Value:
        """Return the result of `find`. If the plan recurs, that is kept until the levels change."""
        if key not in self._remembered:
            found = find()
            if not self.recurs:
                return found
            self._remembered[key] = found
        return self._remembered[key]  # type: ignore[no-any-return]

    @functools.cached_property
    def own_kept_rows(self) -> Indices:
        """The place of each of this rank's observations among its kept rows."""
        return (np.searchsorted(self.kept, self.observations.mine) * self.width).astype(np.int32)

    @functools.cached_property
    def is_scattered(self) -> bool:
        """Whether most observations have a place of their own."""
        point = self.observations.everywhere.point
        return bool(2 * (1 + np.count_nonzero(point[1:] != point[:-1])) > len(point) * self.width)

    def kept_places(self) -> Places:
        """The place of each kept row, as the source of an update."""
        return self.remembered("kept", lambda: self.observations.everywhere.take(np.repeat(self.kept, self.width)))

    def sites_of(self, kept_places: Places) -> Sites:
        """A search tree over the kept rows, which does not depend on their levels."""
        self._sites = self._sites or sites_of(kept_places, self.taper)
        return self._sites
