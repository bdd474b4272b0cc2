"""Observations whose errors are tiny beside the spread. The local kernels square that ratio, and lose digits."""

from collections.abc import Callable

import numpy as np

from parenkf.engine.observing.plan import Plan
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.errors import InputError
from parenkf.kernels.search.places import Tiles
from parenkf.kernels.search.tree import ball_tree, weight_touching
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.observations.table import ASSIMILATED
from parenkf.parallel.sharing import join

_MOST_FOR_KERNELS = 3e4  # spread over error. Round-off is then some 1e-6 of the spread
_MOST = {"float32": 1e6, "float64": 1e12}  # beyond these the rows H·x′ themselves have too few digits


def _ratios(checked: CheckedObservations, rows: Indices) -> Floats:
    return np.where(checked.status[rows] == ASSIMILATED, checked.spread[rows] / checked.error_sd[rows], 0)


def refuse_too_precise(plan: Plan, checked: CheckedObservations) -> None:
    """Collective: refuse observations that are too precise for a filter that takes them all at once."""
    solver = plan.scheme.solver
    network = plan.network
    table = network.screened.table
    rows = network.own_table_rows
    most = _MOST_FOR_KERNELS if plan.scheme.localization.vertical_modes else _MOST[solver.dtype.name]
    kinds = network.world.sum(
        np.bincount(table.kind.code[rows[_ratios(checked, rows) > most]], minlength=len(table.kind.names))
    )
    if kinds.any():
        raise InputError(
            f"the error_sd of {kinds.max():,} observations of {table.kind.names[kinds.argmax()]} is less than "
            f"{1 / most:g} of the ensemble's spread, which filter.method = {solver.name!r} cannot resolve in "
            f"{solver.dtype}; give them larger errors"
        )


def tiles_near_precise(plan: Plan, checked: CheckedObservations) -> Callable[[Tiles], Mask] | None:
    """Collective: a function that says which tiles such an observation may reach; or None if there is none."""
    network = plan.network
    is_precise = _ratios(checked, network.own_table_rows) > _MOST_FOR_KERNELS
    if not network.world.sum(is_precise.any()):
        return None
    places = plan.observations.everywhere.take(join(network.world, plan.observations.mine[is_precise]))
    xyz = places.xyz[places.point]
    reach = np.where(np.isnan(xyz[:, 0]), np.inf, plan.taper.reach[places.kind])
    tree = ball_tree(np.column_stack([np.nan_to_num(xyz), reach]), plan.taper.period)
    return lambda tiles: weight_touching(tree, np.ones(len(reach)), tiles.ball, 1) > 0
