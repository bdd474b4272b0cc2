"""The methods, each as one rank-local operation on a few tiles of the state."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parenkf.engine.observing.plan import Plan
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.blocks import Blocks
from parenkf.engine.update.compiled import local_form
from parenkf.engine.update.node_maps import Maps
from parenkf.engine.update.precise import tiles_near_precise
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.arrays.transform import apply_transform
from parenkf.kernels.local.from_equations import update_locally
from parenkf.kernels.local.information import LocalObservations
from parenkf.kernels.local.letkf import Form, inverse_root_rules, update_locations
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.kernels.serial.column_maps import update_columns
from parenkf.kernels.serial.state_update import update_tiles
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Array, Floats, Mask
from parenkf.observations.table import ASSIMILATED

# (values, their places, their tiles, changed, learning) -> the (observation, element) pairs computed
Apply = Callable[[Array, Places, Tiles, Array, Learning | None], int]


class Update(NamedTuple):
    """The filter's update of any tiles of this rank's values."""

    apply: Apply
    evidence: Floats | None = None  # for adaptive inflation
    for_inflation: Apply | None = None  # what that learns from, on a copy of the members, if not from `apply`
    maps: Maps | None = None  # for a stride
    around: Callable[[Apply], Apply] = lambda apply: apply  # makes the whole update of the part that `maps` stand for


def blocks_for_root(plan: Plan) -> Blocks:
    """Collective: return blocks that all go to rank 0. That is enough where one transform serves every element."""
    return Blocks(plan, np.arange(len(plan.network) * plan.network.world.is_root, dtype=np.int32))


def blocks_for(plan: Plan) -> Blocks | None:
    """Collective: return the blocks in which the rows travel. A local filter has none, since it needs no sweep."""
    if not plan.row_by_row:
        return blocks_for_root(plan)
    return Blocks(plan, plan.kept) if plan.scheme.sweeps else None


def serial_update(sweep: Sweep, adaptive: bool) -> Update:
    """Collective: the update of a serial filter. If `adaptive`, it has what inflation learns from."""
    plan = sweep.plan
    rows = sweep.serial_rows()
    sites = plan.sites_of(rows.places)

    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        if plan.by_column:
            return update_columns(values, places, tiles, rows, sites, plan.taper, changed)
        return update_tiles(values, places, tiles, rows, sites, plan.taper, changed, learning)

    if not adaptive:
        return Update(apply)
    kept = np.repeat(plan.kept, plan.width)
    before = np.column_stack([sweep.innovation(kept), sweep.checked.spread[sweep.network.table_row[kept]]])
    squares = np.maximum(np.einsum("ij,ij->i", rows.y, rows.y, dtype=float), 1e-30)
    return Update(apply, np.column_stack([(before / sweep.error_sd(kept)[:, None]) ** 2, squares]))


def _transforming(transform: Transform, dtype: np.dtype, observations: int) -> Update:
    left, right = transform.cheapest(dtype)

    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        changed[:] = True
        apply_transform(values, left, right, changed)
        return observations * values.shape[1]

    return Update(apply)


def local_update(sweep: Sweep, measures: bool = False) -> Update:
    """Collective: the update of a local filter. `measures` is as in `letkf.Form`."""
    plan = sweep.plan
    observations = sweep.kept_scaled()
    sources = plan.kept_places()
    most = plan.scheme.localization.max_observations or len(plan.network)
    active = sweep.is_active(plan.kept)
    sites = plan.sites_of(sources)
    solver = sweep.solver

    def by_equations(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        method_at = functools.partial(sweep.equations_at, places)
        return update_locally(
            values, places, tiles, observations, active, sources, sites, plan.taper, changed, method_at, most
        )

    compiled = local_form(solver)
    if compiled is None:
        return Update(by_equations)
    observed = LocalObservations(
        observations.deviations, observations.innovation, observations.perturbations, active, sources, most
    )
    rules = inverse_root_rules() if compiled.inverse_root else np.zeros((1, 0, 2))  # which spares importing scipy
    form = Form(*compiled, weight=solver.weight, rules=rules, measures=measures)

    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        return update_locations(values, places, tiles, observed, sites, plan.taper, form, changed)

    is_near_precise = None if measures else tiles_near_precise(plan, sweep.checked)

    def either(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        assert is_near_precise
        pairs = 0
        for k, needs_digits in enumerate(is_near_precise(tiles)):
            tile = Tiles(tiles.start[k : k + 2], tiles.ball[k : k + 1])
            pairs += (by_equations if needs_digits else apply)(values, places, tile, changed, learning)
        return pairs

    return Update(either if is_near_precise else apply)


def plain_update(sweep: Sweep) -> Update:
    """Collective: the method's update, without augmentation, stride or probits."""
    plan = sweep.plan
    dtype = sweep.priors.rows.store.dtype
    serial = sweep.solver.method.serial
    if serial and plan.row_by_row:
        return serial_update(sweep, False)
    if plan.localized:
        return local_update(sweep)
    count = np.count_nonzero(sweep.checked.status == ASSIMILATED)
    if plan.row_by_row:  # its blocks are those of adaptive inflation's own sweep
        sweep = dataclasses.replace(sweep, blocks=blocks_for_root(plan))
    return _transforming(sweep.serial_transform() if serial else sweep.batch_transform(), dtype, int(count))


def independent(sweep: Sweep) -> Sweep:
    """Collective: return the sweep with its correlated errors transformed away, unless the method takes them in
    batches.
    """
    return sweep.whitened() if sweep.batches and not sweep.solver.takes_batches else sweep


def by_method(sweep: Sweep, name: str) -> Sweep:
    """A sweep of another method, on a copy of the rows."""
    solver = sweep.solver.with_method(name)
    plan = sweep.plan if solver.method.serial else sweep.plan.with_one_row_each()
    return dataclasses.replace(sweep, priors=sweep.priors.copy(plan), solver=solver, correction=sweep.correction[:0])


def augmented(sweep: Sweep, augmentation: Augmentation | None) -> Sweep:
    """The sweep of the larger ensemble, if there is one."""
    if augmentation is None:
        return sweep
    larger = augmentation.expand_rows(sweep.priors)
    return dataclasses.replace(sweep, priors=larger, perturbed_members=sweep.priors.members)
