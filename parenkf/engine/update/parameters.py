"""Parameters of the whole model, under a serial filter with localization.

Every observation updates such a parameter, but the cutoff keeps what it has learnt from the priors of the others, so
each would teach it the same thing again. It takes all observations at once instead, as in a local filter.
"""

from collections.abc import Mapping

import numpy as np

from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.arrays.transform import apply_transform
from parenkf.methods.batch import unstack
from parenkf.methods.etkf import etkf
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.parallel.sums import ExactSums
from parenkf.state.fields import Schema

_DIGITS = 2.0**60  # sums of integers are the same in any order


def parameters_of(schema: Schema) -> list[int]:
    """The numbers of the analysed variables that lie nowhere."""
    return [number for number, field in enumerate(schema.fields) if field.grid.space is None]


def _transform(sweep: Sweep, may_update: Mask) -> Transform:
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
            by_types[allowed.tobytes()] = _transform(sweep, allowed[types])
        found[number] = by_types[allowed.tobytes()]
    return found


def parameters_after(transforms: Mapping[int, Transform], values: Floats, kind: Indices) -> tuple[Indices, Floats]:
    """Which of `values` (members, elements) are parameters, and their posterior."""
    own = np.flatnonzero(np.isin(kind, list(transforms)))
    posterior = np.ascontiguousarray(values[:, own])
    for number in np.unique(kind[own]).tolist():
        apply_transform(posterior, *transforms[number].cheapest(values.dtype), kind[own] == number)
    return own, posterior
