"""The update of the state, put together from a sweep and its scheme.

The kind of localization chooses the filter. Probits, and the update of parameters, are wrapped around any filter.
"""

from collections.abc import Callable

import numpy as np

from parenkf.engine.update import by_correlation, parameters
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.filters import Apply, Update, augmented, by_method, independent, plain_update, serial_update
from parenkf.engine.update.model_space import ModelSpace
from parenkf.engine.update.node_maps import MemberMaps
from parenkf.engine.update.parameters import OfParameters, parameters_of
from parenkf.engine.update.probits import Probits
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.methods.registry import LOCAL_SQUARE_ROOT, SQUARE_ROOT
from parenkf.numerics.arrays import Floats, Mask
from parenkf.scheme.scheme import Scheme, Weights


def _around_probits(inner: Apply, bounds: Floats) -> Apply:
    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        probits = Probits(values.T, bounds[:, places.kind])
        by_member = np.ascontiguousarray(probits.values.T)
        pairs = inner(by_member, places, tiles, changed, None)
        probits.values[:] = by_member.T
        np.copyto(values, probits.undo(changed).T, where=changed, casting="same_kind")
        return pairs

    return apply


def _with_parameters(inner: Apply, of_parameters: OfParameters | None, kinds: list[int]) -> Apply:
    if of_parameters is None:
        return inner

    def apply(values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        chosen = np.flatnonzero(np.isin(places.kind, kinds))
        posterior = np.ascontiguousarray(values[:, chosen])
        if len(chosen):
            of_parameters(posterior, places.take(chosen))
        pairs = inner(values, places, tiles, changed, learning)
        values[:, chosen] = posterior
        return pairs

    return apply


def _of_parameters(sweep: Sweep, augmentation: Augmentation | None) -> OfParameters | None:
    """Collective: return the separate update of the parameters, if they need one."""
    scheme = sweep.plan.scheme
    is_cut_off = sweep.solver.method.serial and (scheme.localization.horizontal or scheme.localization.vertical)
    if not (is_cut_off and parameters_of(sweep.network.domain.schema)):
        return None
    all_at_once = independent(augmented(by_method(sweep, LOCAL_SQUARE_ROOT), augmentation))
    if scheme.weights is Weights.BY_CORRELATION:
        return parameters.by_correlation(all_at_once)
    return parameters.by_transforms(parameters.transforms_of_parameters(all_at_once))


def _bounds(sweep: Sweep) -> tuple[Floats, Floats]:
    """Return the bounds (2, variables) of the transformed state, and those of an observation's prior.

    There are none for an auxiliary variable, nor for what is no single variable.
    """
    schema = sweep.network.domain.schema
    scheme = sweep.plan.scheme
    unbounded = np.tile([[-np.inf], [np.inf]], len(schema.auxiliary) + 1)
    return scheme.transforms.of_bounds(np.hstack([schema.bounds(scheme.constraints.bounds.bounds), unbounded]))


def _by_distance(sweep: Sweep, augmentation: Augmentation | None) -> Update:
    return plain_update(sweep.on_probits(_bounds(sweep)[1]) if sweep.solver.method.probits else sweep)


def _by_correlation(sweep: Sweep, augmentation: Augmentation | None) -> Update:
    if sweep.solver.method.probits:
        return Update(by_correlation.update_of_probits(sweep, _bounds(sweep)[1]).apply)
    prepare = by_correlation.serial_update if sweep.solver.method.serial else by_correlation.local_update
    return Update(prepare(sweep).apply)


def _by_modes(sweep: Sweep, augmentation: Augmentation | None) -> Update:
    assert augmentation
    columns = ModelSpace(sweep, augmentation)
    return Update(columns.apply, maps=columns)


_FILTERS: dict[Weights, Callable[[Sweep, Augmentation | None], Update]] = {
    Weights.BY_DISTANCE: _by_distance,
    Weights.BY_CORRELATION: _by_correlation,
    Weights.BY_MODES: _by_modes,
}


def _is_plain_square_root(scheme: Scheme) -> bool:
    """Return whether the filter is that for which adaptive inflation is defined, so that one pass can do both."""
    localization = scheme.localization
    is_exact = scheme.weights is Weights.BY_DISTANCE and localization.stride == 1
    return (
        scheme.solver.name == SQUARE_ROOT
        and is_exact
        and not (scheme.covariances or localization.sampling_error_correction)
    )


def prepare_update(sweep: Sweep, augmentation: Augmentation | None) -> Update:
    """Collective: assimilate in observation space, and return the update of the state."""
    scheme = sweep.plan.scheme
    of_parameters = _of_parameters(sweep, augmentation)
    bounds = _bounds(sweep)[0] if sweep.solver.method.probits else None
    kinds = parameters_of(sweep.network.domain.schema)

    def around(inner: Apply) -> Apply:
        apply = _with_parameters(inner, of_parameters, kinds)
        return apply if bounds is None else _around_probits(apply, bounds)

    if scheme.inflation.adaptive and _is_plain_square_root(scheme):
        update = serial_update(independent(sweep), adaptive=True)
        return update._replace(apply=around(update.apply))
    learning = None
    if scheme.inflation.adaptive:  # it learns from the plain square-root filter, on a copy of the members
        learning = serial_update(independent(by_method(sweep, SQUARE_ROOT)), adaptive=True)
    sweep = independent(augmented(sweep, augmentation))
    update = _FILTERS[scheme.weights](sweep, augmentation)
    maps = update.maps or MemberMaps(update.apply, sweep.priors.members, sweep.priors.rows.store.dtype)
    update = update._replace(apply=around(update.apply), maps=maps, around=around)
    return update._replace(evidence=learning.evidence, for_inflation=learning.apply) if learning else update
