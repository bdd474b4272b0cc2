"""Static states beside the members: P = P_members + Σ weight P_static.

The filter sees them all as one larger ensemble, whose deviations are scaled so that it has that covariance. Of its
posterior only the mean's increment and the members' own deviations are kept.
"""

import functools
import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.domain import Span
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.remote_values import Values
from parenkf.engine.observing.priors import Priors, StaticRows
from parenkf.engine.reading.member_checks import Inspection
from parenkf.errors import InputError
from parenkf.kernels.arrays.inflation import member_mean
from parenkf.numerics.arrays import Floats, Mask
from parenkf.scheme.transforms import Transforms
from parenkf.storage.sources import Source

_OBSERVED_AT_ONCE = 64  # states


class Static(Values, Protocol):
    """Static states whose sample covariance, times a weight, is added. H is applied to their `Values`."""

    setting: str  # that asks for them
    weight: float
    transforms: Transforms | None  # that its states go through; None if `deviations_of` is already linearized

    @property
    def count(self) -> int:
        """The number of states."""

    @property
    def amplitude(self) -> float:
        """The size of the deviations that H sees, over that of `deviations_of`."""

    def prepare(self) -> None:
        """Collective: get ready for an analysis, before H is applied."""

    def deviations_of(self, span: Span) -> Floats:
        """Return (states, elements) from their mean, transformed, and in the order of the span's tiles."""


def read_static(ensemble: Ensemble, source: Source, clock: Stopwatch) -> Floats:
    """Collective: the static states, stored as the members are."""
    if len(source) < 2:
        raise InputError(f"ensemble.static needs at least 2 states, but {source.label(0)} is the only one")
    values = ensemble.new_states(len(source))
    inspection = Inspection(ensemble.world, source, range(len(source)))
    ensemble.load(source, values, clock, inspection=inspection)
    inspection.conclude()
    return values


class StaticEnsemble(Stored):
    """The `Static` states of `ensemble.static`."""

    setting = "ensemble.static"
    amplitude = 1.0

    def __init__(self, ensemble: Ensemble, values: Floats, weight: float, transforms: Transforms) -> None:
        """Collective: take the states, and refuse any that cannot be transformed."""
        super().__init__(ensemble, values)
        self.weight = weight
        self.count = len(values)
        self.transforms: Transforms | None = transforms
        self._forward = functools.partial(transforms.forward, where="a state of ensemble.static")
        with ensemble.world.together():
            for span in ensemble.domain.spans(ensemble.band) if transforms.has_work else ():
                self.deviations_of(span)
                ensemble.release()

    def prepare(self) -> None:
        """Do nothing, since these states never change."""

    def deviations_of(self, span: Span) -> Floats:
        """Return the states' deviations at a span's elements, as (states, elements)."""
        states = self._forward(self.ensemble.of_span(self.values, span), span.places.kind)
        return np.nan_to_num(states - member_mean(states))


class Hybrid:
    """The `Augmentation` by some kinds of static states."""

    modes = None

    def __init__(self, members: int, statics: Sequence[Static]) -> None:
        self.members = members
        self.statics = statics

    @property
    def size(self) -> int:
        """The number of states in the larger ensemble."""
        return self.members + sum(static.count for static in self.statics)

    @property
    def member_scale(self) -> float:
        """The factor on the members' deviations in the larger ensemble."""
        return math.sqrt((self.size - 1) / max(self.members - 1, 1))

    def scale_of(self, static: Static) -> float:
        """Return the factor on some static states' deviations."""
        return math.sqrt(static.weight * (self.size - 1) / (static.count - 1))

    def observe(self, priors: Priors) -> None:
        priors.static = []
        for static in self.statics:
            if priors.network.operator.has_precomputed:
                raise InputError(f"{static.setting} cannot be used with precomputed H(x), which is the members' own")
            static.prepare()
            seen = Priors(priors.plan, static.count, np.dtype(float))
            for first in range(0, static.count, _OBSERVED_AT_ONCE):
                seen.observe(static, range(static.count)[first : first + _OBSERVED_AT_ONCE])
            seen.read_stencils(static)
            seen.factor = seen.stencil_factor = 1 / static.amplitude
            priors.static.append(StaticRows(seen.rows, seen.stencil_points, *seen.centre()))

    def moments(self, priors: Priors, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        variance = spread**2
        for static, seen in zip(self.statics, priors.static, strict=True):
            mean = np.where(np.isfinite(seen.mean), mean, seen.mean)
            variance += static.weight * seen.spread**2
        return mean, np.sqrt(variance)

    def expand_rows(self, priors: Priors) -> Priors:
        both = Priors(priors.plan, self.size, priors.rows.store.dtype)
        for name in ("rows", "stencil_points") if both.stencil_points is not both.rows else ("rows",):
            rows = getattr(both, name)
            rows.store[:, : self.members] = self.member_scale * getattr(priors, name).store
            first = self.members
            for static, seen in zip(self.statics, priors.static, strict=True):
                of_static = getattr(seen, name)
                rows.store[rows.index, first : first + static.count] = (
                    self.scale_of(static) * of_static.store[of_static.index]
                )
                first += static.count
        return both

    def covariance_rows(self, priors: Priors) -> Priors:
        return self.expand_rows(priors)

    def expand_state(self, x: Floats, span: Span | None) -> Floats:
        both = np.zeros((self.size, x.shape[1]), x.dtype)
        both[: self.members] = self.member_scale * (x - member_mean(x))
        first = self.members
        for static in self.statics if span is not None else ():
            assert span is not None
            np.multiply(static.deviations_of(span), self.scale_of(static), out=both[first : first + static.count])
            first += static.count
        return both

    def reduce(self, x: Floats, expanded: Floats, changed: Mask) -> None:
        increment = member_mean(expanded)
        posterior = member_mean(x) + increment + (expanded[: self.members] - increment) / self.member_scale
        np.copyto(x, posterior, where=changed, casting="same_kind")
