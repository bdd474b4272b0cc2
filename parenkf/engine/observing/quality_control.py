"""The final status of each observation, which depends on the ensemble."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Observations
from parenkf.engine.observing.network import Network
from parenkf.kernels.arrays.fates import Fates, settle_fates
from parenkf.methods.k_factor import moderated_error
from parenkf.numerics.arrays import Floats, Indices, Integers
from parenkf.observations.neighbours import differs_from_neighbours
from parenkf.observations.operators import OFF_THE_TERRAIN
from parenkf.observations.screening import is_candidate
from parenkf.observations.table import ASSIMILATED, EVALUATED, Status
from parenkf.parallel.sharing import assemble, collect

_STATUSES = ASSIMILATED, EVALUATED, Status.OUTSIDE, Status.MASKED, Status.OUTLIER, Status.TERRAIN
_FATES = Fates._make([*(int(status) for status in _STATUSES), OFF_THE_TERRAIN])


class CheckedObservations(NamedTuple):
    """The observations' statuses, and the moments of their inflated priors, which are NaN where there is no prior."""

    status: Integers
    value: Floats
    error_sd: Floats
    mean: Floats
    spread: Floats


def by_table_row(network: Network, moments: Floats) -> Floats:
    """Collective: join each rank's `moments` (2, its observations) into (2, rows of the table). Other rows are NaN."""

    def fill(whole: Floats) -> None:
        whole[:, network.own_table_rows] = moments

    return assemble(network.world, (2, len(network.screened.status)), float, fill, np.nan)


def _test_against_neighbours(network: Network, own: CheckedObservations, reach: Floats, sigma: float) -> None:
    """Collective: mark those of this rank's observations that fail. A withheld one neither fails nor is a neighbour."""
    table, status, _ = network.screened
    rows = network.own_table_rows
    takes_part = (status[rows] == ASSIMILATED) | (status[rows] == EVALUATED)
    innovation = collect(network.world, len(table), rows, np.where(takes_part, own.value - own.mean, np.nan), np.nan)
    fails = differs_from_neighbours(network.world, table, innovation, network.domain.schema, reach, sigma)
    own.status[fails[rows] & (own.status != Status.OUTLIER)] = Status.BUDDY_CHECK


def check_innovations(
    network: Network, mean: Floats, spread: Floats, settings: Observations, reach: Floats, value: Floats | None
) -> tuple[CheckedObservations, CheckedObservations]:
    """Collective. The arrays are for this rank's observations, and `value` replaces the table's.

    `reach` is each type's cutoff, within which its neighbours lie.
    Returns all observations by row of the table, which a node holds once; and this rank's, with their stated errors.
    """
    world = network.world
    table, screened_status, _ = network.screened
    rows = network.own_table_rows
    every_value = table.value if value is None else collect(world, len(table), rows, value, np.nan)
    moments = np.array((mean, spread))
    own = CheckedObservations(screened_status[rows], every_value[rows], table.error_sd[rows], *moments)
    settle_fates(*own, settings.outlier_sigma or math.inf, _FATES)
    if settings.buddy_sigma:
        _test_against_neighbours(network, own, reach, settings.buddy_sigma)

    def fill(whole: Indices) -> None:
        if len(network) < len(whole):
            part = world.part_of(len(whole))
            np.copyto(whole[part], screened_status[part], where=~is_candidate(screened_status[part]))
        whole[rows] = own.status

    status = assemble(world, screened_status.shape, np.int8, fill)
    error_sd = table.error_sd
    if settings.k_factor:
        innovation, known_spread = np.nan_to_num((own.value - own.mean, own.spread))
        moderated = moderated_error(innovation, known_spread, own.error_sd, settings.k_factor)
        error_sd = collect(world, len(table), rows, moderated, np.nan)
    return CheckedObservations(status, every_value, error_sd, *by_table_row(network, moments)), own
