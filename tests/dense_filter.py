"""One dense filter with every feature, written from the equations in docs/theory.md.

Ensembles are (members, elements). Only the random draws, the rank histogram's step and the table of sampling errors
come from parenkf, and each of those has tests of its own.
"""

from types import SimpleNamespace

import numpy as np
from scipy.special import ndtr, ndtri

from parenkf.kernels.arrays.sums import digest_of
from parenkf.methods.qceff import qceff
from parenkf.methods.rank_histogram import RankHistogram
from parenkf.methods.rhf import rhf
from parenkf.methods.sampling_error import correction
from parenkf.methods.transform import random_rotation
from parenkf.numerics.randomness import Purpose, generator_for

from oracles import gaspari_cohn
from support import perturbations_for

SERIAL = ("ensrf", "enkf", "double-enkf", "rhf", "qceff")


def deviations(x):
    return x - x.mean(0)


def correlations(y, x):
    """(columns of y, columns of x), and 0 for a constant."""
    y, x = (deviations(own) / np.maximum(np.linalg.norm(deviations(own), axis=0), 1e-12) for own in (y, x))
    return y.T @ x


def of_symmetric(matrix, function):
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * function(values)) @ vectors.T


class DenseFilter:
    """`case` has the inputs as arrays, and `settings` are the tables of a config.

    A *place* has an x, a level and a variable's name. A parameter's x and level are NaN.
    """

    def __init__(self, case, settings):
        self.case = case
        self.settings = settings
        self.method = self.get("filter.method", "ensrf")
        self.members = len(case.x)
        self.is_log = np.isin(case.elements.name, self.get("ensemble.logarithms", []))
        self.is_parameter = np.isnan(case.elements.x)

    def get(self, key, default=None):
        table, name = key.split(".")
        return self.settings.get(table, {}).get(name, default)

    def forward(self, x):
        """The parameter is uniform from 0 to 1."""
        with np.errstate(invalid="ignore"):
            return np.where(self.is_log, np.log(x), np.where(self.is_parameter, ndtri(x), x))

    def inverse(self, z):
        return np.where(self.is_log, np.exp(z), np.where(self.is_parameter, ndtr(z), z))

    def observe(self, z):
        return self.inverse(z) @ self.case.h.T

    def radius(self, places):
        """(observations, places): distances in cutoffs."""
        own = self.case.observations
        across = np.abs(own.x[:, None] - places.x) / self.get("localization.cutoff", np.inf)
        is_vertical = not self.get("localization.vertical_modes")
        up = np.abs(own.level[:, None] - places.level) / self.get("localization.vertical_cutoff", np.inf) * is_vertical
        return np.hypot(np.nan_to_num(across), np.nan_to_num(up))

    def weights(self, places, states, capped=True):
        """(observations, places). `states` are the prior at the places."""
        own = self.case.observations
        weight = gaspari_cohn(self.radius(places) / self.shrinking[:, None]) * self.is_used[:, None]
        for kind, names in self.get("localization.updates", {}).items():
            weight[own.name == kind] *= np.isin(places.name, names)
        if threshold := self.get("localization.correlation"):
            weight *= np.abs(correlations(self.rows, states)) >= threshold / np.sqrt(self.members)
        if capped and (most := self.get("localization.max_observations")):
            np.put_along_axis(weight, np.argsort(-weight, 0, kind="stable")[most:], 0, 0)
        return weight

    def enlarge(self, z):
        """Make the larger ensemble, whose sample covariance is the whole of P, and its H·x′."""
        case = self.case
        groups = [(z, self.observe, 1.0)]
        if weight := self.get("ensemble.static_weight"):
            groups.append((self.forward(case.static), self.observe, weight))
        for name, sd in self.get("covariance.sd", {}).items():  # so long a length that it is one constant pattern
            slope = np.where(self.is_log, 1 / case.x.mean(0), 1)
            pattern = sd * (case.elements.name == name) * slope
            groups.append((np.array([pattern, -pattern]), lambda z, slope=slope: z / slope @ case.h.T, 0.5))
        size = sum(len(states) for states, *_ in groups)
        scales = [np.sqrt(weight * (size - 1) / (len(states) - 1)) for states, _, weight in groups]
        self.scale = scales[0]

        def stacked(function):
            return np.vstack([scale * function(*group[:2]) for scale, group in zip(scales, groups, strict=True)])

        self.larger = stacked(lambda states, h: deviations(states))
        self.rows = stacked(lambda states, h: deviations(h(states)))
        self.modulated = np.vstack(
            [
                stacked(lambda states, h, mode=mode: deviations(h(states.mean(0) + mode * deviations(states))))
                for mode in self.modes(case.elements)
            ]
        )

    def modes(self, places):
        """(modes, places). Without any, one mode of ones."""
        count = self.get("localization.vertical_modes")
        if not count:
            return np.ones((1, len(places.x)))
        levels = np.unique(self.case.elements.level[~self.is_parameter])
        taper = gaspari_cohn(np.abs(levels[:, None] - levels) / self.get("localization.vertical_cutoff"))
        variance, vectors = np.linalg.eigh(taper)
        modes = (vectors * np.sqrt(variance))[:, -count:]
        modes /= np.linalg.norm(modes, axis=1, keepdims=True)
        modes = np.vstack([modes, modes.sum(0) / np.linalg.norm(modes.sum(0))])
        return modes[np.searchsorted(levels, places.level)].T

    def meet_observations(self, hx):
        """Settle their errors, their cutoffs and their draws, and transform any correlations away."""
        own = self.case.observations
        self.is_used = ~np.isin(own.kind, self.get("observations.evaluate", []))
        self.prior_mean, self.prior_spread = hx.mean(0), self.rows.std(0, ddof=1)
        self.innovation = own.value - self.prior_mean
        used = self.innovation[self.is_used], self.prior_spread[self.is_used], own.sd[self.is_used]
        self.digest = digest_of(1 + np.abs(used[:2]) / used[2])
        self.draws = np.zeros((len(self.rows), len(own.x)))
        self.draws[: self.members, self.is_used] = self.scale * perturbations_for(*used, self.members).T
        self.sd = own.sd
        if k := self.get("observations.k_factor"):
            variance = self.prior_spread**2
            self.sd = np.sqrt(np.hypot(variance + own.sd**2, self.prior_spread * self.innovation / k) - variance)
        self.shrinking = np.ones(len(own.x))
        if threshold := self.get("localization.adaptive_threshold"):
            self.shrinking = np.sqrt(threshold / np.maximum((self.radius(own) <= 1) @ (1 * self.is_used), threshold))
        if self.get("observations.correlations"):
            mixing = self.sd[:, None] * of_symmetric(self.case.correlations, lambda values: values**-0.5) / self.sd
            self.rows, self.modulated = self.rows @ mixing.T, self.modulated @ mixing.T
            self.innovation = mixing @ self.innovation

    def serial_step(self, j, prior, first):
        """Return y and w, both (gains, members), by which x gains ρ Σ (x·y) w. `prior` is from the prior's mean."""
        size = len(prior)
        variance = self.sd[j] ** 2
        if self.method == "qceff":
            return qceff(prior, self.case.observations.value[j], variance, first)
        if self.method == "rhf":
            return rhf(prior, self.innovation[j], variance)
        perturbed = self.innovation[j] + self.sd[j] * self.draws[:, j] - prior
        if self.method == "double-enkf":
            inside = np.arange(size) * 2 // size == np.arange(2)[:, None]
            y = np.array([~own * (prior - prior[~own].mean()) for own in inside])
            return y, inside * perturbed / ((y**2).sum(1) + ((~inside).sum(1) - 1) * variance)[:, None]
        y = deviations(prior)
        total = y.var(ddof=1) + variance
        square_root = self.innovation[j] - prior.mean() - y / (1 + np.sqrt(variance / total))
        return y[None], (perturbed if self.method == "enkf" else square_root)[None] / (total * (size - 1))

    def serial(self, states, weights, z):
        """Return the `states` after the textbook loop. The later priors, or the points of their stencils, go along."""
        case = self.case
        is_recomputed = self.get("filter.priors") == "recomputed"
        first = [None] * len(self.sd)
        carried = self.larger if is_recomputed else self.rows
        taper = self.weights(case.elements if is_recomputed else case.observations, carried)
        if self.method == "qceff":
            hx = self.observe(z)
            first = [RankHistogram(np.clip(row, *ends), *ends) for row, ends in zip(hx.T, self.row_bounds, strict=True)]
            carried = self.rows
        both = np.hstack([states, carried])
        taper = np.hstack([weights, taper])
        for j in np.flatnonzero(self.is_used):
            rest = both[:, states.shape[1] :]
            prior = (self.observe(z.mean(0) + rest) - self.prior_mean if is_recomputed else rest)[:, j]
            y, w = self.serial_step(j, prior, first[j])
            weight = taper[j]
            if self.get("localization.sampling_error_correction"):
                weight = weight * correction(correlations(y.T, both)[0], self.members)
            both += weight * (w.T @ (y @ deviations(both)))
        return both[:, : states.shape[1]]

    def local_increment(self, x, weight, method):
        """Return the increment of one element, by the gain form. `x` are its modulated deviations."""
        near = weight > 0
        root = np.sqrt(weight[near]) / self.sd[near]
        size = len(self.rows)
        z = self.modulated[:, near] * root / np.sqrt(size - 1)
        y, d = self.rows[:, near] * root, self.innovation[near] * root
        total = np.eye(near.sum()) + z.T @ z
        gain = x @ z / np.sqrt(size - 1) @ np.linalg.inv(total)
        if method in ("letkf", "etkf"):
            return gain @ d - y @ of_symmetric(total, lambda values: 1 / (1 + values**-0.5)) @ gain
        if method == "batch-enkf":
            return (d + self.draws[:, near] * np.sqrt(weight[near]) - y) @ gain
        return (d - y / 2 * (method == "denkf")) @ gain

    def local(self, states, weights, places, method):
        modulated = np.vstack([mode * deviations(states) for mode in self.modes(places)])
        return states + np.transpose(
            [self.local_increment(*own, method) for own in zip(modulated.T, weights.T, strict=True)]
        )

    def nodes(self):
        """Yield the places whose updates the elements take, with their shares."""
        elements = self.case.elements
        stride = self.get("localization.stride", 1)
        nodes = np.union1d(np.arange(0, np.nanmax(elements.x), stride), np.nanmax(elements.x))
        x = np.nan_to_num(elements.x)
        below = np.minimum(np.searchsorted(nodes, x, "right") - 1, len(nodes) - 2)
        share = (x - nodes[below]) / np.diff(nodes)[below]
        for node, own in ((below, 1 - share), (below + 1, share)):
            yield SimpleNamespace(**vars(elements) | {"x": nodes[node] + 0 * elements.x}), own

    def filter(self, z):
        """Return the posterior of the inflated members `z`, and which elements any observation reaches."""
        states = self.larger
        kalman_rows = self.rows
        if self.method == "qceff":
            with np.errstate(all="ignore"):
                ends = self.forward(self.bounds)
            ends = np.where(np.isnan(ends), [[-np.inf], [np.inf]], ends)
            histograms = [RankHistogram(np.clip(own, *end), *end) for own, end in zip(z.T, ends.T, strict=True)]
            states = np.transpose(
                [h.to_probits(np.clip(own, h.lowest, h.highest)) for h, own in zip(histograms, z.T, strict=True)]
            )
        posterior, is_reached = 0, False
        is_cut_off = self.get("localization.cutoff") or self.get("localization.vertical_cutoff")
        for places, share in self.nodes():
            if self.method not in SERIAL:
                weights = self.weights(places, states)
                updated = self.local(states, weights, places, self.method)
            else:
                self.rows = self.probits_of_rows(z) if self.method == "qceff" else kalman_rows
                weights = self.weights(places, states)
                updated = self.serial(states, weights, z)
                self.rows = kalman_rows
                if is_cut_off:  # a parameter takes all observations at once
                    at_once = self.local(states, self.weights(places, states), places, "letkf")
                    updated = np.where(self.is_parameter, at_once, updated)
            posterior = posterior + share * updated
            is_reached = is_reached | weights.any(0) & (share > 0)
        if self.method == "qceff":
            undone = np.transpose([h.from_probits(own) for h, own in zip(histograms, posterior.T, strict=True)])
            return np.where(is_reached, undone, z), is_reached
        return z.mean(0) + posterior.mean(0) + deviations(posterior)[: self.members] / self.scale, is_reached

    def probits_of_rows(self, z):
        rows = zip(self.observe(z).T, self.row_bounds, strict=True)
        return np.transpose(
            [RankHistogram(np.clip(row, *ends), *ends).to_probits(np.clip(row, *ends)) for row, ends in rows]
        )

    def bounds_of(self, names):
        return np.transpose([self.settings.get("bounds", {}).get(name, (-np.inf, np.inf)) for name in names])

    def add_inflation(self, z, fraction):
        """Hunt's, with every variable counting alike."""
        names = self.case.elements.name
        variance = z.var(0, ddof=1)
        scaled = deviations(z) / np.sqrt([variance[names == name].mean() for name in names])
        values, vectors = np.linalg.eigh(scaled @ scaled.T)
        growth = np.sqrt(1 + fraction * values[1:].mean() / values[1:])
        return z.mean(0) + (vectors[:, 1:] * growth) @ vectors[:, 1:].T @ deviations(z)

    def run(self):
        """Return the posterior members; or for `enoi`, its one state."""
        case = self.case
        self.bounds = self.bounds_of(case.elements.name)
        self.row_bounds = self.bounds_of(case.observations.name).T
        is_kept_by_its_logarithm = np.isin(case.observations.name, self.get("ensemble.logarithms", []))
        self.row_bounds[is_kept_by_its_logarithm & (self.row_bounds[:, 0] <= 0), 0] = -np.inf
        before = self.forward(deviations(case.x) + case.centre if self.get("ensemble.background") else case.x)
        factor = self.get("inflation.prior", 1) * np.sqrt(self.get("inflation.initial", 1))
        prior = before.mean(0) + factor * deviations(before)
        self.enlarge(prior)
        self.meet_observations(self.observe(prior))
        z, is_reached = self.filter(prior)
        z = z + self.get("inflation.rtpp", 0) * (deviations(prior) - deviations(z))
        z = z + self.get("inflation.rtps", 0) * (prior.std(0) / z.std(0) - 1) * deviations(z)
        z = z.mean(0) + self.get("inflation.posterior", 1) * deviations(z)
        if self.get("filter.rotate"):
            rotation = random_rotation(self.members, generator_for(Purpose.ROTATION, 0, digest=self.digest))
            z = z + rotation.increment().T @ deviations(z)
        if self.get("inflation.only_updated"):
            z = np.where(is_reached, z, before)
        if self.get("ensemble.recentre"):
            z = np.where(self.is_parameter, z, deviations(z) + self.forward(case.centre))
        if fraction := self.get("inflation.additive"):
            z = self.add_inflation(z, fraction)
        x = self.inverse(z)
        self.posterior = np.clip(x.mean(0, keepdims=True) if self.method == "enoi" else x, *self.bounds)
        return self.posterior

    def square_root_posterior(self):
        """Return (states, observations): deviations whose products are H Pᵃ Hᵀ, by the LETKF at each observation."""
        whole = self.modulated / np.sqrt(len(self.rows) - 1)
        weights = self.weights(self.case.observations, self.rows) / self.sd[:, None] ** 2
        shrinking = (of_symmetric(np.eye(len(whole)) + whole * own @ whole.T, lambda v: v**-0.5) for own in weights.T)
        return np.transpose([matrix @ own for matrix, own in zip(shrinking, whole.T, strict=True)])

    def signal(self):
        """Return each observation's degrees of freedom for signal."""
        return (self.square_root_posterior() ** 2).sum(0) / self.sd**2 * self.is_used

    def impacts(self):
        """Return each assimilated observation's, on the squared errors at the others."""
        own = self.case.observations
        hx = self.posterior @ self.case.h.T
        y = deviations(hx) / self.get("inflation.posterior", 1) / np.sqrt(self.members - 1)
        y = (self.square_root_posterior() if len(self.modulated) > self.members else y) / self.sd
        misses = (self.innovation + own.value - hx.mean(0)) / self.sd * ~self.is_used
        found = -self.innovation / self.sd * ((self.weights(own, self.rows, capped=False) * (y.T @ y)) @ misses)
        return np.where(self.is_used, found, np.nan)
