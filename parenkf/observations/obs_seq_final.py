"""Writing obs_seq.final, for DART's diagnostic tools."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.matching import leading_fields
from parenkf.observations.readers.obs_seq import DAYS_BEFORE_1970, MISSING, VERTICAL_CODES
from parenkf.observations.screening import Screened, is_candidate
from parenkf.observations.table import Level, Status
from parenkf.state import units
from parenkf.state.clock import STANDARD, recalendar
from parenkf.state.fields import Schema

_COPIES = {
    "prior ensemble mean": "prior_mean",
    "posterior ensemble mean": "posterior_mean",
    "prior ensemble spread": "prior_spread",
    "posterior ensemble spread": "posterior_spread",
}
_OUTCOMES = {
    Status.ASSIMILATED: 0,
    Status.EVALUATED: 1,
    Status.WITHHELD: 1,
    Status.OUTSIDE: 4,
    Status.MASKED: 4,
    Status.TERRAIN: 4,
    Status.INVALID: 6,
    Status.QUALITY_CONTROL: 6,
    Status.REJECTED: 6,
    Status.OUTLIER: 7,
    Status.BUDDY_CHECK: 7,
}
_NO_POSTERIOR = 2  # added to the outcome of one that is assimilated or evaluated
_NOT_USED = 5
_NO_LEVEL = -2
_FLAGGED_BAD = 99  # an incoming QC above any usual threshold
_CHUNK = 1 << 15


def _levels(screened: Screened, schema: Schema) -> tuple[Array, Array]:
    """DART has no code for a model's own coordinate: those levels become pressures, heights or level numbers."""
    table = screened.table
    fields = list(schema.by_name.values())
    level = np.array(table.level)
    kind = np.array(table.level_kind)
    leading = leading_fields(screened.sources, schema)
    for number, field in enumerate(fields):
        rows = (leading[table.kind.code] == number) & (kind == Level.NATIVE)
        vertical = field.vertical
        if vertical is None:
            level[rows] = 0.0
            kind[rows] = Level.SURFACE
        elif vertical.quantity:
            level[rows] = units.to_si(level[rows], vertical.units)
            kind[rows] = Level.PRESSURE if vertical.quantity == "pressure" else Level.HEIGHT
        else:
            order = np.argsort(vertical.values)
            level[rows] = np.interp(level[rows], vertical.values[order], order + 1, np.nan, np.nan)
            kind[rows] = Level.NUMBER
    code = np.full(len(Level), _NO_LEVEL)
    code[list(VERTICAL_CODES.values())] = list(VERTICAL_CODES)
    return level, np.where(np.isnan(level), _NO_LEVEL, code[kind])


def _on_the_unit_circle(x: Floats, schema: Schema) -> Floats:
    period = schema.space.period[0] if schema.space else 0
    if not period:
        return x
    along_x = next(field.grid for field in schema.by_name.values() if field.grid.space).coordinates()[0]
    return x if along_x.min() >= 0 and along_x.max() <= 1 else (x - along_x.min()) / period % 1


def write_obs_seq(path: Path, screened: Screened, statistics: Mapping[str, Floats], schema: Schema) -> None:
    """Records are in input order, and linked in order of time."""
    table = screened.table
    count = len(screened.table)
    seconds = (
        recalendar(table.time, schema.calendar, STANDARD) + DAYS_BEFORE_1970 * 86400.0 if table.dated else table.time
    )
    days, seconds = np.divmod(np.rint(np.clip(np.nan_to_num(seconds), 0, 1e13)), 86400)
    chain = np.concatenate([[-1], np.lexsort([seconds, days]) + 1, [-1]])
    place = np.argsort(chain[1:-1])
    outcome = np.array([_OUTCOMES.get(fate, _NOT_USED) for fate in Status])[screened.status]
    outcome += _NO_POSTERIOR * (is_candidate(screened.status) & np.isnan(statistics["posterior_mean"]))
    columns = [np.arange(1, count + 1), table.value, *(statistics[name] for name in _COPIES.values())]
    columns += [np.nan_to_num(table.qc, posinf=_FLAGGED_BAD), outcome, chain[place], chain[place + 2]]
    if schema.space and schema.space.spherical:
        columns += [
            np.radians(np.where(np.abs(table.x) <= 360, table.x % 360, np.nan)),
            np.radians(table.y),
            *_levels(screened, schema),
        ]
        location = "loc3d\n%r %r %r %d"
    else:
        columns = [*columns, _on_the_unit_circle(table.x, schema)]
        location = "loc1d\n%r"
    columns += [table.kind.code + 1, seconds, days, table.error_sd**2]
    record = " OBS %d\n" + "%r\n" * 7 + f"%d %d -1\nobdef\n{location}\nkind\n%d\n%d %d\n%r\n"
    names = [re.sub(r"\W", "_", name, flags=re.ASCII).upper()[:31] or "UNNAMED" for name in table.kind.names]
    header = [" obs_sequence", "obs_type_definitions", len(names), *(f"{k} {name}" for k, name in enumerate(names, 1))]
    header += ["  num_copies: 5  num_qc: 2", f"  num_obs: {count}  max_num_obs: {count}", "observation", *_COPIES]
    header += ["Data QC", "DART quality control", f"  first: {chain[1]}  last: {chain[-2]}"]
    with open(path, "w") as file:
        file.writelines(f"{line}\n" for line in header)
        for first in range(0, count, _CHUNK):
            rows = np.column_stack([column[first : first + _CHUNK] for column in columns]).astype(float)
            file.writelines(record % tuple(row) for row in np.where(np.isfinite(rows), rows, MISSING).tolist())
