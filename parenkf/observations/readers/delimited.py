"""Observations in CSV, with any usual separator."""

import dataclasses
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from parenkf.errors import InputError, warn
from parenkf.observations.extra_columns import as_text
from parenkf.observations.readers.columns import (
    ColumnRoles,
    ReaderOptions,
    assemble,
    check_layout,
    find_layout,
    missing_codes,
)
from parenkf.observations.readers.shares import PartRead, Share
from parenkf.observations.readers.sheets import (
    MOST_HEADINGS,
    Sheet,
    SheetHeader,
    SheetRows,
    cells_in,
    lines_in,
    parsing,
    possible_headers,
)
from parenkf.observations.readers.text import decoded, is_number, with_plain_numbers
from parenkf.observations.table import Table, concatenate
from parenkf.state import units
from parenkf.state.clock import names_a_date
from parenkf.state.dates import has_year_last, read_times

MOST_TITLE_LINES = 200
_HEAD_BYTES = 1 << 16  # in which a rank that reads a later part looks for the header
_WORDS = ("variable", "units", "time", "date")
_OPTIONAL = ("level", "units", "time", "date", "qc", "other_level")
_ADVICE = "set observations.encoding"


def _find_header(lines: Iterator[str], request: ReaderOptions, path: Path) -> tuple[SheetHeader, ColumnRoles]:
    """Return the first line that names the columns, beneath any titles."""

    def named(headings: list[str]) -> int:
        layout = find_layout(headings, request, f"{path}")
        return len(layout.roles) + len(layout.wide)

    best: tuple[list[str], ColumnRoles] | None = None
    for header in possible_headers(itertools.islice(lines, MOST_TITLE_LINES), named):
        headings = header.headings[:MOST_HEADINGS]
        layout = find_layout(headings, request, f"{path}")
        is_prose = header.separator == " " and 3 * named(headings) < 2 * len(headings)
        if not layout.lacks() and (not layout.wide or {"lon", "time"} & set(layout.roles)) and not is_prose:
            check_layout(layout, headings, request, f"{path}")
            return header, layout
        if "".join(headings).strip() and (best is None or len(layout.roles) > len(best[1].roles)):
            best = headings, ColumnRoles(layout.roles, {}, {})
    if best is None:
        raise InputError(f"{path} is empty; a file of no observations still needs its header")
    if best[1].roles and (len(best[1].roles) > 2 or not next(lines, "")):  # else it may be a word in a long title
        check_layout(best[1], best[0], request, f"{path}")
    raise InputError(
        f"{path} has no header within the limit of {MOST_TITLE_LINES} lines; "
        "begin it with one such as variable,lon,lat,level,value,error_sd"
    )


def _are_units(cells: list[str]) -> bool:
    """Tell a row of units from a row of data with a typing error.

    It has a known unit, and no number that is not a unit.
    """
    if any(is_number(cell) and cell not in ("1", "1e-3", "0.001") for cell in cells):
        return False
    return any(units.convertible(cell, "degree") or units.quantity_of(cell) for cell in cells if not is_number(cell))


