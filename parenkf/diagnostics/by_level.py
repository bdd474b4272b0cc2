"""Innovations by type and level, for a summary. The layers are fixed, so that any runs can be compared."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Floats, Indices, Integers
from parenkf.observations.table import ASSIMILATED, EVALUATED, Level, Table
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.world import World

_AT_ONCE = 1 << 15
# Edges at 1, 1.5, 2, 3, 4 ... in each power of ten suit pressures, depths, sigma and level numbers alike.
_SIZES = np.array([float(f"{first}e{power}") for power in range(-3, 9) for first in (1, 1.5, 2, 3, 4, 5, 6, 7, 8, 9)])
_EDGES = np.concatenate([[-np.inf], -_SIZES[::-1], [0], _SIZES, [np.inf]])


def _layers_of(table: Table, rows: Indices) -> Integers:
    """Return one number for each type, kind of level and layer."""
    layer = np.searchsorted(_EDGES, table.level[rows], "right") - 1
    return (table.kind.code[rows].astype(np.int64) * len(Level) + table.level_kind[rows]) * len(_EDGES) + layer


def innovations_by_level(
    world: World, table: Table, status: Integers, statistics: Mapping[str, Floats]
) -> dict[str, list[dict[str, Any]]]:
    """Collective: by type, an entry for each layer that has assimilated or evaluated observations."""
    part = world.part_of(len(table))
    is_used = (status[part] == ASSIMILATED) | (status[part] == EVALUATED)
    rows = part.start + np.flatnonzero(
        is_used & np.isfinite(table.level[part]) & (table.level_kind[part] != Level.SURFACE)
    )
    of_kind = _layers_of(table, rows)
    layers = np.unique(np.concatenate(world.gather(np.unique(of_kind))))
    if not len(layers):
        return {}
    number = np.searchsorted(layers, of_kind)
    counts = world.sum(np.bincount(number, minlength=len(layers)))
    sums = ExactSums(world, 3, len(layers))
    for some in (slice(first, first + _AT_ONCE) for first in range(0, len(rows), _AT_ONCE)):
        innovation = table.value[rows[some]] - statistics["prior_mean"][rows[some]]
        expected = statistics["prior_spread"][rows[some]] ** 2 + table.error_sd[rows[some]] ** 2
        sums.add(np.array([innovation, innovation**2, expected]), number[some])
    found: dict[str, list[dict[str, Any]]] = {}
    for key, count, (bias, square, variance) in zip(
        layers.tolist(), counts.tolist(), (sums.totals() / counts).T.tolist(), strict=True
    ):
        rest, layer = divmod(key, len(_EDGES))
        kind, level_kind = divmod(rest, len(Level))
        found.setdefault(table.kind.names[kind], []).append(
            {
                "level_kind": Level(level_kind).name.lower(),
                "from": float(_EDGES[layer]),
                "to": float(_EDGES[layer + 1]),
                "count": count,
                "prior_bias": bias,
                "prior_rms": square**0.5,
                "expected_rms": variance**0.5,
            }
        )
    return found
