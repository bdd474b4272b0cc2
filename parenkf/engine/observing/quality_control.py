"""Each observation's fate, once the ensemble has been seen."""

from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Observations
from parenkf.engine.observing.network import Network
from parenkf.methods.k_factor import moderated_error
from parenkf.numerics.arrays import Floats, Indices, Integers, Mask
from parenkf.numerics.randomness import digest_of
from parenkf.observations.operators import OFF_THE_TERRAIN
from parenkf.observations.screening import is_candidate
from parenkf.observations.table import Status
from parenkf.parallel.sharing import assemble, collect


class CheckedObservations(NamedTuple):
    """By row of the table; a node holds them once. The moments are those of the inflated prior, or NaN."""

    status: Integers
    value: Floats
    error_sd: Floats
    mean: Floats
    spread: Floats


def by_table_row(network: Network, mean: Floats, spread: Floats) -> Floats:
    """Collective: (2, rows of the table) from each rank's own observations; NaN without a finite mean."""

    def fill(whole: Floats) -> None:
        whole[:, network.own_table_rows] = np.where(np.isfinite(mean), (mean, spread), np.nan)

    return assemble(network.world, (2, len(network.screened.status)), float, fill, np.nan)


def digest_of_problem(network: Network, checked: CheckedObservations, chosen: Mask) -> int:
    """Collective: a number that stands for the innovations and spreads of the `chosen` of each rank's observations."""
    rows = network.own_table_rows[chosen]
    sizes = np.abs([checked.value[rows] - checked.mean[rows], checked.spread[rows]])
    return int(network.world.sum(digest_of(1 + sizes / network.screened.table.error_sd[rows])))


def check_innovations(
    network: Network, mean: Floats, spread: Floats, settings: Observations, value: Floats | None = None
) -> CheckedObservations:
    """Collective. The arrays are for this rank's observations; `value` replaces the table's."""
    world = network.world
    screened = network.screened
    rows = network.own_table_rows
    table = screened.table
    status = screened.status[rows]
    every_value = table.value if value is None else collect(world, len(table), rows, value, np.nan)
    value = table.value[rows] if value is None else value
    with np.errstate(invalid="ignore"):
        innovation = value - mean
    has_value = np.isfinite(innovation)
    if not has_value.all():
        status[~has_value] = np.where(np.isinf(mean) | np.isinf(value), Status.OUTSIDE, Status.MASKED)[~has_value]
        status[mean == OFF_THE_TERRAIN] = Status.TERRAIN
        mean = np.where(has_value, mean, np.nan)
    if settings.outlier_sigma:
        far = np.abs(innovation) > settings.outlier_sigma * np.hypot(spread, table.error_sd[rows])
        status[is_candidate(status) & far] = Status.OUTLIER

    def fill(whole: Indices) -> None:
        part = world.part_of(len(whole))
        np.copyto(whole[part], screened.status[part], where=~is_candidate(screened.status[part]))
        whole[rows] = status

    every_status = assemble(world, screened.status.shape, np.int8, fill)
    error_sd = table.error_sd
    if settings.k_factor:
        moderated = moderated_error(
            np.where(has_value, innovation, 0), np.where(has_value, spread, 0), error_sd[rows], settings.k_factor
        )
        error_sd = collect(world, len(table), rows, moderated, np.nan)
    return CheckedObservations(every_status, every_value, error_sd, *by_table_row(network, mean, spread))
