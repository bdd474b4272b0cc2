"""Observations as columns, whatever file they came from."""

import dataclasses
import enum
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats, Indices, Integers, offsets
from parenkf.observations.extra_columns import Further, common_types, stacked

MOST_OBSERVATIONS = 200_000_000
MOST_TYPES = 30_000
STATION = "station"  # the one further column that is always kept
SERIES_NUMBER = "series_number"  # the further column that says which analysis of a series a row belongs to
FLAGGED_BAD = np.inf  # as a `qc`: the provider calls it bad, so it is left out whatever the settings
NUMBERS: dict[str, Any] = dict.fromkeys(("x", "y", "level", "value", "error_sd", "time", "qc"), np.float64) | {
    "level_kind": np.int8
}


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
    TERRAIN = 12
    WITHHELD = 13
    REJECTED = 14
    BUDDY_CHECK = 15


# For comparing with arrays of statuses, which a member of the enum would first widen to 64 bits
ASSIMILATED = np.int8(Status.ASSIMILATED)
EVALUATED = np.int8(Status.EVALUATED)
WITHHELD = np.int8(Status.WITHHELD)


class Level(enum.IntEnum):
    """What an observation's `level` measures."""

    NATIVE = 0  # the variable's own vertical coordinate
    PRESSURE = 1  # Pa
    HEIGHT = 2  # m
    NUMBER = 3  # model levels, counted from 1
    SURFACE = 4


class Surface(enum.Enum):
    """What a file says of its positions."""

    UNKNOWN = enum.auto()
    SPHERE = enum.auto()  # the format has nothing but longitudes and latitudes
    DEGREES = enum.auto()  # their units are degrees
    LON_LAT = enum.auto()  # only their headings are lon and lat, which may serve for a plane's x and y
    X_Y = enum.auto()
    LINE = enum.auto()  # DART's unit circle


