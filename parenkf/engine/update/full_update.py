"""The filter's update with all that goes with it: augmentation, relaxation, posterior inflation and rotation."""

from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Inflation
from parenkf.engine.decomposition.domain import Span
from parenkf.engine.observing.localizer import Localizer
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.filters import Update
from parenkf.engine.update.sweep import Effort
from parenkf.kernels.arrays.inflation import inflate, relax_to_perturbations, relax_to_spread
from parenkf.kernels.arrays.transform import apply_transform
from parenkf.kernels.search.places import Places, Tiles
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Floats, Mask


def mix(x: Floats, transform: Transform) -> None:
    """Apply one transform of the members to every element of `x`."""
    apply_transform(x, transform.left, transform.right, np.ones(x.shape[1], bool))


class FullUpdate(NamedTuple):
    """The step from the inflated prior to the posterior, for any of this rank's values as (members, elements)."""

    filter: Update
    localizer: Localizer
    augmentation: Augmentation | None
    inflation: Inflation
    rotation: Transform | None
    effort: Effort

    def _filter(
        self, x: Floats, places: Places, tiles: Tiles, expanded: Floats | None, learning: Learning | None
    ) -> Mask:
        changed = np.zeros(x.shape[1], bool)
        if learning is not None and self.filter.for_inflation:
            self.filter.for_inflation(x.copy(), places, tiles, changed.copy(), learning)
            learning = None
        self.effort.add_pairs(self.filter.apply(x if expanded is None else expanded, places, tiles, changed, learning))
        if self.augmentation and expanded is not None:
            self.augmentation.reduce(x, expanded, changed)
        return changed

    def apply(
        self, x: Floats, places: Places, tiles: Tiles, expanded: Floats | None, learning: Learning | None = None
    ) -> Mask:
        """Update `x` in place, and return which elements changed. `expanded` is its larger ensemble, if any."""
        settings = self.inflation
        prior = x.copy() if settings.rtps or settings.rtpp else x
        changed = self._filter(x, places, tiles, expanded, learning)
        schema = self.localizer.domain.schema
        if settings.rtpp:
            relax_to_perturbations(x, prior, schema.by_variable(settings.rtpp, places.kind, 0.0))
        if settings.rtps:
            relax_to_spread(x, prior, schema.by_variable(settings.rtps, places.kind, 0.0))
        if settings.posterior != 1:
            inflate(x, schema.by_variable(settings.posterior, places.kind, 1.0))
        if self.rotation:
            mix(x, self.rotation)
        return changed

    def expand(self, x: Floats, span: Span | None) -> Floats | None:
        """Return the larger ensemble for the members `x` of a span, or None if there is no augmentation."""
        return self.augmentation.expand_state(x, span) if self.augmentation else None

    def smooth(self, x: Floats, span: Span) -> None:
        """Give an earlier ensemble the same update (Evensen, appendix D), but no inflation."""
        self._filter(x, self.localizer.places_of(span), span.tiles, self.expand(x, None), None)
        if self.rotation:
            mix(x, self.rotation)
