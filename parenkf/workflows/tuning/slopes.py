"""How each type's innovations grow with a station's height above the model's ground."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from parenkf.numerics.arrays import Floats
from parenkf.workflows.tuning.dense import Values, softened
from parenkf.workflows.tuning.search import Search

_REWEIGHTINGS = 5
_TELLING = 2.5**2  # the gain in count × log(squared error) of a slope of 2.5 standard errors


class Slopes:
    """The search's innovations, less a slope for each type times the `heights`. Every method is collective."""

    def __init__(self, search: Search, heights: Sequence[Floats], kinds: Sequence[str]) -> None:
        """`heights` are those of each region's observations. Only the types in `kinds` may get a slope."""
        self._search = search
        self._height = np.concatenate(heights)
        self._innovation = np.concatenate([region.sample.innovation for region in search.regions])
        self._kinds = [kind for kind in kinds if self._height[search.kind == kind].any()]
        self.by_type: dict[str, float] = {}

    def _innovations_with(self, slopes: Mapping[str, float]) -> Floats:
        return self._innovation - np.array([slopes.get(kind, 0.0) for kind in self._search.kind]) * self._height

    def fit(self, values: Values) -> None:
        """Find the slopes that give the least error at hidden places, and keep those that gain more than noise would.

        The misses are linear in the innovations, so each slope is a regression of the misses on the heights' misses.
        """
        search = self._search
        self.by_type = {}
        for kind in self._kinds:
            of_kind = (search.kind == kind) & ~search.is_gross
            search.set_innovations(self._height * (search.kind == kind))
            change = search.misses(values).miss[of_kind]
            search.set_innovations(self._innovations_with(self.by_type))
            miss = search.misses(values).miss[of_kind]
            knee = search.knee[of_kind]
            slope = 0.0
            for _ in range(_REWEIGHTINGS):  # which minimizes the softened loss
                weight = change / np.sqrt(1 + ((miss - slope * change) / knee) ** 2)
                slope = float(weight @ miss / (weight @ change or math.inf))
            before, after = (softened(left, knee).sum() for left in (miss, miss - slope * change))
            if slope and of_kind.sum() * math.log(before / (after or before * 1e-12)) > _TELLING:
                self.by_type[kind] = slope
        search.set_innovations(self._innovations_with(self.by_type))
