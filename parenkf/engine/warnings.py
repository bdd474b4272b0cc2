"""The warnings that arise once the observations have met the ensemble. `check` and the runs both come here."""

import numpy as np

from parenkf.config.tables import Output
from parenkf.diagnostics.innovations import warn_of_huge_innovations
from parenkf.diagnostics.tally import count_by_type, warn_of_fates
from parenkf.engine.assimilation import Comparison
from parenkf.engine.observing.plan import Plan
from parenkf.errors import listing, refuse_if_warned, warn
from parenkf.kernels.search.reach import mark_reaching
from parenkf.kernels.search.tree import ball_tree
from parenkf.numerics.arrays import Indices, Integers
from parenkf.observations.table import ASSIMILATED
from parenkf.parallel.world import World
from parenkf.state.fields import Field, Schema

_TRIED_FIRST = 4  # observations, of which one nearly always reaches a variable


def stop_if_strict(world: World, settings: Output) -> None:
    """Collective: end a `--strict` run, if anything has been warned of."""
    if settings.strict:
        world.from_root(refuse_if_warned)


def _may_update(plan: Plan, numbers: Indices, field: Field) -> Indices:
    """Return those of these observations that the settings and their levels let reach a variable."""
    schema = plan.network.domain.schema
    places = plan.observations.everywhere
    taper = plan.taper
    number = schema.numbers[field.name]
    numbers = numbers[taper.impact[taper.type_of[places.kind[numbers]], number] > 0]
    if plan.localizer.levels is None:
        return numbers
    levels = np.unique(plan.localizer.levels.by_plane[schema.first_plane[number] : schema.first_plane[number + 1]])
    if np.isnan(levels).any():
        return numbers
    observed = places.level[numbers]
    above = np.minimum(np.searchsorted(levels, observed), len(levels) - 1)
    distance = np.minimum(np.abs(levels[above] - observed), np.abs(levels[np.maximum(above - 1, 0)] - observed))
    return numbers[~(distance >= taper.vertical_cutoff[places.kind[numbers]])]


def _is_within_reach(plan: Plan, numbers: Indices, field: Field) -> bool:
    """Return whether any of these observations comes within its cutoff of one of this rank's columns of a variable."""
    domain = plan.network.domain
    places = plan.observations.everywhere
    own = domain.own[domain.schema.grid_number(field)]
    xyz = domain.xyz[own.local_column[domain.wet(field)[own.rising]]]
    if not len(xyz) or not len(numbers):
        return False
    for number in numbers[:: len(numbers) // _TRIED_FIRST + 1]:
        distance = np.linalg.norm(xyz - places.xyz[number], axis=1)
        if not (distance >= plan.taper.reach[places.kind[number]]).all():
            return True
    marked = np.zeros(len(numbers), bool)
    tree = ball_tree(np.column_stack([xyz, np.zeros(len(xyz))]), domain.period)
    mark_reaching(tree, places.xyz[numbers], places.kind[numbers], plan.taper, marked)
    return bool(marked.any())


def _unreached_variables(plan: Plan, status: Integers, names: set[str]) -> set[str]:
    """Collective: return those of these variables that no assimilated observation changes.

    Levels must have been placed.
    """
    schema = plan.network.domain.schema
    kinds = plan.observations.everywhere.kind
    numbers = plan.kept[status[plan.network.table_row[plan.kept]] == ASSIMILATED]
    fields = [field for field in schema.fields if field.name in names]
    reached = []
    for field in fields:
        allowed = _may_update(plan, numbers, field)
        is_observed = (
            plan.network.screened.sources.field[plan.taper.type_of[kinds[allowed]]] == schema.numbers[field.name]
        ).any()
        is_everywhere = len(allowed) > 0 and not plan.scheme.localization.horizontal
        reached.append(is_observed or is_everywhere or _is_within_reach(plan, allowed, field))
    return {field.name for field, count in zip(fields, plan.network.world.sum(reached), strict=True) if not count}


class Review:
    """A review of one run's analyses, for what they give cause to warn of. Every method is collective."""

    def __init__(self, schema: Schema, output: Output, resumed: bool = False) -> None:
        self._schema = schema
        self._output = output
        self._unreached = set() if resumed else set(schema.names)  # a checkpoint does not say which were reached
        self._has_warned_of_innovations = False
        self._is_over = False

    def note(self, comparison: Comparison, is_typical: bool) -> None:
        """Look at one analysis. If it `is_typical`, no later one has other observations, and the review ends."""
        plan = comparison.priors.plan
        network = plan.network
        world = network.world
        table = network.screened.table
        checked = comparison.checked
        if self._is_over:
            return
        if not self._has_warned_of_innovations:  # a long run would say the same again and again
            found = warn_of_huge_innovations(world, table, network.own_table_rows, *checked)
            self._has_warned_of_innovations = bool(found)
        if comparison.assimilated:
            self.note_reach(plan, checked.status)
        if is_typical:
            part = world.part_of(len(table))
            warn_of_fates(table.kind.names, world.sum(count_by_type(table.take(part), checked.status[part])))
            self.conclude()
        stop_if_strict(world, self._output)

    def note_reach(self, plan: Plan, status: Integers) -> None:
        """Look only at which variables an analysis reaches. Its plan must have been placed."""
        if self._unreached:
            self._unreached = _unreached_variables(plan, status, self._unreached)

    def conclude(self) -> None:
        """Warn of the variables that no analysis has reached, unless none has reached any."""
        self._is_over = True
        names = [field.name for field in self._schema.fields if field.stored and field.name in self._unreached]
        if names and self._unreached < set(self._schema.names):
            warn(
                f"no observation reaches {listing(names)}, which the analysis therefore leaves alone; "
                "check the coordinates, the cutoffs and localization.updates, or take it out of ensemble.variables"
            )
