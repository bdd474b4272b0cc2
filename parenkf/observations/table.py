"""Observations as columns, whatever file they came from."""

import dataclasses
import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, offsets

MOST_OBSERVATIONS = 200_000_000
MOST_TYPES = 30_000


class Status(enum.IntEnum):
    """An observation's fate. The numbers are stored in results, so they never change."""

    ASSIMILATED = 0
    INVALID = 1
    OUTSIDE = 2
    MASKED = 3
    OUTLIER = 4
    UNKNOWN_VARIABLE = 5
    QUALITY_CONTROL = 6
    OUTSIDE_WINDOW = 7
    EVALUATED = 8
    DUPLICATE = 9
    THINNED = 10
    AVERAGED = 11


class Level(enum.IntEnum):
    """What an observation's `level` measures."""

    NATIVE = 0  # the variable's own vertical coordinate
    PRESSURE = 1  # Pa
    HEIGHT = 2  # m
    NUMBER = 3  # model levels, counted from 1
    SURFACE = 4


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.lower())


class Labels(NamedTuple):
    """A column of few distinct words."""

    names: tuple[str, ...]
    code: Array

    @staticmethod
    def of(words: Any) -> "Labels":
        words = words.tolist() if isinstance(words, np.ndarray) else list(words)
        codes = {word: k for k, word in enumerate(dict.fromkeys(words))}
        code = np.fromiter(map(codes.__getitem__, words), np.int32, len(words))
        return Labels.joined([Labels(tuple("" if w is None or w != w else str(w).strip() for w in codes), code)])

    @staticmethod
    def alike(word: str, count: int) -> "Labels":
        return Labels((word,), np.zeros(count, np.int16))

    @staticmethod
    def joined(parts: Sequence["Labels"]) -> "Labels":
        codes = {name: k for k, name in enumerate(dict.fromkeys(name for part in parts for name in part.names))}
        if len(codes) > MOST_TYPES:
            raise InputError(f"the observations have more than {MOST_TYPES:,} types or units; is a column misnamed?")
        pieces = [np.array([codes[name] for name in part.names], np.int16)[part.code] for part in parts]
        return Labels(tuple(codes), np.concatenate([np.empty(0, np.int16), *pieces]))


@dataclass
class Table:
    kind: Labels
    units: Labels
    x: Array  # longitude in degrees, or the first coordinate of a line or plane
    y: Array
    level: Array
    level_kind: Array
    value: Array
    error_sd: Array
    time: Array  # seconds since 1970 in the model's calendar where `dated`, else the model's own time
    qc: Array
    dated: bool = False
    time_problem: str = ""  # why some times could not be read, which matters only if they are needed
    surface: str = ""  # 'sphere' or 'line', where the format says
    external: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # members: (rows, H(x) by row and member)

    @staticmethod
    def of(kind: Labels, **given: Any) -> "Table":
        """Columns that are not given take no memory."""
        count = len(kind.code)
        defaults = dict.fromkeys(_NUMBERS, np.nan) | {"level_kind": np.int8(Level.NATIVE)}
        columns: dict[str, Any] = {
            name: np.broadcast_to(given.pop(name, value), count) for name, value in defaults.items()
        }
        return Table(kind, given.pop("units", Labels.alike("", count)), **columns, **given)

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Array) -> "Table":
        columns: dict[str, Any] = {name: pick(getattr(self, name), rows) for name in _NUMBERS}
        columns |= {
            name: Labels(labels.names, labels.code[rows])
            for name, labels in (("kind", self.kind), ("units", self.units))
        }
        return dataclasses.replace(self, external={}, **columns)

    def __reduce__(self) -> tuple[Any, ...]:
        """Constant columns travel to other ranks as one number."""
        parts = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        parts |= {name: parts[name][0] for name in _NUMBERS if _is_constant(parts[name])}
        return _rebuild, (parts,)


_NUMBERS = ("x", "y", "level", "level_kind", "value", "error_sd", "time", "qc")


def _rebuild(parts: dict[str, Any]) -> Table:
    return Table.of(**parts)


def _is_constant(column: Array) -> bool:
    return len(column) > 0 and column.strides == (0,)


def pick(column: Array, rows: Array) -> Array:
    return np.broadcast_to(column[0], len(rows)) if _is_constant(column) else column[rows]


def _join(columns: list[Array]) -> Array:
    if all(_is_constant(c) and np.array_equal(c[0], columns[0][0], equal_nan=True) for c in columns):
        return np.broadcast_to(columns[0][0], sum(map(len, columns)))
    return np.concatenate(columns)


def concatenate(tables: Sequence[Table]) -> Table:
    tables = [table for table in tables if len(table)]
    if len(tables) < 2:
        return tables[0] if tables else Table.of(Labels.joined([]))
    starts = offsets([len(table) for table in tables])
    if starts[-1] > MOST_OBSERVATIONS:
        raise InputError(f"there are {starts[-1]:,} observations; the limit is {MOST_OBSERVATIONS:,}")
    external = {}
    for members in {members for table in tables for members in table.external}:
        parts = [
            (start, *t.external[members]) for start, t in zip(starts, tables, strict=False) if members in t.external
        ]
        external[members] = np.concatenate([start + rows for start, rows, _ in parts]), np.vstack([p[2] for p in parts])
    clocks = {table.dated for table in tables if not np.isnan(table.time).all()}
    problems = [table.time_problem for table in tables] + ["some times are dates and some plain numbers"] * (
        len(clocks) > 1
    )
    return Table.of(
        Labels.joined([table.kind for table in tables]),
        units=Labels.joined([table.units for table in tables]),
        dated=True in clocks,
        time_problem=next(filter(None, problems), ""),
        surface=tables[0].surface,
        external=external,
        **{name: _join([getattr(table, name) for table in tables]) for name in _NUMBERS},
    )


def count_by_status(status: Array) -> dict[str, int]:
    counts = np.bincount(status, minlength=len(Status))
    return {fate.name.lower(): int(counts[fate]) for fate in Status}
