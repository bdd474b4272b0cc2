"""The localization settings as a taper, and observations as the places that it is measured from."""

import math
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Localization
from parenkf.errors import InputError, listing
from parenkf.geometry.cutoffs import make_taper
from parenkf.geometry.space import Space
from parenkf.kernels.search.places import Places
from parenkf.kernels.search.taper import Taper
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.matching import for_types
from parenkf.observations.screening import Screened, is_candidate
from parenkf.observations.table import Table
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state.fields import Schema

_SAMPLE = 1 << 15
_SAMPLE_A_RANK = 128


def space_of(schema: Schema) -> Space:
    """The grid's sphere or plane. It is a plane if nothing has a position."""
    return schema.space or Space(spherical=False)


def taper_for(screened: Screened, schema: Schema, localization: Localization) -> Taper:
    """Build the taper. Its variables are the schema's, and one more for observations that are of no single variable."""
    kinds = screened.table.kind
    field = screened.sources.field
    fields = list(schema.by_name.values())
    by_type = for_types(localization.cutoffs, kinds, screened.sources.observed)
    cutoffs = np.array(
        [cutoff or localization.cutoff_km or localization.cutoff or math.inf for cutoff in by_type], float
    )
    placed = np.array([f < 0 or fields[f].grid.space is not None for f in field], bool)
    used = np.bincount(kinds.code[screened.candidates()], minlength=len(field)) > 0
    if (field < 0).any():  # screening has let through the types of which no observation has a position
        placed[kinds.code[is_candidate(screened.status) & np.isnan(screened.table.x)]] = False
    bare = np.flatnonzero(np.isinf(cutoffs) & placed & used)
    if localization.horizontal and len(bare):
        raise InputError(
            f"localization.cutoffs has none for {listing(kinds.names[k] for k in bare)}; add them, or a cutoff for all"
        )
    impact = np.ones((len(field), len(fields) + 1))
    for kind, allowed in enumerate(for_types(localization.updates, kinds, screened.sources.observed)):
        if allowed is not None:
            impact[kind, :-1] = [f.base_name in allowed for f in fields]
    cutoffs[~placed] = math.inf
    by_type = for_types(localization.vertical_cutoffs, kinds, screened.sources.observed)
    vertical = np.array([cutoff or localization.vertical_cutoff or math.inf for cutoff in by_type], float)
    if not localization.vertical:
        vertical[:] = math.inf
    return make_taper(space_of(schema), cutoffs, impact, vertical, localization.taper == "boxcar")


def embed_observations(table: Table, rows: Indices, schema: Schema) -> Floats:
    """Return the positions of some rows in space, as (rows, 3). An observation that has no position gets NaN."""
    xyz = space_of(schema).embed(table.x[rows], np.zeros(len(rows)) if schema.is_line else table.y[rows])
    xyz[np.isnan(xyz.sum(1))] = np.nan
    return xyz


def first_at_each_place(xyz: Floats) -> Indices:
    """Consecutive observations at one position share a point: the row of the first."""
    new = np.ones(len(xyz), bool)
    new[1:] = (xyz[1:] != xyz[:-1]).any(1)
    return np.maximum.accumulate(np.arange(len(xyz), dtype=np.int32) * new)


class ObservingDensity(NamedTuple):
    """A sample of one analysis's observations, by which the state is shared out among the ranks."""

    taper: Taper
    sample: Places
    weight: float  # the observations that each of the sample stands for
    observations: int  # in the largest analysis


def sample_rows(rows: Indices, count: int) -> Indices:
    """Draw one of each run of `rows` at random, so that no pattern in a file can bias the sample."""
    if len(rows) <= count:
        return rows
    return rows[((np.arange(count) + np.random.default_rng(0).random(count)) * (len(rows) / count)).astype(np.int64)]


def density_of(
    world: World, screened: Screened, schema: Schema, localization: Localization, each: int | None = None
) -> ObservingDensity:
    """Collective: sample the observations. If they only stand for an analysis's, `each` is the number that it has."""

    def work() -> ObservingDensity:
        candidates = screened.candidates()
        rows = sample_rows(candidates, _SAMPLE + _SAMPLE_A_RANK * world.size)
        xyz = embed_observations(screened.table, rows, schema)
        kind = screened.table.kind.code[rows].astype(np.int32)
        sample = Places(xyz, first_at_each_place(xyz), np.full(len(rows), np.nan), kind)
        count = len(candidates) if each is None else each
        return ObservingDensity(taper_for(screened, schema, localization), sample, count / max(len(rows), 1), count)

    return made_once(world, work)


def without_observations(schema: Schema) -> ObservingDensity:
    """Return an empty sample, for a command that makes no analysis."""
    nothing = np.empty(0)
    numbers = np.empty(0, np.int32)
    taper = make_taper(space_of(schema), nothing, np.empty((0, len(schema.by_name) + 1)), nothing, False)
    return ObservingDensity(taper, Places(np.empty((0, 3)), numbers, nothing, numbers), 0.0, 0)
