"""Localization by correlation: each element takes only the observations that it is correlated with in the prior.

For a serial filter that is a taper of 0 or 1, on the state and on the later observations alike. A local filter solves
for each element with its own observations. Distance is no guide to who needs a row, so every node has them all.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parenkf.engine.update.compiled import local_form
from parenkf.engine.update.correlated_pairs import Pairs, Selection, deviations_of
from parenkf.engine.update.probits import Probits
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.kernels.serial.listed_steps import apply_listed
from parenkf.methods.batch import LocalForm, Scaled
from parenkf.methods.rank_histogram import RankHistogram
from parenkf.methods.steps import Step
from parenkf.numerics.arrays import Floats, Indices, Mask, groups_of, offsets
from parenkf.parallel.sharing import collect, made_once

_BLOCK = 128  # observations, whose correlations with the earlier ones are found at once
_VALUES_AT_ONCE = 1 << 17
_TOO_PRECISE = 1e6  # a prior's variance over the error's, beyond which S Sᵀ would lose too many digits


class ByCorrelation:
    """An update that is localized by correlation.

    `change(x, pairs, places)` updates the deviations x (elements, members), which then carry the mean's shift.
    """

    def __init__(self, selection: Selection, change: Callable[[Floats, Pairs, Places], None]) -> None:
        self._selection = selection
        self._change = change

    def apply(self, values: Floats, places: Places, tiles: Tiles, changed: Mask, learning: Learning | None) -> int:
        """Update `values` (members, elements) in place, and set `changed`.

        Return the number of pairs that were computed.
        """
        x = deviations_of(values.T)
        mean = values[0] - x[:, 0]
        count = 0
        for pairs in self._selection.batches(x, places, tiles):
            self._change(x, pairs, places)
            changed[pairs.element] = True
            count += len(pairs.element)
        np.add(x.T, mean, out=values, where=changed, casting="same_kind")
        return count


class _Stencils(NamedTuple):
    """The rows that the sweep keeps up to date: each observation's prior, or the points that it is recomputed from."""

    points: Floats  # (points, members)
    places: Places
    start: Indices  # by observation
    prior_of: Callable[[int, Floats], Floats]  # an observation's, from its points


def _own_priors(sweep: Sweep, numbers: Indices, priors: Floats) -> _Stencils:
    places = sweep.plan.observations.places_of(numbers)
    return _Stencils(priors, places, np.arange(len(numbers) + 1), lambda k, points: points[0])


def _interpolated_priors(sweep: Sweep, numbers: Indices) -> _Stencils:
    """Collective. The priors come in units of their errors."""
    network = sweep.network
    stencils = network.stencils
    assert stencils
    owners = sweep.plan.stencil_points
    every = collect(
        network.world, len(owners.owner), owners.mine, sweep.priors.stencil_points.by_member().T.astype(float)
    )
    used = network.stencil_points_of(numbers)
    start = offsets(np.diff(stencils.start)[numbers])
    error_sd = sweep.error_sd(numbers)

    def prior_of(k: int, points: Floats) -> Floats:
        stencil = used[start[k] : start[k + 1]]
        return stencils.weight[stencil] @ sweep.priors.in_own_units(stencil, points) / error_sd[k]  # type: ignore[no-any-return]

    return _Stencils(every[used] if network.world.is_root else every[:0], owners.places_of(used), start, prior_of)


def _sweep(selection: Selection, stencils: _Stencils, step_of: Callable[[int, Floats], Step], rows: int) -> Floats:
    """Give each prior the steps of the earlier observations, and then find its step. Return all steps' y and w."""
    points = np.array(stencils.points, order="C")
    deviations = deviations_of(points)
    start = stencils.start
    count = len(start) - 1
    served = np.repeat(np.arange(count), np.diff(start))  # by point: its observation
    y, w = steps = np.zeros((2, count, rows, points.shape[1]))
    for first in range(0, count, _BLOCK):
        block = range(first, min(first + _BLOCK, count))
        pairs = selection.pairs(deviations, stencils.places, range(start[first], start[block.stop]), slice(block.stop))
        earlier = pairs.observation < served[pairs.element]
        element, observation, weight = pairs.element[earlier], pairs.observation[earlier], pairs.weight[earlier]
        ends = np.searchsorted(element, start[first : block.stop + 1]).tolist()
        for k, low, high in zip(block, ends, ends[1:], strict=False):
            apply_listed(points, element[low:high], observation[low:high], weight[low:high], y, w)
            y[k], w[k] = step_of(k, stencils.prior_of(k, points[start[k] : start[k + 1]]))
    return steps


def _serial(sweep: Sweep, numbers: Indices, priors: Floats, step_of: Callable[[int, Floats], Step]) -> ByCorrelation:
    selection = Selection(sweep.plan, numbers, priors, sweep.members)
    stencils = _interpolated_priors(sweep, numbers) if sweep.network.stencils else _own_priors(sweep, numbers, priors)
    y, w = made_once(sweep.network.world, lambda: _sweep(selection, stencils, step_of, sweep.plan.width))
    return ByCorrelation(selection, lambda x, pairs, places: apply_listed(x, *pairs, y, w))


