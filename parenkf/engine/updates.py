"""Each method as one rank-local operation on a few tiles of the state."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from parenkf.engine.sweep import Sweep
from parenkf.kernels.adaptive import Learning
from parenkf.kernels.blocked import update_tiles
from parenkf.kernels.letkf import inverse_root_rules, letkf_tiles
from parenkf.kernels.local import update_locally
from parenkf.kernels.places import Places, Tiles
from parenkf.kernels.transform import apply_transform
from parenkf.methods.registry import SQUARE_ROOT
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Array

# (values, their places, their tiles, changed, learning) -> the (observation, element) pairs computed
Apply = Callable[[Array, Places, Tiles, Array, Learning | None], int]


class Update(NamedTuple):
    apply: Apply
    evidence: Array | None = None  # for adaptive inflation


def _serial(sweep: Sweep, adaptive: bool) -> Update:
    network, rows = sweep.priors.network, sweep.serial_rows()

    def apply(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        return update_tiles(values, places, tiles, rows, network.sites, network.taper, changed, learning)

    if not adaptive:
        return Update(apply)
    kept = np.repeat(network.kept, network.width)
    before = np.column_stack([sweep.innovation[kept], sweep.spread[kept]]) ** 2 / sweep.variance[kept, None]
    return Update(
        apply, np.column_stack([before, np.maximum(np.einsum("ij,ij->i", rows.y, rows.y, dtype=float), 1e-30)])
    )


def transforming(transform: Transform, dtype: np.dtype, observations: int = 0) -> Update:
    left, right = transform.cheapest(dtype)

    def apply(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        changed[:] = True
        apply_transform(values, left, right, changed)
        return observations * values.shape[1]

    return Update(apply)


def _local(sweep: Sweep) -> Update:
    network, seen = sweep.priors.network, sweep.kept_scaled()
    near = sweep.active[network.kept], network.kept_places, network.sites, network.taper

    def apply(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        if sweep.told.scheme.compiled:
            return letkf_tiles(
                values, places, tiles, seen.deviations, seen.innovation, *near, changed, inverse_root_rules()
            )
        return update_locally(values, places, tiles, seen, *near, changed, sweep.told.scheme.bound(sweep.told))

    return Update(apply)


def _plain(sweep: Sweep) -> Update:
    network, dtype, count = sweep.priors.network, sweep.priors.rows.store.dtype, int(sweep.active.sum())
    if sweep.told.scheme.serial:
        return _serial(sweep, False) if network.row_by_row else transforming(sweep.serial_transform(), dtype, count)
    return (
        _local(sweep)
        if network.localized
        else transforming(sweep.told.scheme.bound(sweep.told)(sweep.all_scaled()), dtype, count)
    )


def _learning_beside(sweep: Sweep) -> Update:
    """Adaptive inflation is defined for the serial square-root filter, so that runs on a copy to teach it."""
    priors = copy.copy(sweep.priors)
    priors.rows = priors.probes = copy.copy(sweep.priors.rows)
    if sweep.priors.probes is not sweep.priors.rows:
        priors.probes = copy.copy(sweep.priors.probes)
    for rows in {priors.rows, priors.probes}:
        rows.store = rows.store.copy()
    told = msgspec.structs.replace(sweep.told, method=SQUARE_ROOT, error_covariance="exact")
    teacher, update = _serial(dataclasses.replace(sweep, priors=priors, told=told), True), _plain(sweep)

    def apply(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        if learning is not None:
            teacher.apply(values.copy(), places, tiles, changed.copy(), learning)
        return update.apply(values, places, tiles, changed, None)

    return Update(apply, teacher.evidence)


def prepare_update(sweep: Sweep, adaptive: bool) -> Update:
    """Collective. All that is left afterwards is rank-local."""
    if sweep.batches and not (sweep.told.correlated == "batch" and sweep.told.scheme.serial):
        sweep = sweep.whitened()
    if not adaptive:
        return _plain(sweep)
    return _serial(sweep, True) if sweep.told.method == SQUARE_ROOT else _learning_beside(sweep)
