"""The columns of observation files beyond the usual ones. Each is numbers, text as bytes, or packed vectors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array, Floats

MOST_COLUMNS = 200
LONGEST_TEXT = 128  # bytes; more are cut off
LONGEST_VECTOR = 1000  # numbers for one observation

Further = dict[str, Array]  # by heading, spelt `plain`


def as_text(words: Iterable[Any]) -> Array:
    """A column of words, as UTF-8."""
    if isinstance(words, np.ndarray) and words.dtype.kind == "S" and words.itemsize <= LONGEST_TEXT:
        return np.char.strip(words)
    return np.array([str(word).strip().encode(errors="replace")[:LONGEST_TEXT] for word in words], bytes)


def packed(vectors: Floats) -> Array:
    """A column with one entry for each row of `vectors`, so that it is cut and joined as any other is."""
    return np.ascontiguousarray(vectors, float).view(f"V{8 * vectors.shape[1]}")[:, 0]


def unpacked(column: Array) -> Floats:
    """(observations, numbers). Shorter vectors end in NaN."""
    return np.ascontiguousarray(column).view(float).reshape(len(column), column.itemsize // 8)


def common_types(parts: Iterable[Mapping[str, str]]) -> dict[str, str]:
    """For each column of any part, a type that holds the values of all."""
    types: dict[str, str] = {}
    for part in parts:
        for name, dtype_text in part.items():
            pair = np.dtype(types.get(name, dtype_text)), np.dtype(dtype_text)
            vectors = [dtype for dtype in pair if dtype.kind == "V"]
            types[name] = (max(vectors, key=lambda dtype: dtype.itemsize) if vectors else np.promote_types(*pair)).str
    return types


def _as_type(column: Array | None, count: int, dtype: np.dtype) -> Array:
    if column is not None and column.dtype == dtype:
        return column
    if dtype.kind != "V":
        return np.full(count, b"" if dtype.kind == "S" else np.nan, dtype) if column is None else column.astype(dtype)
    vectors = np.full((count, dtype.itemsize // 8), np.nan)
    if column is not None and column.dtype.kind != "S":
        given = unpacked(column) if column.dtype.kind == "V" else column[:, None]
        vectors[:, : given.shape[1]] = given
    return packed(vectors)


def conformed(extra_columns: Further, count: int, types: Mapping[str, str]) -> Further:
    """In these types, with blanks for the columns that it lacks."""
    return {name: _as_type(extra_columns.get(name), count, np.dtype(dtype)) for name, dtype in types.items()}


def stacked(parts: Sequence[Further], counts: Sequence[int], types: Mapping[str, str]) -> Further:
    """The columns of several tables, one after another."""
    whole = [conformed(part, count, types) for part, count in zip(parts, counts, strict=True)]
    return {name: np.concatenate([part[name] for part in whole]) for name in types}


def for_a_user(column: Array) -> Array:
    """Numbers, with NaN for a blank, if all are numbers; else strings. Vectors are (observations, numbers)."""
    if column.dtype.kind == "V":
        return unpacked(column).copy()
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


def of_the_files(extra_columns: Further) -> Further:
    """Without those that a reader has made, whose names have a _ that no `plain` heading has."""
    return {name: column for name, column in extra_columns.items() if "_" not in name}