def serial_update(sweep: Sweep) -> ByCorrelation:
    """Collective. The sweep's observations must be independent."""
    numbers, scaled = sweep.all_scaled()
    places = sweep.plan.observations.everywhere.take(numbers)

    def step_of(k: int, prior: Floats) -> Step:
        value = scaled.innovation[k] + (scaled.perturbations[k] if sweep.solver.method.perturbed else 0)
        return sweep.equations_at(places, k, numbers[k])(prior, value, 1.0)  # type: ignore[no-any-return]

    return _serial(sweep, numbers, scaled.deviations, step_of)


def update_of_probits(sweep: Sweep, bounds: Floats) -> ByCorrelation:
    """Collective: return the serial update for the filter that works on probits.

    `bounds` is as for `Sweep.on_probits`.
    """
    owners = sweep.plan.observations
    members = sweep.priors.members_as_read
    assert members is not None
    own = Probits(members, bounds[:, owners.places_of(owners.mine).kind], interpolated=True)
    numbers, probits = sweep.every_row(own.values)
    first = sweep.every_row(own.sorted)[1]
    limits = bounds.T[owners.places_of(numbers).kind]
    value = sweep.checked.value[sweep.network.table_row[numbers]]
    variance = sweep.error_sd(numbers) ** 2
    equations = sweep.solver.equations

    def step_of(k: int, prior: Floats) -> Step:
        return equations(prior, value[k], variance[k], RankHistogram(first[k], *limits[k]))  # type: ignore[no-any-return]

    return _serial(sweep, numbers, probits, step_of)


def _solve_alike(x: Floats, scaled: Scaled, observation: Indices, weight: Floats, form: LocalForm) -> Floats:
    """The increments of elements that have as many observations each, from the small matrices S Sᵀ."""
    root = np.sqrt(weight / (x.shape[1] - 1))
    s = scaled.deviations[observation]
    gram = (s @ s.mT) * root[:, :, None] * root[:, None, :]
    seen = (s @ x[:, :, None]) * root[:, :, None]
    if form.inverse_root:
        variance, patterns = np.linalg.eigh(gram)
        growth = 1 + variance[:, :, None]
        seen = patterns.mT @ seen
        gain = patterns @ (seen / growth)
        shrinking = form.inverse * gain + form.inverse_root * patterns @ (seen / (growth + np.sqrt(growth)))
    else:
        gain = np.linalg.solve(gram + np.eye(gram.shape[1]), seen)
        shrinking = form.inverse * gain
    gain, shrinking = (part.mT * root[:, None, :] for part in (gain, shrinking))
    increment = gain @ scaled.innovation[observation][:, :, None] - shrinking @ s
    if scaled.perturbations.shape[1]:
        increment += gain @ scaled.perturbations[observation]
    return increment[:, 0]  # type: ignore[no-any-return]


def local_update(sweep: Sweep) -> ByCorrelation:
    """Collective. The sweep's observations must be independent."""
    solver = sweep.solver
    numbers, scaled = sweep.all_scaled()
    form = local_form(solver) if solver.weight == 1 else None
    members = sweep.priors.members
    is_too_precise = scaled.deviations.var(1) > _TOO_PRECISE

    def change(x: Floats, pairs: Pairs, places: Places) -> None:
        starts = np.flatnonzero(np.diff(pairs.element, prepend=-1))
        counts = np.diff(starts, append=len(pairs.element))
        needs_equations = (counts > members) | np.logical_or.reduceat(is_too_precise[pairs.observation], starts)
        needs_equations |= form is None
        for start, count in zip(starts[needs_equations], counts[needs_equations], strict=True):
            run = slice(start, start + count)
            equations = sweep.equations_at(places, pairs.element[start])
            left, right = equations(scaled.tapered(pairs.observation[run], pairs.weight[run]))
            deviations = x[pairs.element[start]]
            deviations += right.T @ (left @ deviations if len(left) else deviations)
        starts, counts = starts[~needs_equations], counts[~needs_equations]
        for group in groups_of(counts):
            assert form
            count = counts[group[0]]
            for some in np.array_split(starts[group], math.ceil(len(group) * count * members / _VALUES_AT_ONCE)):
                element, listed = pairs.element[some], some[:, None] + np.arange(count)
                x[element] += _solve_alike(x[element], scaled, pairs.observation[listed], pairs.weight[listed], form)

    return ByCorrelation(Selection(sweep.plan, numbers, scaled.deviations, sweep.members), change)


def signal_by_correlation(sweep: Sweep) -> Callable[[Floats, Places, Tiles], Floats]:
    """Collective: return a function that measures the local analysis of each element, given its prior members.

    That gives (2, elements): the degrees of freedom for signal, and the number of observations.
    """
    numbers, scaled = sweep.all_scaled()
    selection = Selection(sweep.plan, numbers, scaled.deviations, sweep.members)

    def measure(values: Floats, places: Places, tiles: Tiles) -> Floats:
        found = np.zeros((2, values.shape[1]))
        for pairs in selection.batches(deviations_of(values.T), places, tiles):
            for of_element in groups_of(pairs.element):
                rows = scaled.tapered(pairs.observation[of_element], pairs.weight[of_element]).deviations
                variance = np.linalg.svd(rows, compute_uv=False) ** 2 / (len(values) - 1)
                found[:, pairs.element[of_element[0]]] = (variance / (1 + variance)).sum(), len(of_element)
        return found

    return measure
