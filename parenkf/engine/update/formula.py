"""A covariance by formula: sd² GC(distance / length) GC(vertical distance / vertical length) for each variable.

It is a few static states, each a horizontal pattern times a vertical mode. They are worked out where they are needed,
and never stored.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from parenkf.engine.decomposition.density import space_of
from parenkf.engine.decomposition.domain import Domain, Span
from parenkf.engine.decomposition.ensemble import Ensemble, mean_of
from parenkf.engine.decomposition.remote_values import columns_of
from parenkf.engine.observing.levels import Levels, typical_levels
from parenkf.errors import InputError
from parenkf.geometry.bumps import Bumps, bump_centres, patterns_of
from parenkf.kernels.arrays.inflation import member_mean
from parenkf.methods.tapers import gaspari_cohn
from parenkf.numerics.arrays import Floats, Indices
from parenkf.scheme.covariances import MOST_STATES, FormulaCovariance
from parenkf.scheme.transforms import Transforms
from parenkf.state.fields import Field

_KEPT_VARIANCE = 0.99  # of the vertical correlation
_AT_ONCE = 1 << 13  # values
_FLOAT = np.dtype(float)


def _too_many() -> InputError:
    return InputError(
        f"[covariance] needs more than {MOST_STATES:,} static states, which is the limit; make its length longer or "
        "the localization's cutoff shorter, or name fewer variables, or make vertical_length longer"
    )


def _bumps_for(domain: Domain, length: float, apart: float) -> Bumps:
    """Collective: lay out the basis functions for a correlation of this `length`."""
    world = domain.world
    space = space_of(domain.schema)
    placed = domain.xyz[~np.isnan(domain.xyz).any(1)]

    def extent(change: Callable[[Floats], Floats]) -> Floats:
        changed = change(placed)
        ends = np.array(world.gather([changed.min(0, initial=np.inf), changed.max(0, initial=-np.inf)]))
        return np.array([ends[:, 0].min(0), ends[:, 1].max(0)])

    centres = bump_centres(space, extent, space.length(length), domain.schema.is_line)
    pattern = world.from_root(lambda: patterns_of(space, centres, space.length(apart), MOST_STATES))
    if pattern is None:
        raise _too_many()
    return Bumps(space, space.length(length), centres, pattern)


def vertical_modes(levels: Floats, length: float) -> Floats:
    """Return the correlation's leading eigenvectors as (levels, modes), scaled so that each level has variance 1."""
    variance, vectors = np.linalg.eigh(gaspari_cohn(np.abs(levels[:, None] - levels), length))
    variance, vectors = np.maximum(variance[::-1], 0), vectors[:, ::-1]
    shares = np.cumsum(variance * vectors**2, axis=1)
    is_enough = (shares.mean(0) >= _KEPT_VARIANCE) & (shares.min(0) >= 0.9)
    count = int(is_enough.argmax()) + 1
    modes = vectors[:, :count] * np.sqrt(variance[:count])
    return modes / np.linalg.norm(modes, axis=1, keepdims=True)


class _Term(NamedTuple):
    """The static states of one variable."""

    kind: int
    bumps: Bumps
    by_plane: Floats  # (planes, modes), with the standard deviation in it

    @property
    def states(self) -> int:
        return self.bumps.count * self.by_plane.shape[1]


