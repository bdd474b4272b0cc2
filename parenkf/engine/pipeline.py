"""All that happens to the state: inflate, update, relax, rotate and bound, a few tiles at a time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from parenkf.config.schema import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.domain import Span
from parenkf.engine.ensemble import Ensemble
from parenkf.engine.updates import Update
from parenkf.kernels.adaptive import Learning
from parenkf.kernels.inflation import clip, inflate, moments, relax_to_perturbations, relax_to_spread
from parenkf.kernels.transform import apply_transform
from parenkf.methods.transform import Transform, random_rotation, subspace_inflation
from parenkf.numerics.arrays import Array
from parenkf.numerics.randomness import Purpose, generator_for


class Adaptive(NamedTuple):
    """By element: the variance factor, and its standard deviation."""

    factor: Array
    sd: Array

    def take_from(self, factor: Array, sd: Array) -> None:
        """An earlier analysis's, where it has them."""
        for part, earlier in zip(self, (factor, sd), strict=True):
            np.copyto(part, earlier, where=~np.isnan(earlier))


class Pipeline:
    def __init__(self, ensemble: Ensemble, config: Config) -> None:
        self.ensemble, self.config, self.told = ensemble, config, config.inflation
        fields, size = ensemble.domain.schema.fields, ensemble.domain.size
        self.adaptive = (
            Adaptive(np.full(size, self.told.initial), np.full(size, self.told.sd)) if self.told.adaptive else None
        )
        self._bounds = ensemble.domain.schema.bounds(config.bounds)
        self._bounded = bool(np.isfinite(self._bounds).any())
        self._frozen = np.array([not (item.stored or config.noise.estimate) for item in fields])
        longest = max((span.elements.stop - span.elements.start for span in ensemble.spans), default=0)
        self._buffer = np.empty(ensemble.members * longest, ensemble.dtype)
        self._mixings: list[Transform] = []
        self.pairs, self.clipped = 0, np.zeros(len(fields), np.int64)

    def damp(self) -> None:
        if self.adaptive and self.told.damping != 1:
            self.adaptive.factor[:] = 1 + self.told.damping * (self.adaptive.factor - 1)

    def prior_factor(self, elements: slice) -> Array | float:
        return self.told.prior * np.sqrt(self.adaptive.factor[elements]) if self.adaptive else self.told.prior

    def _take(self, values: Array, span: Span) -> Array:
        part = values[: self.ensemble.members, span.elements]
        copy = self._buffer[: part.size].reshape(part.shape)
        copy[:] = part
        return copy

    def _mix(self, x: Array, mixings: Sequence[Transform]) -> None:
        for left, right in mixings:
            apply_transform(x, left, right, np.ones(x.shape[1], bool))

    def _update(self, x: Array, span: Span, update: Update, learning: Learning | None) -> Array:
        """From the inflated prior to the posterior; returns which elements the observations changed."""
        told, changed = self.told, np.zeros(x.shape[1], bool)
        prior = x.copy() if told.rtps or told.rtpp else x
        self.pairs += update.apply(x, span.places, span.tiles, changed, learning)
        if told.rtpp:
            relax_to_perturbations(x, prior, told.rtpp)
        if told.rtps:
            relax_to_spread(x, prior, told.rtps)
        if told.posterior != 1:
            inflate(x, told.posterior)
        self._mix(x, self._mixings)
        return changed

    def _bound(self, x: Array, span: Span) -> None:
        kind = span.places.kind
        lowest, highest = self._bounds[:, kind]
        if self.config.filter.scheme.static:  # only the mean is a state; the deviations must stay as they are
            inside = (mean := moments(x)[0]).copy()[None]
            moved = clip(inside, lowest, highest)
            x += np.nan_to_num(inside - mean)
        else:
            moved = clip(x, lowest, highest)
        self.clipped += np.bincount(kind, moved, len(self.clipped)).astype(np.int64)

    def run(self, update: Update, cycle: int, clock: Stopwatch) -> None:
        ensemble, told, seed = self.ensemble, self.told, self.config.filter.seed
        self._mixings = []
        if self.config.filter.rotate:
            self._mixings.append(
                random_rotation(ensemble.members, generator_for(Purpose.ROTATION, seed, cycle)).cheapest(ensemble.dtype)
            )
        for span in clock.track("update", ensemble.spans, len(ensemble.spans)):
            x, stored, learning = (
                self._take(ensemble.values, span),
                ensemble.values[: ensemble.members, span.elements],
                None,
            )
            if self.adaptive or told.prior != 1:
                inflate(x, self.prior_factor(span.elements))
            if self.adaptive and update.evidence is not None:
                factor, sd = (part[span.elements] for part in self.adaptive)
                learning = Learning(factor, sd, update.evidence, *told.limits, told.sd_floor or told.sd)
            changed = self._update(x, span, update, learning)
            if told.only_updated or self._frozen.any():
                np.copyto(x, stored, where=self._frozen[span.places.kind] | (told.only_updated & ~changed))
            if self._bounded and not told.additive:
                self._bound(x, span)
            stored[:] = x
            ensemble.release()
        if told.additive:
            self._add_inflation()

    def _add_inflation(self) -> None:
        """Hunt's, in a second pass since it needs the whole posterior. Variables count alike whatever their units."""
        ensemble, domain = self.ensemble, self.ensemble.domain
        mean, spread = (part[: domain.size] for part in ensemble.moments())
        variance, count = domain.totals(np.array([spread**2, np.ones(domain.size)]))
        scale = np.sqrt(np.divide(count, variance, out=np.zeros(len(count)), where=variance > 0))
        unit = 2.0**60 / (count.sum() * ensemble.members)  # sums of integers are the same in any order
        gram = np.zeros((ensemble.members, ensemble.members), np.int64)
        for span in ensemble.spans:
            x = np.nan_to_num((self._take(ensemble.values, span) - mean[span.elements]) * scale[span.places.kind])
            for tile in map(np.ascontiguousarray, np.split(x, span.tiles.start[1:-1], axis=1)):
                gram += np.rint(unit * (tile @ tile.T)).astype(np.int64)
            ensemble.release()
        growth = subspace_inflation(domain.world.sum(gram) / unit, self.told.additive).cheapest(ensemble.dtype)
        for span in ensemble.spans:
            self._mix(x := self._take(ensemble.values, span), [growth])
            if self._bounded:
                self._bound(x, span)
            ensemble.values[: ensemble.members, span.elements] = x
            ensemble.release()

    def follow(self, x: Array, span: Span, update: Update) -> None:
        """Treat other values, already inflated, as the state was treated."""
        self._update(x, span, update, None)

    def smooth(self, past: Array, update: Update) -> None:
        """The smoother: an earlier ensemble takes the same update (Evensen, appendix D), but no inflation."""
        for span in self.ensemble.spans:
            x = self._take(past, span)
            update.apply(x, span.places, span.tiles, np.zeros(x.shape[1], bool), None)
            self._mix(x, self._mixings)
            if self._bounded:
                self._bound(x, span)
            past[: self.ensemble.members, span.elements] = x
