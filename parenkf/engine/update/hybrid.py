"""A static ensemble beside the members: P = P_members + weight P_static.

The filter sees both as one larger ensemble, whose deviations are scaled so that it has that covariance. Of its
posterior only the mean's increment and the members' own deviations are kept.
"""

import math

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.domain import Span
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.observing.priors import Priors
from parenkf.engine.reading.member_checks import Inspection
from parenkf.errors import InputError
from parenkf.kernels.arrays.inflation import moments
from parenkf.numerics.arrays import Floats, Mask
from parenkf.storage.sources import Source


def read_static(ensemble: Ensemble, source: Source, clock: Stopwatch) -> Floats:
    """Collective: the static states, stored as the members are."""
    if len(source) < 2:
        raise InputError(f"ensemble.static needs at least 2 states, but {source.label(0)} is the only one")
    values = ensemble.new_states(len(source))
    inspection = Inspection(ensemble.world, source, range(len(source)))
    ensemble.load(source, values, clock, inspection=inspection)
    inspection.conclude()
    return values


class Hybrid:
    """The `Augmentation` by the static states `values`."""

    def __init__(self, ensemble: Ensemble, values: Floats, weight: float) -> None:
        self.ensemble = ensemble
        self.values = values
        self.weight = weight
        self.members = ensemble.members
        self.size = ensemble.members + len(values)
        self.member_scale = math.sqrt((self.size - 1) / max(self.members - 1, 1))
        self.static_scale = math.sqrt(weight * (self.size - 1) / (len(values) - 1))

    def observe(self, priors: Priors) -> None:
        if priors.network.operator.has_precomputed:
            raise InputError("ensemble.static cannot be used with precomputed H(x), which is the members' own")
        priors.static = static = Priors(priors.plan, len(self.values), priors.rows.store.dtype)
        static.observe(Stored(self.ensemble, self.values), range(static.members))
        static.read_stencils(Stored(self.ensemble, self.values))
        priors.static_moments = np.array(static.centre())

    def moments(self, priors: Priors, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        own_mean, own_spread = priors.static_moments
        return np.where(np.isfinite(own_mean), mean, own_mean), np.sqrt(spread**2 + self.weight * own_spread**2)

    def expand_rows(self, priors: Priors) -> Priors:
        assert priors.static
        both = Priors(priors.plan, self.size, priors.rows.store.dtype)
        for rows, own, static in (
            (both.rows, priors.rows, priors.static.rows),
            (both.stencil_points, priors.stencil_points, priors.static.stencil_points),
        ):
            rows.store[:, : self.members] = self.member_scale * own.store
            rows.store[rows.index, self.members :] = self.static_scale * static.store[static.index]
        return both

    def expand_state(self, x: Floats, span: Span | None) -> Floats:
        both = np.zeros((self.size, x.shape[1]), x.dtype)
        both[: self.members] = self.member_scale * (x - moments(x)[0])
        if span is not None:
            static = self.ensemble.of_span(self.values, span)
            both[self.members :] = self.static_scale * np.nan_to_num(static - moments(static)[0])
        return both

    def reduce(self, x: Floats, expanded: Floats, changed: Mask) -> None:
        increment = moments(expanded)[0]
        posterior = moments(x)[0] + increment + (expanded[: self.members] - increment) / self.member_scale
        np.copyto(x, posterior, where=changed, casting="same_kind")
