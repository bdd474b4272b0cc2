"""The localization settings, made ready for one domain."""

import numpy as np

from parenkf.config.tables import Localization
from parenkf.engine.decomposition.domain import Domain, Span
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.decomposition.remote_values import SomeStates, columns_of
from parenkf.engine.observing.cutoffs import CutoffField
from parenkf.engine.observing.levels import Levels
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper
from parenkf.numerics.arrays import Floats


class Localizer:
    """The localization that all analyses with these settings share.

    Its methods are collective unless they say otherwise.
    """

    def __init__(self, domain: Domain, settings: Localization, taper: Taper, cutoff_field: CutoffField | None) -> None:
        self.domain = domain
        self.taper = taper
        self.cutoff_field = cutoff_field
        self.levels = Levels(columns_of(domain), settings) if settings.vertical else None
        self.model_levels = Levels(columns_of(domain), settings) if settings.vertical_modes else None
        self._element_levels: Floats | None = None  # stored as a member is, if they differ between columns

    def place_elements(self, ensemble: Ensemble, mean: SomeStates) -> None:
        """Find the level of each element, if that depends on its column."""
        domain = self.domain
        levels = self.levels
        if not (levels and levels.by_column):
            return
        if self._element_levels is None:
            self._element_levels = ensemble.new_states(1)[0]
        spans = domain.spans(domain.whole)
        nothing = np.empty(0, np.int64)
        for _ in range(domain.world.largest(len(domain.whole.spans))):
            span = next(spans, None)
            if span:
                kind = span.places.kind
                column = domain.packing.column[span.places.point]
                found = levels.of_elements(kind, span.plane - domain.schema.first_plane[kind], column, mean)
                self._element_levels[span.elements][span.order] = found
                ensemble.release()
            else:
                levels.of_elements(nothing, nothing, nothing, mean)

    def places_of(self, span: Span) -> Places:
        """Not collective: the places of a span's elements, with their levels; or in model space, with their planes."""
        if self.model_levels:
            return span.places._replace(level=span.plane.astype(float))
        if self._element_levels is not None:
            return span.places._replace(level=self._element_levels[span.elements][span.order].astype(float))
        return span.places._replace(level=self.levels.by_plane[span.plane]) if self.levels else span.places