class _Reader:
    """A reader that takes the header, and any row of units, from the first `lines`.

    `following` are the lines after those.
    """

    def __init__(self, path: Path, request: ReaderOptions, lines: Iterator[str]) -> None:
        self.path = path
        self.request = request
        header, self.layout = _find_header(lines, request, path)
        roles = self.layout.roles
        for_quantities = {k for key, k in self.layout.extra_columns.items() if request.is_for_quantities(key)}
        self.numeric = sorted(self.layout.used() - {k for role, k in roles.items() if role in _WORDS} | for_quantities)
        first = next(lines, "")
        if self._takes_units_from(first, header.separator):
            header = header._replace(line=header.line + 1)
            first = ""
        self.following = itertools.chain(filter(None, [first]), lines)
        needed = 1 + max([*self.layout.wide.values(), *(k for role, k in roles.items() if role not in _OPTIONAL)])
        self.sheet = Sheet(path, header, needed, request.settings.decimal, "Set observations.decimal")
        self.times: list[str] = []

    def _takes_units_from(self, line: str, separator: str) -> bool:
        """Take in a row of units beneath the header, as ERDDAP writes one. Return whether the line is such."""
        cells = [cell.strip().strip("()[]") for cell in cells_in(line, separator)]
        stated = [cells[k] for k in self.numeric if k < len(cells) and cells[k]]
        words = [cell for cell in stated if not is_number(cell)]
        places = [cells[k] for role, k in self.layout.roles.items() if role in ("lon", "lat") and k < len(cells)]
        if line.startswith("#") or not words or any(map(is_number, filter(None, places))) or not _are_units(stated):
            return False
        self.layout = self.layout._replace(units={k: cell for k, cell in enumerate(cells) if cell} | self.layout.units)
        return True

    def _table(self, rows: SheetRows) -> Table:
        roles = self.layout.roles
        cells: dict[int, Any] = dict(zip(self.numeric, self.sheet.numbers(rows, self.numeric), strict=True))
        cells |= {k: rows.column(k) for k in self.layout.used() - cells.keys()}
        for k in set(self.layout.extra_columns.values()) - cells.keys():
            cells[k] = as_text(
                with_plain_numbers(rows.column(k), self.sheet.mark, missing_codes(self.request.settings))
            )
        parts = [cells[roles[role]] for role in ("date", "time") if role in roles]
        if parts:
            texts = parts[0] if len(parts) == 1 else [f"{date} {time}" for date, time in zip(*parts, strict=True)]
            shared: dict[str, str] = {}
            self.times += [shared.setdefault(text, text) for text in texts] * max(len(self.layout.wide), 1)
        return assemble(self.layout, cells, None, self.request, f"{self.path}")

    def read(self, lines: Iterable[str]) -> Table:
        table = concatenate(list(map(self._table, self.sheet.rows(lines))))
        if not self.times:
            return table
        declared = self.layout.units.get(self.layout.roles.get("time", self.layout.roles.get("date", -1)), "")
        layout = declared if names_a_date(declared) else self.request.settings.date_format
        moments = read_times(self.times, self.request.calendar, layout, f"{self.path}")
        return dataclasses.replace(
            table, time=np.asarray(moments.time), dated=moments.dated, time_problem=moments.time_problem
        )


def _warn_of_code_page(path: Path, table: Table, encoding: str, request: ReaderOptions) -> None:
    if not (encoding.startswith("utf") or request.settings.encoding):
        for name in [name for name in table.kind.names if not name.isascii()][:1]:
            warn(f"{path} is not UTF-8; if {name!r} is misread, {_ADVICE}")


def read_csv(path: Path, request: ReaderOptions) -> Table:
    """Read one whole file."""
    with parsing(path, _ADVICE):
        text, encoding = decoded(path.read_bytes(), request.settings.encoding)
        reader = _Reader(path, request, lines_in(text, path))
        table = reader.read(reader.following)
    _warn_of_code_page(path, table, encoding, request)
    return table


def _whole_lines(file: BinaryIO, byte_range: range) -> bytes:
    """Return the lines that begin within some bytes."""
    ends = []
    for position in (byte_range.start, byte_range.stop):
        file.seek(max(position - 1, 0))
        ends.append(position and position + len(file.readline()) - 1)
    file.seek(ends[0])
    return file.read(ends[1] - ends[0])


def read_csv_part(path: Path, request: ReaderOptions, share: Share) -> PartRead | None:
    """Read the lines that begin within a share of the bytes. Return None if only the whole file tells their meaning."""
    own = share.of(path.stat().st_size)
    with open(path, "rb") as file:
        content = _whole_lines(file, own)
        head = _whole_lines(file, range(min(own.start, _HEAD_BYTES)))
    if content.count(b'"') % 2 or b"\0" in (head or content)[:_HEAD_BYTES]:  # a cut in a cell, or in a wide character
        return None
    with parsing(path, _ADVICE):
        start, (text, encoding) = (decoded(part, request.settings.encoding) for part in (head, content))
        lines = lines_in(text, path)
        reader = _Reader(path, request, lines_in(start.text, path) if head else lines)
        if reader.layout.wide:
            return None
        table = reader.read(lines if head else reader.following)
    if table.time_problem or (not request.settings.date_format and has_year_last(set(reader.times))):
        return None
    _warn_of_code_page(path, table, encoding, request)
    return PartRead([table], (reader.sheet.mark, table.outline().dated, None if text.isascii() else encoding))
