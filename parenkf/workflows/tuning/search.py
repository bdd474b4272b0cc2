"""The settings that give the least error at hidden places, in the dense form of the analysis."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.workflows.tuning.dense import CUTOFF, DenseRegion, Misses, Name, Values, softened

_GROSS = 8.0  # times the size of a type's usual innovations
_USUAL = 0.9, 1.645  # a quantile of the innovations' sizes, and that of a standard normal number
_KNEE = 1.5  # root-mean-square misses of a type; near Huber's usual 1.345
MOST_EVALUATIONS = 30  # of one descent
_OUTLIER_SIGMAS = (10.0, 7.0, 5.0, 4.0, 3.0)
_NO_WORSE = 1.002  # in the error


class Unknown(NamedTuple):
    """One number that is sought. Several names may share it."""

    names: tuple[Name, ...]
    lowest: float
    highest: float
    usual: float = 1.0
    doubt: float = math.inf  # in the logarithm: how far from `usual` it may go on little evidence


class Search:
    """Ranks share the regions, and add their results in one order. Every method is collective.

    The error is the root of the mean `softened` miss, each over its type's at the start.
    """

    def __init__(self, world: World, regions: Sequence[DenseRegion], start: Values, step: Callable[[], None]) -> None:
        self.world = world
        self.regions = regions
        self._step = step
        self.kind = np.concatenate([region.sample.kind for region in regions])
        # Misses at one place go together, so it is the places that count as evidence.
        self.places = sum(len(region.sample.starts) for region in regions)
        self.is_gross = self._gross()
        for region, of_region in zip(regions, self._by_region(self.is_gross), strict=True):
            region.is_gross = of_region
        misses = self.misses(start).miss
        self.weight = np.zeros(len(misses))
        self.knee = np.ones(len(misses))
        for kind in np.unique(self.kind[~self.is_gross & (misses != 0)]):
            of_region = (self.kind == kind) & ~self.is_gross
            self.knee[of_region] = _KNEE * math.sqrt(np.mean(misses[of_region] ** 2))
            self.weight[of_region] = (
                1 / softened(misses[of_region], self.knee[of_region]).mean() / np.count_nonzero(~self.is_gross)
            )
        for region, weight, knee in zip(regions, self._by_region(self.weight), self._by_region(self.knee), strict=True):
            region.weight, region.knee = weight, knee

    def _loss(self, misses: Misses) -> float:
        return float(self.weight @ softened(misses.miss, self.knee))

    def _by_region(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(values, np.cumsum([len(region.sample.kind) for region in self.regions])[:-1])

    def set_innovations(self, innovations: Floats) -> None:
        """Replace those of all regions."""
        for region, of_region in zip(self.regions, self._by_region(innovations), strict=True):
            region.sample = region.sample._replace(innovation=of_region)

    def _gross(self) -> np.ndarray:
        """Observations so far from the others of their type that they would decide a mean square alone."""
        innovation, error_sd, variance = (
            np.concatenate(parts)
            for parts in zip(
                *((r.sample.innovation, r.sample.error_sd, (r.sample.deviations**2).sum(1)) for r in self.regions),
                strict=True,
            )
        )
        is_gross = np.zeros(len(innovation), bool)
        for kind in np.unique(self.kind):
            of_kind = self.kind == kind
            size = np.abs(innovation[of_kind] - np.median(innovation[of_kind]))
            usual = np.maximum(
                np.quantile(size, _USUAL[0]) / _USUAL[1], np.sqrt(variance[of_kind] + error_sd[of_kind] ** 2)
            )
            is_gross[of_kind] = size > _GROSS * usual
        return is_gross

    def _evaluate(self, values: Values, sigma: float | None, with_gradient: bool) -> tuple[Misses, dict[Name, float]]:
        world = self.world
        with world.together():
            numbers = range(world.rank, len(self.regions), world.size)
            own = {k: self.regions[k].evaluate(values, sigma, with_gradient) for k in numbers}
        every = {k: found for theirs in world.gather(own) for k, found in theirs.items()}
        misses, gradients = zip(*(every[k] for k in sorted(every)), strict=True)
        self._step()
        gradient = {name: sum(of_region.get(name, 0.0) for of_region in gradients) for name in values}
        return Misses(*map(np.concatenate, zip(*misses, strict=True))), gradient

    def misses(self, values: Values, outlier_sigma: float | None = None) -> Misses:
        """Return the misses of all regions."""
        return self._evaluate(values, outlier_sigma, False)[0]

    def error(self, values: Values, outlier_sigma: float | None = None) -> float:
        """What is minimized. It is 1 at the start."""
        return math.sqrt(self._loss(self.misses(values, outlier_sigma)))

    def is_clearly_better(self, values: Values, others: Values, more_unknowns: int) -> bool:
        """Return whether the gain is more than so many further unknowns would get from noise, by Akaike's criterion."""
        return self.places * math.log(self.error(others) / self.error(values)) > more_unknowns

    def scan_cutoff(self, values: Values, cutoff: Unknown) -> dict[Name, float]:
        """The best of a few, since the error is flat where the cutoff is shorter than the places are apart."""
        count = math.ceil(math.log(cutoff.highest / cutoff.lowest, 3)) + 1
        tried = [{**values, CUTOFF: length} for length in np.geomspace(cutoff.lowest, cutoff.highest, count).tolist()]
        return min(tried, key=self.error)

    def descend(self, start: Values, unknowns: Sequence[Unknown]) -> dict[Name, float]:
        """The nearest minimum of the error, with a slight pull of each unknown to its usual value."""
        from scipy.optimize import minimize

        if not unknowns:
            return dict(start)
        lowest, highest, usual = np.log([[unknown.lowest, unknown.highest, unknown.usual] for unknown in unknowns]).T
        pull = np.array([unknown.doubt**-2 for unknown in unknowns]) / self.places

        def values_at(logarithms: Floats) -> dict[Name, float]:
            pairs = zip(unknowns, logarithms, strict=True)
            return {**start, **{name: math.exp(value) for unknown, value in pairs for name in unknown.names}}

        def objective(logarithms: Floats) -> tuple[float, Floats]:
            misses, gradient = self._evaluate(values_at(logarithms), None, True)
            total = self._loss(misses)
            slopes = np.array([sum(gradient[name] for name in unknown.names) for unknown in unknowns])
            departure = logarithms - usual
            return math.log(total) + pull @ departure**2, slopes / total + 2 * pull * departure

        first = np.clip(np.log([start[unknown.names[0]] for unknown in unknowns]), lowest, highest)
        options = {"maxfun": MOST_EVALUATIONS, "ftol": 2e-5, "gtol": 5e-4}
        bounds = list(zip(lowest, highest, strict=True))
        return values_at(minimize(objective, first, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x)

    def common_factor(self, values: Values) -> float:
        """Return the factor on all standard deviations with which the misses are as large as expected.

        The mean stays as it is.
        """
        misses = self.misses(values)
        return math.sqrt((self.weight @ misses.miss**2) / (self.weight @ misses.variance))

    def analysis_shares(self, values: Values) -> dict[str, float]:
        """Return, by variable, the share of the misses' expected variance that is the analysis's own error."""
        expected = self.misses(values).variance
        errors = np.concatenate([region.error_variance(values) for region in self.regions])
        variable = np.concatenate([region.sample.variable for region in self.regions])
        groups = {name: (variable == name) & ~self.is_gross for name in np.unique(variable[~self.is_gross]).tolist()}
        return {
            name: max(1 - float(errors[chosen].sum() / expected[chosen].sum()), 0.0) for name, chosen in groups.items()
        }

    def outlier_sigma(self, values: Values, given: float | None) -> float | None:
        """The user's `own` if none is better, and else the loosest of the best."""
        errors = {sigma: self.error(values, sigma) for sigma in dict.fromkeys((given or math.inf, *_OUTLIER_SIGMAS))}
        chosen = next(sigma for sigma, error in errors.items() if error <= _NO_WORSE * min(errors.values()))
        return None if math.isinf(chosen) else chosen

    def curve(self, values: Values, names: Collection[Name], factors: Sequence[float]) -> list[float]:
        """The error with some of the values multiplied by each of the factors."""
        return [self.error({**values, **{name: factor * values[name] for name in names}}) for factor in factors]
