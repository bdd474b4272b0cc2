"""The values of a column that share a map, when a stride meets a vertical cutoff or `localization.updates`."""

import numpy as np

from parenkf.engine.observing.localizer import Localizer
from parenkf.numerics.arrays import Floats, Indices, Integers

_RUNGS_A_CUTOFF = 10  # interpolating the taper between them is then right to 2 %
_NO_LEVEL = 1 << 24


class Layers:
    """A *layer* is a level, and a set of variables that the same types of observation update. It has a number.

    Where levels differ between columns, the layers are the rungs of an even ladder, and a value lies between two.
    """

    def __init__(self, localizer: Localizer) -> None:
        taper = localizer.taper
        levels = localizer.levels
        _, first, same = np.unique(taper.impact.T, axis=0, return_index=True, return_inverse=True)
        self._like = first[same.ravel()]  # by variable: the first that is updated alike
        self._levels = np.unique(levels.by_plane[~np.isnan(levels.by_plane)]) if levels else np.empty(0)
        self._step = 0.0
        if levels and levels.by_column and np.isfinite(taper.vertical_cutoff).any():
            self._step = float(taper.vertical_cutoff.min()) / _RUNGS_A_CUTOFF
        self._is_vertical = taper.vertical

    def of(self, level: Floats, kind: Indices) -> tuple[Integers, Floats]:
        """Return the layers (values, 1 or 2) of some values of the variables `kind`, and their shares."""
        if not self._is_vertical:
            number, shares = np.full((len(kind), 1), _NO_LEVEL), np.ones((len(kind), 1))
        elif not self._step:
            number = np.where(np.isnan(level), _NO_LEVEL, np.searchsorted(self._levels, level))[:, None]
            shares = np.ones(number.shape)
        else:
            rung = np.clip(level / self._step, 2 - _NO_LEVEL, _NO_LEVEL - 2)
            below = np.floor(rung)
            number = np.nan_to_num(np.column_stack([below, np.ceil(rung)]), nan=_NO_LEVEL).astype(np.int64)
            above = np.nan_to_num(rung - below)
            shares = np.column_stack([1 - above, above])
        return number * len(self._like) + self._like[kind][:, None], shares

    def level_and_kind(self, layers: Integers) -> tuple[Floats, Indices]:
        """Return the level and a variable of each of some layers."""
        number, kind = np.divmod(layers, len(self._like))
        level = np.full(len(number), np.nan)
        has_level = number != _NO_LEVEL
        level[has_level] = number[has_level] * self._step if self._step else self._levels[number[has_level]]
        return level, kind.astype(np.int32)
