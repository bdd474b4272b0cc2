"""The pairs of an element and an observation whose prior correlation is more than chance would give."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parenkf.engine.observing.plan import Plan
from parenkf.errors import InputError
from parenkf.kernels.local.from_equations import survey
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.search.sites import sites_of
from parenkf.kernels.serial.block import weights_between
from parenkf.numerics.arrays import Floats, Indices

MOST_OBSERVATIONS = 200_000  # each is compared with all the others
_CORRELATIONS_AT_ONCE = 1 << 19
_FEWEST_ELEMENTS = 48
_PAIRS_AT_ONCE = 1 << 20


class Pairs(NamedTuple):
    """Such pairs, by element and then in the order of assimilation.

    `weight` is the taper by distance, if there is one.
    """

    element: Indices
    observation: Indices
    weight: Floats


def deviations_of(members: Floats) -> Floats:
    """Return the deviations of `members` (elements, members), in float64. Those of a constant are exactly 0."""
    deviations = np.subtract(members, members[:, :1], dtype=float, order="C")
    deviations -= deviations.mean(1, keepdims=True)
    return deviations


def _inverse_lengths(deviations: Floats) -> Floats:
    lengths = np.sqrt(np.einsum("ij,ij->i", deviations, deviations))
    return np.divide(1, lengths, out=np.zeros_like(lengths), where=lengths > 0)[:, None]


def refuse_too_many(observations: int) -> None:
    """Refuse an analysis of more observations than can be compared with each other."""
    if observations > MOST_OBSERVATIONS:
        raise InputError(
            f"localization.correlation takes at most {MOST_OBSERVATIONS:,} observations in an analysis, "
            f"not {observations:,}; set observations.thin or observations.average"
        )


class Selection:
    """A search for pairs among a plan's observations `numbers`, whose `priors` are (observations, states).

    It is not collective.
    """

    def __init__(self, plan: Plan, numbers: Indices, priors: Floats, members: int, capped: bool = True) -> None:
        """The threshold is that for so many `members`, whatever static states follow them.

        If `capped`, an element takes at most `localization.max_observations`.
        """
        self._most = plan.scheme.localization.max_observations if capped else None
        self.sources = plan.observations.everywhere.take(numbers)
        self._taper = plan.taper
        self._sites = sites_of(self.sources, plan.taper) if plan.localized else None
        self._threshold = (plan.scheme.localization.correlation or 0) / math.sqrt(members)
        self._doubt = (
            2 * (priors.shape[1] + 4) * float(np.finfo(np.float32).eps)
        )  # beyond any error of single precision
        deviations = deviations_of(priors)
        self._unit = deviations * _inverse_lengths(deviations)
        self._rough_unit = self._unit.astype(np.float32)

    def _correlated(self, deviations: Floats, among: Indices | slice) -> tuple[Indices, Indices]:
        """Single precision finds them quickly. Doubtful ones are settled one by one, so any ranks choose alike."""
        scale = _inverse_lengths(deviations)
        rough = self._rough_unit[among]
        sizes = np.multiply(deviations, scale, out=np.empty(deviations.shape, np.float32)) @ rough.T
        found = np.flatnonzero(np.abs(sizes, out=sizes) > max(self._threshold - self._doubt, 0))
        element, observation = np.divmod(found, max(len(rough), 1))
        observation = observation if isinstance(among, slice) else among[observation]
        is_kept = sizes.ravel()[found] > self._threshold + self._doubt
        doubtful = np.flatnonzero(~is_kept)
        exact = (deviations[element[doubtful]] * self._unit[observation[doubtful]]).sum(1)
        is_kept[doubtful] = np.abs(exact) * scale[element[doubtful], 0] >= self._threshold
        return element[is_kept], observation[is_kept]

    def pairs(self, deviations: Floats, places: Places, run: range, among: Indices | slice) -> Pairs:
        """Return the pairs of a `run` of some elements with the observations `among`, whose numbers rise."""
        element, observation = self._correlated(deviations[run.start : run.stop], among)
        if self._sites is None or not len(element):
            return Pairs(element + run.start, observation, np.ones(len(element)))
        used, position = np.unique(observation, return_inverse=True)
        own_places = places.take(np.arange(run.start, run.stop))
        weight = weights_between(self._taper, self.sources.take(used), own_places)[position, element]
        is_kept = weight > 0
        if self._most:  # each element keeps those of the largest weight, and the earlier of equals
            order = np.lexsort((-weight, element))
            is_kept[order] &= np.arange(len(order)) - np.searchsorted(element, element[order]) < self._most
        return Pairs(element[is_kept] + run.start, observation[is_kept], weight[is_kept])

    def _runs(self, places: Places, tiles: Tiles) -> Iterator[tuple[range, Indices | slice]]:
        """A few elements at a time, with the observations that are within their reach."""
        starts = tiles.start if self._sites else tiles.start[[0, -1]]
        for tile in range(len(starts) - 1):
            near = survey(places, tiles, tile, self.sources, self._sites, self._taper)[0] if self._sites else None
            count = len(self._unit if near is None else near)
            step = max(_CORRELATIONS_AT_ONCE // max(count, 1), _FEWEST_ELEMENTS)
            for first in range(starts[tile], starts[tile + 1], step) if count else ():
                yield range(first, min(first + step, starts[tile + 1])), slice(None) if near is None else near

    def batches(self, deviations: Floats, places: Places, tiles: Tiles) -> Iterator[Pairs]:
        """Yield all the pairs of some tiles, whose `deviations` are (elements, members).

        Each element is in one batch.
        """
        waiting: list[Pairs] = []
        count = 0
        for run, among in self._runs(places, tiles):
            waiting.append(self.pairs(deviations, places, run, among))
            count += len(waiting[-1].element)
            if count > _PAIRS_AT_ONCE:
                yield Pairs(*map(np.concatenate, zip(*waiting, strict=True)))
                waiting, count = [], 0
        if count:
            yield Pairs(*map(np.concatenate, zip(*waiting, strict=True)))
