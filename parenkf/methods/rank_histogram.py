"""The bounded normal rank histogram of a sample (Anderson 2010, 2022).

Each gap between neighbouring members has the probability δ = 1 / (N + 1), evenly spread. So has each tail, which is
a piece of a normal curve as wide as the sample, cut off at the bound.
"""

import math

import numpy as np

from parenkf.numerics.arrays import Floats

NEARLY_ALL = 0.99  # of a normal tail; if its bound would cut off more, it is uniform instead


def _normal(z: Floats | float) -> Floats:
    from scipy.special import ndtr

    return np.asarray(ndtr(z))


def probit(quantile: Floats | float) -> Floats:
    """The inverse of the standard normal distribution function."""
    from scipy.special import ndtri

    return np.asarray(ndtri(quantile))


class RankHistogram:
    """The distribution of some `members` (N,), which must not all be equal."""

    def __init__(self, members: Floats, lowest: float = -math.inf, highest: float = math.inf) -> None:
        self.sorted = np.sort(members)
        self.sd = members.std(ddof=1)
        self.delta = 1 / (len(members) + 1)
        self.lowest = lowest
        self.highest = highest
        self._gaps = self.sorted[0] - lowest, highest - self.sorted[-1]

    def _beyond_the_bound(self, gap: float) -> float:
        return float(_normal(probit(self.delta) - gap / self.sd))

    def _share_beyond(self, distance: float, gap: float) -> float:
        """Return the share of a tail that lies beyond a distance outward from its member."""
        cut = self._beyond_the_bound(gap)
        if cut > NEARLY_ALL * self.delta:
            return 1 - distance / gap
        return float(_normal(probit(self.delta) - distance / self.sd) - cut) / (self.delta - cut)

    def _distance_for(self, share: float, gap: float) -> float:
        cut = self._beyond_the_bound(gap)
        if cut > NEARLY_ALL * self.delta:
            return (1 - share) * gap
        return float(self.sd * (probit(self.delta) - probit(cut + share * (self.delta - cut))))

    def quantile(self, value: float) -> float:
        """F. Tied members share the middle of their ranks; on a bound, the middle of all that lies there."""
        h = self.sorted
        delta = self.delta
        below = int((h < value).sum())
        equal = int((h == value).sum())
        if equal and value == self.lowest:
            return equal * delta / 2
        if equal and value == self.highest:
            return 1 - equal * delta / 2
        if equal:
            return (below + (equal + 1) / 2) * delta
        if below == 0:
            return delta * self._share_beyond(h[0] - value, self._gaps[0])
        if below == len(h):
            return 1 - delta * self._share_beyond(value - h[-1], self._gaps[1])
        return (below + (value - h[below - 1]) / (h[below] - h[below - 1])) * delta

    def value(self, quantile: float, cumulative: Floats | None = None, above: float | None = None) -> float:
        """Q, with these `cumulative` probabilities at the sorted members. `above` is 1 - quantile, with more digits."""
        h = self.sorted
        p = self.delta * np.arange(1, len(h) + 1) if cumulative is None else cumulative
        if quantile < p[0]:
            found = h[0] - self._distance_for(quantile / p[0], self._gaps[0])
        elif quantile >= p[-1]:
            found = h[-1] + self._distance_for((1 - quantile if above is None else above) / (1 - p[-1]), self._gaps[1])
        else:
            i = np.searchsorted(p, quantile, "right") - 1
            found = h[i] + (quantile - p[i]) / (p[i + 1] - p[i]) * (h[i + 1] - h[i])
        return min(max(found, self.lowest), self.highest)

    def to_probits(self, values: Floats) -> Floats:
        """Φ⁻¹(F(values)), kept finite."""
        return probit(np.clip([self.quantile(value) for value in values], self.delta**2, 1 - self.delta**2))

    def from_probits(self, probits: Floats) -> Floats:
        """Q(Φ(probits))."""
        return np.array([self.value(float(_normal(z)), above=float(_normal(-z))) for z in probits])

    def updated(self, members: Floats, value: float, variance: float) -> Floats:
        """Return each member, moved to where its quantile lies once an observation has weighed the gaps."""
        h = self.sorted
        sd = math.sqrt(variance)
        exponent = -((h - value) ** 2) / (2 * variance)
        likelihood = np.exp(exponent - exponent.max()) / (
            _normal((self.highest - h) / sd) - _normal((self.lowest - h) / sd)
        )
        masses = np.concatenate([likelihood[:1], (likelihood[:-1] + likelihood[1:]) / 2, likelihood[-1:]])
        cumulative = np.cumsum(masses)[:-1] / masses.sum()
        return np.array([self.value(self.quantile(member), cumulative) for member in members])
