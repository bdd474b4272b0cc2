"""Each method as one rank-local operation on a few tiles of the state."""

import copy
import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from parenkf.config.schema import Config
from parenkf.engine.blocks import Blocks
from parenkf.engine.network import Network
from parenkf.engine.sweep import Sweep
from parenkf.kernels.adaptive import Learning
from parenkf.kernels.blocked import update_tiles
from parenkf.kernels.column_maps import update_columns
from parenkf.kernels.information import Observed
from parenkf.kernels.letkf import Form, inverse_root_rules, update_spots
from parenkf.kernels.local import update_locally
from parenkf.kernels.places import Places, Tiles
from parenkf.kernels.transform import apply_transform
from parenkf.methods.registry import SQUARE_ROOT
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Array
from parenkf.observations.table import Status

# (values, their places, their tiles, changed, learning) -> the (observation, element) pairs computed
Apply = Callable[[Array, Places, Tiles, Array, Learning | None], int]


class Update(NamedTuple):
    apply: Apply
    evidence: Array | None = None  # for adaptive inflation
    exact: "Update | None" = None  # if this one only approximates it, and only on the state


def blocks_for_root(network: Network) -> Blocks:
    """Collective: where one transform serves every element, rank 0 alone needs the rows."""
    return Blocks(network, np.arange(len(network) * network.world.is_root, dtype=np.int32))


def blocks_for(network: Network, config: Config) -> Blocks | None:
    """Collective: how the rows travel. A local filter needs no sweep, only its neighbours' rows."""
    if not network.row_by_row:
        return blocks_for_root(network)
    return Blocks(network, network.kept) if config.filter.scheme.serial or config.inflation.adaptive else None


def _serial(sweep: Sweep, adaptive: bool) -> Update:
    network, rows = sweep.priors.network, sweep.serial_rows()
    sites = network.sites_of(rows.places)

    def apply(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        if network.domain.mapped or network.strided:
            return update_columns(values, places, tiles, rows, sites, network.taper, changed)
        return update_tiles(values, places, tiles, rows, sites, network.taper, changed, learning)

    if not adaptive:
        return Update(apply)
    kept = np.repeat(network.kept, network.width)
    before = np.column_stack([sweep.innovation(kept), sweep.checked.spread[network.rows[kept]]])
    squares = np.maximum(np.einsum("ij,ij->i", rows.y, rows.y, dtype=float), 1e-30)
    return Update(apply, np.column_stack([(before / sweep.error_sd(kept)[:, None]) ** 2, squares]))


def transforming(transform: Transform, dtype: np.dtype, observations: int = 0) -> Update:
    left, right = transform.cheapest(dtype)

    def apply(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        changed[:] = True
        apply_transform(values, left, right, changed)
        return observations * values.shape[1]

    return Update(apply)


def _local(sweep: Sweep) -> Update:
    network, seen = sweep.priors.network, sweep.kept_scaled()
    sources = network.kept_places()
    active, sites, settings = sweep.is_active(network.kept), network.sites_of(sources), sweep.settings

    def by_equations(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        equations = settings.scheme.bound(settings)
        return update_locally(values, places, tiles, seen, active, sources, sites, network.taper, changed, equations)

    if settings.scheme.form is None or settings.error_covariance != "exact":
        return Update(by_equations)
    observed = Observed(seen.deviations, seen.innovation, seen.perturbations, active, sources)
    form = Form(*settings.scheme.form, weight=settings.alpha, rules=inverse_root_rules())

    def apply(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        return update_spots(values, places, tiles, observed, sites, network.taper, form, changed)

    return Update(apply)


def _plain(sweep: Sweep) -> Update:
    network, dtype = sweep.priors.network, sweep.priors.rows.store.dtype
    serial = sweep.settings.scheme.serial
    if serial and network.row_by_row:
        return _serial(sweep, False)
    if network.localized:
        return _local(sweep)
    count = np.count_nonzero(sweep.checked.status == np.int8(Status.ASSIMILATED))
    if network.row_by_row:  # its blocks are those of adaptive inflation's own sweep
        sweep = dataclasses.replace(sweep, blocks=blocks_for_root(network))
    return transforming(sweep.serial_transform() if serial else sweep.batch_transform(), dtype, int(count))


def _learning_beside(sweep: Sweep) -> Update:
    """Adaptive inflation is defined for the serial square-root filter, so that runs on a copy to teach it."""
    priors = copy.copy(sweep.priors)
    priors.rows = priors.probes = copy.copy(sweep.priors.rows)
    if sweep.priors.probes is not sweep.priors.rows:
        priors.probes = copy.copy(sweep.priors.probes)
    for rows in {priors.rows, priors.probes}:
        rows.store = rows.store.copy()
    settings = msgspec.structs.replace(sweep.settings, method=SQUARE_ROOT, error_covariance="exact")
    teacher, update = _serial(dataclasses.replace(sweep, priors=priors, settings=settings), True), _plain(sweep)

    def apply(values: Array, places: Places, tiles: Tiles, changed: Array, learning: Learning | None) -> int:
        if learning is not None:
            teacher.apply(values.copy(), places, tiles, changed.copy(), learning)
        return update.apply(values, places, tiles, changed, None)

    return Update(apply, teacher.evidence)


def prepare_update(sweep: Sweep, adaptive: bool) -> Update:
    """Collective. All that is left afterwards is rank-local."""
    if sweep.batches and not (sweep.settings.correlated == "batch" and sweep.settings.scheme.serial):
        sweep = sweep.whitened()
    if not adaptive:
        return _plain(sweep)
    return _serial(sweep, True) if sweep.settings.method == SQUARE_ROOT else _learning_beside(sweep)
