"""What is warned of once the observations have met the ensemble. `check` and the runs both come here."""

import numpy as np

from parenkf.config.tables import Config
from parenkf.diagnostics.innovations import warn_of_huge_innovations
from parenkf.diagnostics.tally import count_by_type, warn_of_unused_types
from parenkf.engine.engine import Engine
from parenkf.engine.observing.network import Network
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.errors import listing, refuse_if_warned, warn
from parenkf.kernels.search.reach import mark_reaching
from parenkf.kernels.search.tree import ball_tree
from parenkf.numerics.arrays import Indices, Integers
from parenkf.observations.table import Status
from parenkf.parallel.world import World
from parenkf.state.fields import Field, Schema

_TRIED_FIRST = 4  # observations, of which one nearly always reaches a variable


def stop_if_strict(world: World, config: Config) -> None:
    """Collective: with `--strict`, end the run if anything has been warned of."""
    if config.output.strict:
        world.from_root(refuse_if_warned)


def review_observations(network: Network, checked: CheckedObservations) -> None:
    """Collective, for one analysis."""
    world = network.world
    table = network.screened.table
    part = world.part_of(len(table))
    counts = world.sum(count_by_type(table.take(part), checked.status[part]))
    warn_of_huge_innovations(world, table, network.own_table_rows, *checked)
    warn_of_unused_types(table.kind.names, counts)
    if not counts[:, Status.ASSIMILATED].any():
        warn("no observation was assimilated, so the result is the prior")


def _may_update(engine: Engine, network: Network, numbers: Indices, field: Field) -> Indices:
    """Those of these observations that the settings and their levels let reach a variable."""
    schema = engine.domain.schema
    places = network.observations.everywhere
    taper = network.taper
    number = schema.numbers[field.name]
    numbers = numbers[taper.impact[taper.type_of[places.kind[numbers]], number] > 0]
    if engine.levels is None:
        return numbers
    levels = np.unique(engine.levels.by_plane[schema.first_plane[number] : schema.first_plane[number + 1]])
    if np.isnan(levels).any():
        return numbers
    own = places.level[numbers]
    above = np.minimum(np.searchsorted(levels, own), len(levels) - 1)
    distance = np.minimum(np.abs(levels[above] - own), np.abs(levels[np.maximum(above - 1, 0)] - own))
    return numbers[~(distance >= taper.vertical_cutoff[places.kind[numbers]])]


def _is_within_reach(engine: Engine, network: Network, numbers: Indices, field: Field) -> bool:
    """Whether any of these observations comes within its cutoff of one of this rank's columns of a variable."""
    domain = engine.domain
    places = network.observations.everywhere
    own = domain.own[domain.schema.grid_number(field)]
    xyz = domain.xyz[own.local_column[domain.wet(field)[own.rising]]]
    if not len(xyz) or not len(numbers):
        return False
    for number in numbers[:: len(numbers) // _TRIED_FIRST + 1]:
        distance = np.linalg.norm(xyz - places.xyz[number], axis=1)
        if not (distance >= network.taper.reach[places.kind[number]]).all():
            return True
    marked = np.zeros(len(numbers), bool)
    tree = ball_tree(np.column_stack([xyz, np.zeros(len(xyz))]), domain.period)
    mark_reaching(tree, places.xyz[numbers], places.kind[numbers], network.taper, marked)
    return bool(marked.any())


def unreached_variables(engine: Engine, network: Network, status: Integers, names: set[str]) -> set[str]:
    """Collective: those of these variables that no assimilated observation changes. Levels must have been placed."""
    schema = engine.domain.schema
    kinds = network.observations.everywhere.kind
    numbers = network.kept[status[network.table_row[network.kept]] == np.int8(Status.ASSIMILATED)]
    fields = [field for field in schema.fields if field.name in names]
    reached = []
    for field in fields:
        allowed = _may_update(engine, network, numbers, field)
        is_observed = (
            network.screened.sources.field[network.taper.type_of[kinds[allowed]]] == schema.numbers[field.name]
        ).any()
        is_everywhere = len(allowed) > 0 and not engine.config.localization.horizontal
        reached.append(is_observed or is_everywhere or _is_within_reach(engine, network, allowed, field))
    return {field.name for field, count in zip(fields, engine.world.sum(reached), strict=True) if not count}


def warn_of_unreached(schema: Schema, names: set[str]) -> None:
    """Warn of these variables, unless no variable at all was reached."""
    unreached = [field.name for field in schema.fields if field.stored and field.name in names]
    if unreached and names < set(schema.names):
        warn(
            f"no observation reaches {listing(unreached)}, which the analysis therefore leaves alone; "
            "check the coordinates, the cutoffs and localization.updates, or take it out of ensemble.variables"
        )
