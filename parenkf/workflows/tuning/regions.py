"""The observations that a tuning looks at: all of them if they are few, and else those of some regions."""

import numpy as np

from parenkf.engine.decomposition.density import embed_observations, space_of
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.screening import Screened
from parenkf.observations.table import ASSIMILATED
from parenkf.state.fields import Schema

ALL_UP_TO = 1600  # observations
A_REGION = 1000
REGIONS = 4


def distances(xyz: Floats, others: Floats, schema: Schema) -> Floats:
    """(xyz, others), in km on the sphere."""
    space = space_of(schema)
    squares = np.zeros((len(xyz), len(others)))
    for axis, period in enumerate(space.periods):
        gap = np.abs(xyz[:, axis, None] - others[:, axis])
        squares += (np.minimum(gap % period, -gap % period) if period else gap) ** 2
    chord = np.sqrt(squares)
    return 2 * np.arcsin(np.minimum(chord / 2, 1)) / space.length(1.0) if space.spherical else chord


def places_of(xyz: Floats) -> Indices:
    """A number for each position, counted from 0."""
    return np.unique(xyz, axis=0, return_inverse=True)[1].ravel()


def choose_regions(screened: Screened, schema: Schema, count: int) -> list[Indices]:
    """At most `count` sets of rows. Each is the nearest to an observation, and those are of each type in turn."""
    table = screened.table
    rows = np.flatnonzero((screened.status == ASSIMILATED) & ~np.isnan(table.x))
    if len(rows) <= ALL_UP_TO:
        return [rows] if len(rows) else []
    generator = np.random.default_rng(0)
    xyz = embed_observations(table, rows, schema)
    regions: list[Indices] = []
    while len(regions) < count and len(rows) > A_REGION // 2:
        kind = table.kind.code[rows]
        counts = np.bincount(kind)
        commonest = np.argsort(-counts, kind="stable")[: np.count_nonzero(counts >= 0.01 * len(rows)) or 1]
        centre = generator.choice(np.flatnonzero(kind == commonest[len(regions) % len(commonest)]))
        nearest = np.argsort(distances(xyz, xyz[[centre]], schema)[:, 0], kind="stable")[:A_REGION]
        regions.append(np.sort(rows[nearest]))
        rows, xyz = np.delete(rows, nearest), np.delete(xyz, nearest, 0)
    return regions
