"""Which places are hidden from the analysis, so that it can be scored there."""

import numpy as np

from parenkf.numerics.arrays import Floats, Mask
from parenkf.observations.matching import for_named_types
from parenkf.observations.table import Table

# Of a degree or of a plane's unit. It is coarse enough that a position is the same in single precision or as text.
_RESOLUTION = 1e-3


def _mixed(bits: np.ndarray) -> np.ndarray:
    """The finalizer of SplitMix64. It is fixed here, so that every release withholds the same places."""
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


def lot_of_places(x: Floats, y: Floats, spherical: bool) -> Floats:
    """A number from 0 to below 1 that looks random, and depends on nothing but the position."""
    # Decimal positions often end in 5, so the cells' edges lie elsewhere.
    across, up = (
        np.floor(np.clip(np.nan_to_num(c), -1e15, 1e15) / _RESOLUTION + 0.4142).astype(np.int64) for c in (x, y)
    )
    if spherical:
        across %= round(360 / _RESOLUTION)
    bits = _mixed(_mixed(across.view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)) ^ up.view(np.uint64))
    return (bits >> np.uint64(11)) / 2.0**53


def is_withheld(table: Table, setting: float | dict[str, float], observed: tuple[str, ...], spherical: bool) -> Mask:
    """By `observations.withhold`. `observed` is what each type observes. A larger share holds all of a smaller one."""
    share: Floats | float
    if isinstance(setting, dict):
        share = np.array([share or 0.0 for share in for_named_types(setting, table.kind, observed)], float)[
            table.kind.code
        ]
    else:
        share = setting
    return (lot_of_places(table.x, table.y, spherical) < share) & ~np.isnan(table.x)