def plain(name: str) -> str:
    """A name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", name.lower())


class Labels(NamedTuple):
    """A column of few distinct words."""

    names: tuple[str, ...]
    code: Indices

    @staticmethod
    def of(words: Any) -> "Labels":
        """From a word for each row."""
        words = words.tolist() if isinstance(words, np.ndarray) else list(words)
        codes = {word: k for k, word in enumerate(dict.fromkeys(words))}
        code = np.fromiter(map(codes.__getitem__, words), np.int32, len(words))
        return Labels.joined([Labels(tuple("" if w is None or w != w else str(w).strip() for w in codes), code)])

    @staticmethod
    def alike(word: str, count: int) -> "Labels":
        """One word for all rows."""
        return Labels((word,), np.zeros(count, np.int16))

    @staticmethod
    def joined(parts: Sequence["Labels"]) -> "Labels":
        """Several columns, one after another."""
        names = _all_names([part.names for part in parts])
        return Labels(names, np.concatenate([np.empty(0, np.int16), *(part.codes_among(names) for part in parts)]))

    def codes_among(self, names: tuple[str, ...]) -> Indices:
        """Return this column, numbered by a longer list of names."""
        codes = {name: k for k, name in enumerate(names)}
        return np.array([codes.get(name, 0) for name in self.names], np.int16)[self.code]


def _all_names(parts: Sequence[tuple[str, ...]]) -> tuple[str, ...]:
    names = tuple(dict.fromkeys(name for part in parts for name in part))
    if len(names) > MOST_TYPES:
        raise InputError(f"the observations have more than {MOST_TYPES:,} types or units; is a column misnamed?")
    return names


@dataclass
class Table:
    """One row for each observation. NaN stands for what a file does not say."""

    kind: Labels
    units: Labels
    x: Floats  # longitude in degrees, or the first coordinate of a line or plane
    y: Floats
    level: Floats
    level_kind: Integers
    value: Floats
    error_sd: Floats
    time: Floats  # seconds since 1970 in the model's calendar where `dated`, else the model's own time
    qc: Floats
    dated: bool = False
    time_problem: str = ""  # why some times could not be read, which matters only if they are needed
    surface: Surface = Surface.UNKNOWN
    level_word: str = ""  # 'pressure' or 'length', where a heading says so and gives no units
    position_units: str = ""  # as one file states them, until its positions are those of the grid
    external: dict[int, tuple[Array, Array]] = field(default_factory=dict)  # members: (rows, H(x) by row and member)
    extra_columns: Further = field(default_factory=dict)  # kept only where something uses them
    skipped: tuple[tuple[int, str], ...] = ()  # of one file's table: each message that was left out, and why

    @staticmethod
    def of(kind: Labels, **given: Any) -> "Table":
        """Columns that are not given take no memory."""
        count = len(kind.code)
        defaults = dict.fromkeys(NUMBERS, np.nan) | {"level_kind": np.int8(Level.NATIVE)}
        columns: dict[str, Any] = {
            name: np.broadcast_to(np.asarray(given.pop(name, value), NUMBERS[name]), count)
            for name, value in defaults.items()
        }
        return Table(kind, given.pop("units", Labels.alike("", count)), **columns, **given)

    def __len__(self) -> int:
        return len(self.value)

    def take(self, rows: Indices | slice) -> "Table":
        """Return some of the rows, without their precomputed H(x)."""
        columns: dict[str, Any] = {name: pick(getattr(self, name), rows) for name in NUMBERS}
        columns |= {
            name: Labels(labels.names, labels.code[rows])
            for name, labels in (("kind", self.kind), ("units", self.units))
        }
        extra_columns = {name: column[rows] for name, column in self.extra_columns.items()}
        return dataclasses.replace(self, external={}, extra_columns=extra_columns, **columns)

    def analysis_of(self, rows: Indices) -> list[Array]:
        """Return the column that tells the analyses of a series apart, as a list that is empty without one."""
        return [self.extra_columns[SERIES_NUMBER][rows].astype(np.int64)] if SERIES_NUMBER in self.extra_columns else []

    def outline(self) -> "Outline":
        """What other ranks need to know, to join it to theirs."""
        constants = {name: getattr(self, name)[0] for name in NUMBERS if _is_constant(getattr(self, name))}
        dated = None if np.isnan(self.time).all() else self.dated
        return Outline(
            rows=len(self),
            kinds=self.kind.names,
            units=self.units.names,
            constants=constants,
            dated=dated,
            time_problem=self.time_problem,
            surface=self.surface,
            level_word=self.level_word,
            external=tuple(self.external),
            extra_columns={name: column.dtype.str for name, column in self.extra_columns.items()},
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """Constant columns travel to other ranks as one number."""
        parts = {item.name: getattr(self, item.name) for item in dataclasses.fields(self)}
        parts |= {name: parts[name][0] for name in NUMBERS if _is_constant(parts[name])}
        return _rebuild, (parts,)


class Outline(NamedTuple):
    """What must be known of each table to join several."""

    rows: int
    kinds: tuple[str, ...]
    units: tuple[str, ...]
    constants: dict[str, Any]  # the columns that hold one value
    dated: bool | None  # None without times
    time_problem: str
    surface: Surface
    level_word: str
    external: tuple[int, ...]
    extra_columns: dict[str, str]  # their types

    @staticmethod
    def joined(outlines: Sequence["Outline"]) -> "Outline":
        """Return the outline of the tables, one after another."""
        parts = [outline for outline in outlines if outline.rows]
        rows = sum(part.rows for part in parts)
        if rows > MOST_OBSERVATIONS:
            raise InputError(f"there are {rows:,} observations; the limit is {MOST_OBSERVATIONS:,}")
        constants = {
            name: value
            for name, value in (parts[0].constants.items() if parts else ())
            if all(name in p.constants and np.array_equal(p.constants[name], value, equal_nan=True) for p in parts)
        }
        clocks = {part.dated for part in parts} - {None}
        problems = [part.time_problem for part in parts if part.time_problem]
        if len(clocks) > 1:
            problems.append("some times are dates and some plain numbers")
        return Outline(
            rows=rows,
            kinds=_all_names([part.kinds for part in parts]),
            units=_all_names([part.units for part in parts]) or ("",),
            constants=constants,
            dated=True in clocks if clocks else None,
            time_problem=problems[0] if problems else "",
            surface=parts[0].surface if parts else Surface.UNKNOWN,
            level_word=next((part.level_word for part in parts if part.level_word), ""),
            external=tuple(sorted({members for part in parts for members in part.external})),
            extra_columns=common_types(part.extra_columns for part in parts),
        )

    def table(
        self, kind: Labels, units: Labels, columns: dict[str, Any], external: dict[int, Any], extra_columns: Further
    ) -> Table:
        """A table of these columns, with what the outline says of times and positions."""
        said = {
            "dated": bool(self.dated),
            "time_problem": self.time_problem,
            "surface": self.surface,
            "level_word": self.level_word,
        }
        return Table.of(kind, units=units, external=external, extra_columns=extra_columns, **said, **columns)


def _rebuild(parts: dict[str, Any]) -> Table:
    return Table.of(**parts)


def _is_constant(column: Array) -> bool:
    return len(column) > 0 and column.strides == (0,)


def pick(column: Array, rows: Indices | slice) -> Array:
    """Return some entries of a column. A constant column still takes no memory."""
    if _is_constant(column) and not isinstance(rows, slice):
        return np.broadcast_to(column[0], len(rows))
    return column[rows]


def concatenate(tables: Sequence[Table]) -> Table:
    """The tables' rows, one after another."""
    tables = [table for table in tables if len(table)]
    if len(tables) < 2:
        return tables[0] if tables else Table.of(Labels.joined([]))
    whole = Outline.joined([table.outline() for table in tables])
    starts = offsets([len(table) for table in tables])
    external = {}
    for members in whole.external:
        parts = [
            (start, *t.external[members]) for start, t in zip(starts, tables, strict=False) if members in t.external
        ]
        external[members] = np.concatenate([start + rows for start, rows, _ in parts]), np.vstack([p[2] for p in parts])
    varying = [name for name in NUMBERS if name not in whole.constants]
    columns = {name: np.concatenate([getattr(table, name) for table in tables]) for name in varying}
    kind = Labels.joined([table.kind for table in tables])
    units = Labels.joined([table.units for table in tables])
    extra_columns = stacked(
        [table.extra_columns for table in tables], [len(table) for table in tables], whole.extra_columns
    )
    return whole.table(kind, units, whole.constants | columns, external, extra_columns)


def count_by_status(status: Integers) -> dict[str, int]:
    """For a summary."""
    return {fate.name.lower(): int(np.count_nonzero(status == np.int8(fate))) for fate in Status}
