"""Observations given as columns in Python."""

import contextlib
import zlib
from typing import Any

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.correlations import Batch, batches_of
from parenkf.observations.extra_columns import LONGEST_VECTOR, as_text, packed
from parenkf.observations.operators import HeldValues
from parenkf.observations.readers.columns import ReaderOptions, assemble, check_layout, find_layout
from parenkf.observations.readers.labelled import plain_columns
from parenkf.observations.readers.layers import Part, names_of_parts, with_layers
from parenkf.observations.readers.placing import on_the_grid
from parenkf.observations.table import Table
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state.clock import names_a_date
from parenkf.state.dates import read_times
from parenkf.state.fields import Schema
from parenkf.storage.labels import is_labelled

_WHERE = "`observations`"


def _unmasked(column: Any) -> Array:
    return np.asarray(np.ma.filled(column.astype(float), np.nan) if np.ma.is_masked(column) else column)


def _is_a_column(given: Any) -> bool:
    return isinstance(given, list | tuple) or np.ndim(given) > 0


def _part(columns: dict[str, Any], name: str, count: int, role: str, where: str) -> Part:
    """A retrieval's vectors. One may serve all the observations, and a pressure is in Pa."""
    try:
        values: Floats = np.ma.filled(np.ma.asarray(columns[name], float), np.nan)
        return Part(np.broadcast_to(values, (count, values.shape[-1])), "", "Pa" if role == "pressure" else "")
    except (LookupError, ValueError, TypeError):
        raise InputError(f"{where} needs the column {name!r}, as (observations, layers)") from None


def table_of_columns(columns: dict[str, Any], request: ReaderOptions, where: str) -> Table:
    """From arrays by heading. Messages call them `where`."""
    settings = request.settings
    layout = find_layout(columns, request, where)
    check_layout(layout, columns, request, where)
    names = list(columns)
    given = list(columns.values())
    roles = {k: role for role, k in layout.roles.items()}
    cells = {}
    observed = given[next(iter(layout.wide.values()), layout.roles.get("value", 0))]
    shape = np.shape(observed) or (max((len(given[k]) for k in roles if _is_a_column(given[k])), default=1),)
    for k in (*roles, *layout.wide.values()):
        try:
            words = roles.get(k) in ("variable", "units", "time", "date")
            values = np.asarray(given[k]) if words else np.ma.filled(np.ma.asarray(given[k], float), np.nan)
            cells[k] = np.broadcast_to(values, shape).ravel()
        except (ValueError, TypeError):
            raise InputError(
                f"{where}: the column {names[k]!r} must hold one {'entry' if words else 'number'}, "
                "or one for each value"
            ) from None
    for key, k in layout.extra_columns.items():
        with contextlib.suppress(ValueError):  # of another length, and so not about the observations
            column = _unmasked(given[k])
            if column.shape[:-1] == shape and 0 < column.shape[-1] <= LONGEST_VECTOR:
                cells.setdefault(k, packed(column.reshape(-1, column.shape[-1])))
                continue
            column = np.broadcast_to(column, shape).ravel()
            is_numbers = column.dtype.kind in "fiub" or request.is_for_quantities(key)
            cells.setdefault(k, column.astype(float) if is_numbers else as_text(column))
    time = layout.roles.get("time", layout.roles.get("date"))
    moments = None
    if time is not None:
        declared = layout.units.get(time, "")
        form = declared if names_a_date(declared) else settings.date_format
        moments = read_times(cells[time], request.calendar, form, where)
    table = assemble(layout, cells, moments, request, where)
    for kind in settings.retrievals.keys() & set(table.kind.names):
        names_by_role = names_of_parts(kind, settings.retrievals[kind], where)
        parts = {role: _part(columns, name, len(table), role, where) for role, name in names_by_role.items()}
        table = with_layers(table, parts, request, where, kind)
    return table


def with_only_type(columns: dict[str, Any], request: ReaderOptions, where: str) -> dict[str, Any]:
    """Return the columns, with a `variable` if they have none and only one type is possible."""
    roles = find_layout(columns, request, where).roles
    is_implied = "variable" not in roles and "value" in roles and request.only_type
    return columns | {"variable": request.only_type} if is_implied else columns


def _table_of(observations: Any, config: tables.Config, schema: Schema) -> Table:
    settings = config.observations
    if not (hasattr(observations, "keys") or is_labelled(observations)):
        raise InputError(f"{_WHERE} must be a mapping of columns, a DataFrame, or the paths of files")
    request = ReaderOptions.of(config, schema)
    columns = with_only_type(plain_columns(observations), request, _WHERE)
    return on_the_grid(_WHERE, table_of_columns(columns, request, _WHERE), schema, settings)


def shared_table(world: World, observations: Any, config: tables.Config, schema: Schema) -> Table:
    """Collective: rank 0's. Other ranks pass the same, or None."""
    with world.together():
        table = None if observations is None and not world.is_root else _table_of(observations, config, schema)
    marks = world.gather(None if table is None else zlib.crc32(table.value.tobytes(), zlib.crc32(table.x.tobytes())))
    if len(set(marks) - {None}) > 1:
        raise InputError(
            f"{_WHERE} differ between ranks; pass all of them on rank 0, and the same or None on the others"
        )
    return made_once(world, lambda: table)  # type: ignore[return-value]


def held_values(given: Any, members: int, count: int) -> HeldValues:
    """The argument `precomputed`, checked against so many members and observations."""
    values: Floats = np.ma.filled(np.ma.asarray(given, float), np.nan)
    if values.shape != (members, count):
        raise InputError(
            f"`precomputed` has the shape {values.shape}, not (members, observations) = {(members, count)}"
        )
    rows = np.flatnonzero(~np.isnan(values).all(0))
    return HeldValues(rows, values.T[rows])


def batches_from_matrix(matrix: Any, count: int) -> list[Batch]:
    """The argument `correlations`, dense or sparse, for `count` observations."""
    from scipy.sparse import coo_array

    if np.shape(matrix) != (count, count):
        raise InputError(f"`correlations` has the shape {np.shape(matrix)}, but there are {count} observations")
    sparse = coo_array(matrix)
    values: Floats = sparse.data.astype(float)
    return batches_of(sparse.row, sparse.col, values, count, "`correlations`")
