"""Each method as one rank-local operation on a few tiles of the state."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import msgspec
import numpy as np

from parenkf.config.tables import Config
from parenkf.engine.observing.network import Network
from parenkf.engine.update.blocks import Blocks
from parenkf.engine.update.hybrid import Hybrid
from parenkf.engine.update.probits import Probits
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.arrays.transform import apply_transform
from parenkf.kernels.local.from_equations import update_locally
from parenkf.kernels.local.information import Observed
from parenkf.kernels.local.letkf import Form, inverse_root_rules, update_locations
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.kernels.serial.column_maps import update_columns
from parenkf.kernels.serial.state_update import update_tiles
from parenkf.methods.registry import SQUARE_ROOT
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Array, Floats, Mask
from parenkf.observations.table import Status

# (values, their places, their tiles, changed, learning) -> the (observation, element) pairs computed
Apply = Callable[[Array, Places, Tiles, Array, Learning | None], int]


class Update(NamedTuple):
    """What the sweep leaves to be done to any tiles of this rank."""

    apply: Apply
    evidence: Floats | None = None  # for adaptive inflation
    for_inflation: Apply | None = None  # what that learns from, on a copy of the members, if not from `apply`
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
    network = sweep.priors.network
    rows = sweep.serial_rows()
    sites = network.sites_of(rows.places)

    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        if network.domain.mapped or network.strided:
            return update_columns(values, places, tiles, rows, sites, network.taper, changed)
        return update_tiles(values, places, tiles, rows, sites, network.taper, changed, learning)

    if not adaptive:
        return Update(apply)
    kept = np.repeat(network.kept, network.width)
    before = np.column_stack([sweep.innovation(kept), sweep.checked.spread[network.table_row[kept]]])
    squares = np.maximum(np.einsum("ij,ij->i", rows.y, rows.y, dtype=float), 1e-30)
    return Update(apply, np.column_stack([(before / sweep.error_sd(kept)[:, None]) ** 2, squares]))


def transforming(transform: Transform, dtype: np.dtype, observations: int = 0) -> Update:
    left, right = transform.cheapest(dtype)

    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        changed[:] = True
        apply_transform(values, left, right, changed)
        return observations * values.shape[1]

    return Update(apply)


def local_update(sweep: Sweep, most: int | None, measures: bool = False) -> Update:
    """Collective. Each place takes at `most` so many observations. `measures` is as in `letkf.Form`."""
    network = sweep.priors.network
    observations = sweep.kept_scaled()
    sources = network.kept_places()
    most = most or len(network)
    active = sweep.is_active(network.kept)
    sites = network.sites_of(sources)
    settings = sweep.settings

    def by_equations(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        equations = settings.scheme.bound(settings)
        return update_locally(
            values, places, tiles, observations, active, sources, sites, network.taper, changed, equations, most
        )

    if settings.scheme.form is None or settings.error_covariance != "exact":
        return Update(by_equations)
    observed = Observed(
        observations.deviations, observations.innovation, observations.perturbations, active, sources, most
    )
    form = Form(*settings.scheme.form, weight=settings.alpha, rules=inverse_root_rules(), measures=measures)

    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        return update_locations(values, places, tiles, observed, sites, network.taper, form, changed)

    return Update(apply)


def plain_update(sweep: Sweep, most: int | None) -> Update:
    """Collective: that of the sweep's method, with nothing around it."""
    network = sweep.priors.network
    dtype = sweep.priors.rows.store.dtype
    serial = sweep.settings.scheme.serial
    if serial and network.row_by_row:
        return _serial(sweep, False)
    if network.localized:
        return local_update(sweep, most)
    count = np.count_nonzero(sweep.checked.status == np.int8(Status.ASSIMILATED))
    if network.row_by_row:  # its blocks are those of adaptive inflation's own sweep
        sweep = dataclasses.replace(sweep, blocks=blocks_for_root(network))
    return transforming(sweep.serial_transform() if serial else sweep.batch_transform(), dtype, int(count))


def independent(sweep: Sweep) -> Sweep:
    """Collective: with correlated errors transformed away, unless the method takes them in batches."""
    takes_batches = sweep.settings.correlated == "batch" and sweep.settings.scheme.serial
    return sweep.whitened() if sweep.batches and not takes_batches else sweep


def by_method(sweep: Sweep, name: str) -> Sweep:
    """A sweep of another method, on a copy of the rows."""
    settings = msgspec.structs.replace(sweep.settings, method=name, error_covariance="exact", alpha=1.0)
    return dataclasses.replace(sweep, priors=sweep.priors.copy(), settings=settings, correction=sweep.correction[:0])


def with_static(sweep: Sweep, hybrid: Hybrid | None) -> Sweep:
    """The sweep of a hybrid's larger ensemble, if there is one."""
    if hybrid is None:
        return sweep
    return dataclasses.replace(sweep, priors=hybrid.joined_priors(sweep.priors), perturbed_members=hybrid.members)


def _around_probits(update: Update, bounds: Floats) -> Update:
    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        probits = Probits(values.T, bounds[:, places.kind])
        by_member = np.ascontiguousarray(probits.values.T)
        pairs = update.apply(by_member, places, tiles, changed, None)
        probits.values[:] = by_member.T
        np.copyto(values, probits.undo(changed).T, where=changed, casting="same_kind")
        return pairs

    return Update(apply, exact=update.exact and _around_probits(update.exact, bounds))


def _bounds_by_variable(sweep: Sweep, config: Config) -> Floats:
    """(2, variables): none for auxiliary ones, nor for what is no single variable."""
    schema = sweep.priors.network.domain.schema
    return np.hstack([schema.bounds(config.bounds), np.tile([[-np.inf], [np.inf]], len(schema.auxiliary) + 1)])


def prepare_update(
    sweep: Sweep, config: Config, hybrid: Hybrid | None, approximate: Callable[[Update], Update] | None
) -> Update:
    """Collective. All that is left afterwards is rank-local."""
    for_inflation = None
    if config.inflation.adaptive:
        # It is defined for the plain serial square-root filter. With any other, it learns from that on a copy.
        if sweep.settings.method == SQUARE_ROOT and not hybrid and not len(sweep.correction):
            return _serial(independent(sweep), True)
        for_inflation = _serial(independent(by_method(sweep, SQUARE_ROOT)), True)
    sweep = independent(with_static(sweep, hybrid))
    bounds = _bounds_by_variable(sweep, config) if sweep.settings.scheme.probits else None
    update = plain_update(sweep if bounds is None else sweep.on_probits(bounds), config.localization.max_observations)
    update = approximate(update) if approximate else update
    update = update if bounds is None else _around_probits(update, bounds)
    return (
        update._replace(evidence=for_inflation.evidence, for_inflation=for_inflation.apply) if for_inflation else update
    )
