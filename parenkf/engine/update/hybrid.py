"""A static ensemble beside the members: P = P_members + weight P_static.

The filter sees both as one larger ensemble, whose deviations are scaled so that it has that covariance. Of its
posterior only the mean's increment and the members' own deviations are kept.
"""

import math

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.observing.priors import Priors
from parenkf.engine.reading.member_checks import Inspection
from parenkf.errors import InputError
from parenkf.kernels.arrays.inflation import moments
from parenkf.numerics.arrays import Floats, Mask
from parenkf.storage.sources import Source


class Hybrid:
    """`values` are the static states, stored as the members are."""

    def __init__(self, ensemble: Ensemble, source: Source, weight: float, clock: Stopwatch) -> None:
        """Collective: it reads them."""
        if len(source) < 2:
            raise InputError(f"ensemble.static needs at least 2 states, but {source.label(0)} is the only one")
        self.ensemble = ensemble
        self.weight = weight
        self.values = ensemble.new_states(len(source))
        inspection = Inspection(ensemble.world, source, range(len(source)))
        ensemble.load(source, self.values, clock, inspection=inspection)
        inspection.conclude()
        self.members = ensemble.members
        self.size = ensemble.members + len(source)
        self.member_scale = math.sqrt((self.size - 1) / max(self.members - 1, 1))
        self.static_scale = math.sqrt(weight * (self.size - 1) / (len(source) - 1))

    def observe(self, priors: Priors, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """Collective: apply H to the static states too. Returns the mean, and the spread of both together."""
        if priors.network.operator.has_precomputed:
            raise InputError("ensemble.static cannot be used with precomputed H(x), which is the members' own")
        priors.static = static = Priors(priors.network, len(self.values), priors.rows.store.dtype)
        static.observe(Stored(self.ensemble, self.values), range(static.members))
        static.read_stencils(Stored(self.ensemble, self.values))
        own_mean, own_spread = static.rows.moments()
        static.centre(own_mean, np.ones(len(own_mean)), 1.0)
        return np.where(np.isfinite(own_mean), mean, own_mean), np.sqrt(spread**2 + self.weight * own_spread**2)

    def joined_priors(self, priors: Priors) -> Priors:
        """The rows H·x′ of the larger ensemble."""
        assert priors.static
        both = Priors(priors.network, self.size, priors.rows.store.dtype)
        for rows, own, static in (
            (both.rows, priors.rows, priors.static.rows),
            (both.stencil_points, priors.stencil_points, priors.static.stencil_points),
        ):
            rows.store[:, : self.members] = self.member_scale * own.store
            rows.store[:, self.members :] = self.static_scale * static.store
        return both

    def joined(self, x: Floats, static: Floats | None) -> Floats:
        """The deviations of both for some elements. Those of the smoother's past have no `static` ones."""
        both = np.zeros((self.size, x.shape[1]), x.dtype)
        both[: self.members] = self.member_scale * (x - moments(x)[0])
        if static is not None:
            both[self.members :] = self.static_scale * np.nan_to_num(static - moments(static)[0])
        return both

    def take_posterior(self, x: Floats, both: Floats, changed: Mask) -> None:
        """Update the members `x` where they are `changed`, from the posterior of what `joined` gave."""
        increment = moments(both)[0]
        posterior = moments(x)[0] + increment + (both[: self.members] - increment) / self.member_scale
        np.copyto(x, posterior, where=changed, casting="same_kind")
