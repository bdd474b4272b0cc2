"""The columns of observation files beyond the usual ones. Each is numbers, or text as bytes."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array

MOST_COLUMNS = 200
LONGEST_TEXT = 128  # bytes; more are cut off

Further = dict[str, Array]  # by heading, spelt `plain`


def as_text(words: Iterable[Any]) -> Array:
    """A column of words, as UTF-8."""
    return np.array([str(word).strip().encode(errors="replace")[:LONGEST_TEXT] for word in words], bytes)


def common_types(parts: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """For each column of any part, a type that holds the values of all."""
    types: dict[str, str] = {}
    for part in parts:
        for name, own in part.items():
            types[name] = np.promote_types(types.get(name, own), own).str
    return types


def conformed(extra_columns: Further, count: int, types: Mapping[str, str]) -> Further:
    """In these types, with blanks for the columns that it lacks."""
    return {
        name: extra_columns[name].astype(dtype, copy=False)
        if name in extra_columns
        else np.full(count, b"" if np.dtype(dtype).kind == "S" else np.nan, dtype)
        for name, dtype in types.items()
    }


def stacked(parts: Sequence[Further], counts: Sequence[int], types: Mapping[str, str]) -> Further:
    """The columns of several tables, one after another."""
    whole = [conformed(part, count, types) for part, count in zip(parts, counts, strict=True)]
    return {name: np.concatenate([part[name] for part in whole]) for name in types}


def for_a_user(column: Array) -> Array:
    """Numbers, with NaN for a blank, if all are numbers; else strings."""
    if column.dtype.kind != "S":
        return np.array(column)
    try:
        return np.where(np.isin(column, [b"", b"NA"]), b"nan", column).astype(float)
    except ValueError:
        return np.char.decode(column, errors="replace")


def numbers_if_plain(column: Array) -> Array:
    """Text that is all numbers, as such; but codes like 01001 stay text."""
    if (
        column.dtype.kind != "S"
        or (np.char.startswith(column, b"0") & np.char.isdigit(column) & (column != b"0")).any()
    ):
        return column
    numbers = for_a_user(column)
    return numbers if numbers.dtype.kind == "f" else column
