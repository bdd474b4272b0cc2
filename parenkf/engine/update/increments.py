"""How far an analysis moved the mean, and where it moved each variable most."""

from typing import Any

import numpy as np

from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.kernels.arrays.packing import list_slab
from parenkf.numerics.arrays import Floats
from parenkf.state.fields import Field
from parenkf.state.slabs import cut

_AT_ONCE = 1 << 18  # values


def _place_of(field: Field, element: int) -> dict[str, Any]:
    index = np.unravel_index(element, field.flat_shape)
    place: dict[str, Any] = {
        "index": {field.dims[axis]: int(k) for axis, k in sorted(zip(field.axes, index, strict=True))}
    }
    plane, column = divmod(element, field.grid.size)
    if field.grid.space:
        x, y = field.grid.coordinates(np.array([column]))
        place |= zip(
            ("lon", "lat") if field.grid.space.spherical else ("x", "y"), (float(x[0]), float(y[0])), strict=True
        )
    if field.vertical:
        place["level"] = float(field.vertical.values[plane % field.levels])
    return place


class Increments:
    """`state` holds the prior mean of a band from `before` the update, and its increment `after`."""

    def __init__(self, ensemble: Ensemble, seldom_used: bool) -> None:
        self.ensemble = ensemble
        self.state = ensemble.new_states(1, seldom_used=seldom_used)
        # By variable: (size, the negative of its element, increment), so that the first of equals is the greatest.
        self._largest = [(0.0, 0, 0.0)] * len(ensemble.domain.schema.fields)

    def before(self) -> None:
        """Note the prior's mean, for the band in hand."""
        self.ensemble.mean_into(self.state[0])

    def after(self, moments: Floats | None) -> None:
        """It also fills `moments` (2, elements) with the posterior mean and spread."""
        ensemble = self.ensemble
        increment = self.state[0]
        for part in ensemble.slices():
            mean, spread = ensemble.moments(part)
            increment[part] = mean.astype(increment.dtype) - increment[part]
            if moments is not None:
                moments[:, part] = mean, spread
        for number, item in enumerate(ensemble.domain.schema.fields):
            self._note(number, item)

    def _note(self, number: int, field: Field) -> None:
        ensemble = self.ensemble
        domain = self.ensemble.domain
        for slab in cut(field, _AT_ONCE, None, ensemble.columns_of(field)):
            slab_index, width = domain.slab_index(slab, ensemble.band, entire=True)
            positions, places = list_slab(domain.packing, slab_index, width)
            values = np.nan_to_num(self.state[0, positions - ensemble.origin])
            size = np.abs(values)
            if size.max(initial=0) > 0:
                best = np.flatnonzero(size == size.max())
                best = best[places[best].argmin()]
                plane, column = divmod(int(places[best]), width)
                element = int(slab.planes[plane]) * field.grid.size + slab.columns.start + column
                self._largest[number] = max(self._largest[number], (float(size[best]), -element, float(values[best])))
            ensemble.release()

    def largest(self) -> dict[str, dict[str, Any]]:
        """Collective: by variable, the increment of the greatest size, and where it is."""
        by_variable = map(max, zip(*self.ensemble.world.gather(self._largest), strict=True))
        return {
            field.name: {"increment": increment, **(_place_of(field, -negative) if size else {})}
            for field, (size, negative, increment) in zip(self.ensemble.domain.schema.fields, by_variable, strict=True)
        }
