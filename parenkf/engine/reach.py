"""The localization settings as a taper, and observations as the places that it is measured from."""

import math

import numpy as np

from parenkf.config.schema import Config
from parenkf.errors import InputError, listing
from parenkf.geometry.cutoffs import make_taper
from parenkf.geometry.space import Space
from parenkf.kernels.places import Places
from parenkf.kernels.taper import Taper
from parenkf.numerics.arrays import Array
from parenkf.observations.screening import Screened, for_types
from parenkf.state.fields import Schema
from parenkf.state.inference import NOISE_SUFFIX


def space_of(schema: Schema) -> Space:
    return schema.space or Space(spherical=False)


def taper_for(screened: Screened, schema: Schema, config: Config) -> Taper:
    """Its variables are the schema's, and one more for observations that are of no single variable."""
    near, kinds, field = config.localization, screened.table.kind, screened.sources.field
    fields = list(schema.by_name.values())
    own = for_types(near.cutoffs, kinds, field, schema)
    cutoffs = np.array([cutoff or near.cutoff_km or near.cutoff or math.inf for cutoff in own], float)
    placed = np.array([f < 0 or fields[f].grid.space is not None for f in field], bool)
    used = np.bincount(kinds.code[screened.candidates()], minlength=len(field)) > 0
    if near.horizontal and (bare := np.flatnonzero(np.isinf(cutoffs) & placed & used)).size:
        raise InputError(
            f"localization.cutoffs has none for {listing(kinds.names[k] for k in bare)}; add them, or a cutoff for all"
        )
    impact = np.ones((len(field), len(fields) + 1))
    for kind, allowed in enumerate(for_types(near.updates, kinds, field, schema)):
        if allowed is not None:
            impact[kind, :-1] = [(f.name if f.stored else f.name.removesuffix(NOISE_SUFFIX)) in allowed for f in fields]
    cutoffs[~placed] = math.inf
    return make_taper(space_of(schema), cutoffs, impact, near.vertical_cutoff or math.inf, near.taper == "boxcar")


def observation_places(screened: Screened, rows: Array, schema: Schema) -> Places:
    """Consecutive observations at one position share a point. Levels are filled in later."""
    table, lined = screened.table, schema.is_line
    x, y = table.x[rows], np.zeros(len(rows)) if lined else table.y[rows]
    new = np.ones(len(rows), bool)
    new[1:] = (x[1:] != x[:-1]) | (y[1:] != y[:-1])
    xyz = space_of(schema).embed(x[new], y[new])
    xyz[np.isnan(xyz).any(1)] = np.nan
    return Places(
        xyz, np.cumsum(new, dtype=np.int32) - 1, np.full(len(rows), np.nan), table.kind.code[rows].astype(np.int32)
    )