class FormulaStates:
    """The `Static` states of `[covariance]`. The constructor is collective."""

    weight = 1.0
    setting = "[covariance]"
    transforms: Transforms | None = None

    def __init__(self, ensemble: Ensemble, formula: FormulaCovariance, transforms: Transforms) -> None:
        self.ensemble = ensemble
        self._table = formula.table
        self._of_members = transforms
        self._mean = mean_of(ensemble)
        self._bumps = functools.cache(lambda length: _bumps_for(ensemble.domain, length, formula.apart(length)))
        fields = [field for field in ensemble.domain.schema.fields if field.name in formula.table.sd]
        self._fields = fields
        is_layered = any(field.levels > 1 and formula.table.vertical_length_of(field.name) for field in fields)
        self._levels = Levels(columns_of(ensemble.domain), formula.localization) if is_layered else None
        self._find_terms()

    def prepare(self) -> None:
        """Collective: find the vertical modes.

        It is called before each analysis, since levels may depend on the state.
        """
        if self._levels and self._levels.by_column:
            self._find_terms()

    def _find_terms(self) -> None:
        self._terms = [self._term_of(field) for field in self._fields]
        if self.count > MOST_STATES:
            raise _too_many()

    def _term_of(self, field: Field) -> _Term:
        covariance = self._table
        vertical_length = covariance.vertical_length_of(field.name)
        modes: Floats = np.ones((field.levels, 1))
        if self._levels and vertical_length and field.levels > 1:
            levels = typical_levels(self.ensemble, self._levels, field)
            if np.isnan(levels).any():
                raise InputError(
                    f"covariance.vertical_length cannot be measured on the levels of {field.name}; see "
                    "localization.vertical_coordinate, or give the length by variable and leave that one out"
                )
            modes = self.ensemble.world.from_root(lambda: vertical_modes(levels, vertical_length))
        by_plane = covariance.sd[field.name] * np.tile(modes, (field.planes // field.levels, 1))
        kind = self.ensemble.domain.schema.numbers[field.name]
        return _Term(kind, self._bumps(covariance.length_of(field.name)), by_plane)

    @property
    def count(self) -> int:
        """The number of states. One more than the patterns lets their mean be 0."""
        return 1 + sum(term.states for term in self._terms)

    def _deviations(self, states: range, plane: Indices, local_column: Indices, dtype: np.dtype) -> Floats:
        """Return deviations (states, values).

        Over all states their mean is 0, and their sample covariance is the formula.
        """
        domain = self.ensemble.domain
        kind = domain.plane_kind[plane]
        found = np.zeros((len(states), len(plane)), dtype)
        total = np.zeros(len(plane))
        first = -states.start
        for term in self._terms:
            of_term = np.flatnonzero(kind == term.kind)
            columns, column = np.unique(local_column[of_term], return_inverse=True)
            patterns = math.sqrt(self.count - 1) * term.bumps.at(domain.xyz[columns])
            sums = patterns.sum(1)[column]
            by_pattern = np.ascontiguousarray(patterns.T, dtype)
            for mode in term.by_plane[plane[of_term] - domain.schema.first_plane[term.kind]].T:
                total[of_term] += sums * mode
                low, high = max(first, 0), min(first + len(by_pattern), len(states))
                if low < high:
                    found[low:high, of_term] = by_pattern[low - first : high - first, column] * mode.astype(dtype)
                first += len(by_pattern)
        # A reflection that makes the states' sum 0, with the help of the last one, and keeps their sum of products
        share = 1 / math.sqrt(self.count)
        found -= (total * (1 - share) / (self.count - 1)).astype(dtype)
        if states.stop == self.count:
            found[-1] = -share * total
        return found

    def deviations_of(self, span: Span) -> Floats:
        """Return the states' deviations at a span's elements.

        A transform f multiplies them by f′ at the members' mean.
        """
        ensemble = self.ensemble
        deviations = self._deviations(range(self.count), span.plane, span.places.point, ensemble.dtype)
        if self._of_members.has_work:
            mean = member_mean(ensemble.of_span(ensemble.values[: ensemble.members], span))
            deviations *= self._of_members.slope(mean, span.places.kind).astype(ensemble.dtype)
        return deviations

    @property
    def amplitude(self) -> float:
        """The factor on the deviations that H sees.

        It keeps them within the standard deviation, in case H is not linear.
        """
        return 1 / math.sqrt(self.count - 1)

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        """Return the members' mean plus each state's deviation, in the shape that `Values.at` gives."""
        mean = self._mean.at(range(1), plane, local_column, repeats)
        planes = (plane[:, None] + np.arange(repeats)).ravel()
        columns = np.repeat(local_column, repeats)
        found = np.empty((len(states), len(planes)))
        for first in range(0, len(planes), _AT_ONCE):
            part = slice(first, first + _AT_ONCE)
            found[:, part] = mean[:, part] + self.amplitude * self._deviations(
                states, planes[part], columns[part], _FLOAT
            )
        return found
