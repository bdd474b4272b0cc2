"""Parameters of the whole model, under a serial filter with localization.

Every observation updates such a parameter, but the cutoff keeps what it has learnt from the priors of the others, so
each would teach it the same thing again. It takes all observations at once instead, as in a local filter.
"""

from collections.abc import Callable, Mapping

import numpy as np

from parenkf.engine.decomposition.partition import TILE_ELEMENTS
from parenkf.engine.update.by_correlation import local_update
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.arrays.transform import apply_transform
from parenkf.kernels.search.places import Places, even_runs, tiles_of
from parenkf.methods.batch import unstack
from parenkf.methods.etkf import etkf
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Floats, Mask
from parenkf.parallel.sums import ExactSums
from parenkf.state.fields import Schema

_DIGITS = 2.0**60  # sums of integers are the same in any order


OfParameters = Callable[[Floats, Places], None]  # it updates values (members, elements) that are all parameters


def parameters_of(schema: Schema) -> list[int]:
    """The numbers of the analysed variables that lie nowhere."""
    return [number for number, field in enumerate(schema.fields) if field.grid.space is None]


def transform_of_all(sweep: Sweep, may_update: Mask) -> Transform:
    """Collective: the ETKF's, for those of this rank's observations that `may_update`, and for the other ranks'."""
    owners = sweep.plan.observations
    world = owners.world
    weight = may_update * sweep.is_active(owners.mine) / sweep.error_sd(owners.mine)
    rows = sweep.priors.rows
    stack = np.column_stack([rows.store[rows.index], sweep.innovation(owners.mine)]) * weight[:, None]
    squares = ExactSums(world, 1, 1)
    squares.add(np.einsum("ij,ij->i", stack, stack)[None], np.zeros(len(stack), np.int32))
    unit = _DIGITS / (squares.totals().item() or 1)
    products = np.zeros((stack.shape[1],) * 2, np.int64)
    for tile in np.split(stack, owners.tiles.start[1:-1]):
        products += np.rint(unit * (tile.T @ tile)).astype(np.int64)
    variance, patterns = np.linalg.eigh(world.sum(products) / unit)
    few_rows = np.sqrt(np.maximum(variance, 0))[:, None] * patterns.T  # which have the same products as all the rows
    return etkf(unstack(few_rows, sweep.priors.members))


def transforms_of_parameters(sweep: Sweep) -> dict[int, Transform]:
    """Collective, by variable. The sweep's rows must be independent, and not yet updated."""
    owners = sweep.plan.observations
    taper = sweep.plan.taper
    types = taper.type_of[owners.everywhere.kind[owners.mine]]
    by_types: dict[bytes, Transform] = {}
    found = {}
    for number in parameters_of(sweep.network.domain.schema):
        allowed = taper.impact[:, number] > 0
        if allowed.tobytes() not in by_types:
            by_types[allowed.tobytes()] = transform_of_all(sweep, allowed[types])
        found[number] = by_types[allowed.tobytes()]
    return found


def by_transforms(transforms: Mapping[int, Transform]) -> OfParameters:
    """The update that gives each variable its transform."""

    def update(values: Floats, places: Places) -> None:
        for number in np.unique(places.kind).tolist():
            apply_transform(values, *transforms[number].cheapest(values.dtype), places.kind == number)

    return update


def by_correlation(sweep: Sweep) -> OfParameters:
    """Collective: the update that gives each value the ETKF of the observations that it is correlated with."""
    local = local_update(sweep)
    period = sweep.plan.taper.period

    def update(values: Floats, places: Places) -> None:
        count = values.shape[1]
        tiles = tiles_of(places.xyz, places.point, even_runs(count, TILE_ELEMENTS), period)
        local.apply(values, places, tiles, np.zeros(count, bool), None)

    return update
