"""Observations in CSV, with any usual separator."""

import contextlib
import csv
import dataclasses
import gc
import io
import itertools
import operator
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, BinaryIO, TextIO

import numpy as np

from parenkf.errors import InputError, warn
from parenkf.observations.extra_columns import as_text
from parenkf.observations.readers.columns import Layout, Request, assemble, check_layout, find_layout
from parenkf.observations.readers.shares import PartRead, Share
from parenkf.observations.readers.text import BadNumber, decimal_mark, is_number, numbers, open_text
from parenkf.observations.table import Table, concatenate
from parenkf.state import units
from parenkf.state.clock import names_a_date
from parenkf.state.dates import has_year_last, read_times

LONGEST_LINE = 1 << 20
MOST_TITLE_LINES = 200
_CHUNK = 1 << 15
_CHARACTERS_AT_ONCE = 1 << 16
_DECIMAL_COMMA = re.compile(r"^\s*([-+]?\d*),(\d+([eE][-+]?\d+)?)\s*$")
_WORDS = ("variable", "units", "time", "date")
_OPTIONAL = ("level", "units", "time", "date", "qc", "other_level")


def _lines(file: TextIO, where: Path) -> Iterator[str]:
    def batches() -> Iterator[list[str]]:
        """Check many lines at once, since a loop over each would take a sixth of the reading."""
        while text := file.read(_CHARACTERS_AT_ONCE):
            text += file.readline(LONGEST_LINE)
            if "\0" in text:
                raise InputError(f"{where} is not text in lines, nor netCDF or obs_seq")
            lines = io.StringIO(text, newline="").readlines()
            if len(lines[-1]) >= LONGEST_LINE:
                limit = LONGEST_LINE >> 20
                raise InputError(f"{where} has a line beyond the limit of {limit} MiB; is it text in lines?")
            yield lines

    return itertools.chain.from_iterable(batches())


def _rows(lines: Any, separator: str) -> Any:
    lines = (" ".join(line.split()) for line in lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _find_header(lines: Iterator[str], request: Request, path: Path) -> tuple[int, str, list[str], Layout]:
    """The first line that names the columns, beneath any titles: (its number, separator, cells, layout)."""
    best: tuple[list[str], Layout] | None = None
    for number, line in enumerate(itertools.islice(lines, MOST_TITLE_LINES), 1):
        tried = []
        for separator in ",;\t|" if re.search("[,;\t|]", line) else ",;\t| ":
            headings: list[str] = next(_rows([line.lstrip("#\ufeff").rstrip("\r\n")], separator), [])
            tried.append(
                (separator, headings, find_layout(headings if len(headings) < 10_000 else [], request, f"{path}"))
            )
        separator, headings, layout = max(tried, key=lambda t: (len(t[2].roles) + len(t[2].wide), len(t[1])))
        named = len(layout.roles) + len(layout.wide)
        if (
            not layout.lacks()
            and (not layout.wide or {"lon", "time"} & set(layout.roles))
            and 3 * named >= len(headings) * (separator == " ") * 2
        ):
            check_layout(layout, headings, request, f"{path}")
            return number, separator, headings, layout
        if line.strip() and (best is None or len(layout.roles) > len(best[1].roles)):
            best = headings, Layout(layout.roles, {}, {})
    if best is None:
        raise InputError(f"{path} is empty; a file of no observations still needs its header")
    if best[1].roles and (len(best[1].roles) > 2 or not next(lines, "")):  # else it may be a word in a long title
        check_layout(best[1], best[0], request, f"{path}")
    raise InputError(
        f"{path} has no header within the limit of {MOST_TITLE_LINES} lines; "
        "begin it with one such as variable,lon,lat,level,value,error_sd"
    )


def _are_units(cells: list[str]) -> bool:
    """Not a row of data with a typing error: no number but a unit's, and at least one unit that is known."""
    if any(is_number(cell) and cell not in ("1", "1e-3", "0.001") for cell in cells):
        return False
    return any(units.convertible(cell, "degree") or units.quantity_of(cell) for cell in cells if not is_number(cell))


class _Reader:
    def __init__(self, path: Path, request: Request, lines: Iterator[str]) -> None:
        self.path = path
        self.request = request
        self.line, self.separator, self.headings, self.layout = _find_header(lines, request, path)
        self.header_line = self.line
        roles = self.layout.roles
        for_quantities = {k for key, k in self.layout.extra_columns.items() if request.is_for_quantities(key)}
        self.numeric = sorted(self.layout.used() - {k for role, k in roles.items() if role in _WORDS} | for_quantities)
        self.rows = _rows(self._past_the_units(lines), self.separator)
        self.needed = 1 + max(
            k for k in [*self.layout.wide.values(), *(k for r, k in roles.items() if r not in _OPTIONAL)]
        )
        self.mark: str | None = request.settings.decimal
        self.times: list[str] = []

    def _past_the_units(self, lines: Iterator[str]) -> Iterator[str]:
        """Take in a row of units beneath the header, as ERDDAP writes one, and return the lines that follow."""
        line = next(lines, "")
        cells = [cell.strip().strip("()[]") for cell in next(_rows([line.rstrip("\r\n")], self.separator), [])]
        stated = [cells[k] for k in self.numeric if k < len(cells) and cells[k]]
        words = [cell for cell in stated if not is_number(cell)]
        places = [cells[k] for role, k in self.layout.roles.items() if role in ("lon", "lat") and k < len(cells)]
        if line.startswith("#") or not words or any(map(is_number, filter(None, places))) or not _are_units(stated):
            return itertools.chain([line] if line else [], lines)
        self.layout = self.layout._replace(units={k: cell for k, cell in enumerate(cells) if cell} | self.layout.units)
        self.line = self.header_line = self.line + 1
        return lines

    def _tidy(self, rows: list[list[str]]) -> tuple[list[list[str]], list[int]]:
        """Rows of equal width, without blanks, comments and repeated headers; and their line numbers."""
        kept = []
        lines = []
        width = len(self.headings)
        for row in rows:
            self.line += 1
            if (
                not "".join(row).strip(" \t\x1a\u00a0")
                or row[0].startswith("#")
                or [row[0].lstrip("\ufeff"), *row[1:]] == self.headings
            ):
                continue
            if len(row) < self.needed or "".join(row[width:]).strip():
                raise InputError(f"{self.path}, line {self.line}: {len(row)} cells, but the header has {width}")
            kept.append((row + [""] * width)[:width])
            lines.append(self.line)
            self.line += "".join(row).count("\n")
        return kept, lines

    def _table(self, rows: list[list[str]]) -> Table:
        firsts = set(map(operator.itemgetter(0), rows)) if set(map(len, rows)) == {len(self.headings)} else {""}
        if any(cell.strip()[:1] in ("", "#", "\ufeff") or cell == self.headings[0] for cell in firsts):
            rows, lines = self._tidy(rows)
        else:
            lines = list(range(self.line + 1, self.line + 1 + len(rows)))
        self.line = self.header_line + self.rows.line_num
        roles = self.layout.roles
        cells: dict[int, Any] = {
            k: list(map(operator.itemgetter(k), rows)) for k in {*self.layout.used(), *self.numeric}
        }
        self.mark = self.mark or self._find_mark(cells, lines)
        for k in self.numeric:
            try:
                cells[k] = numbers(cells[k], self.mark or ".")
            except BadNumber as bad:
                raise InputError(
                    f"{self.path}, line {lines[bad.position]}, column {self.headings[k]}: {bad.problem}"
                ) from None
        for k in set(self.layout.extra_columns.values()) - cells.keys():
            cells[k] = as_text(_DECIMAL_COMMA.sub(r"\1.\2", row[k]) if self.mark == "," else row[k] for row in rows)
        parts = [cells[roles[role]] for role in ("date", "time") if role in roles]
        if parts:
            texts = parts[0] if len(parts) == 1 else [f"{date} {time}" for date, time in zip(*parts, strict=True)]
            shared: dict[str, str] = {}
            self.times += [shared.setdefault(text, text) for text in texts] * max(len(self.layout.wide), 1)
        return assemble(self.layout, cells, None, self.request, f"{self.path}")

    def _find_mark(self, cells: dict[int, Any], lines: list[int]) -> str | None:
        text = "".join("".join(cells[k]) for k in self.numeric)
        if "," not in text:
            return "." if "." in text else None
        mark = decimal_mark((cell for k in self.numeric for cell in cells[k]), None)
        if mark:
            return mark
        row, cell = min((row, cell) for k in self.numeric for row, cell in enumerate(cells[k]) if "," in cell)
        raise InputError(
            f"{self.path}, line {lines[row]}: is the comma in {cell!r} a decimal mark? Set observations.decimal"
        )

    def read(self) -> Table:
        table = concatenate([self._table(rows) for rows in iter(lambda: list(itertools.islice(self.rows, _CHUNK)), [])])
        if not self.times:
            return table
        declared = self.layout.units.get(self.layout.roles.get("time", self.layout.roles.get("date", -1)), "")
        layout = declared if names_a_date(declared) else self.request.settings.date_format
        moments = read_times(self.times, self.request.calendar, layout, f"{self.path}")
        return dataclasses.replace(
            table, time=np.asarray(moments.time), dated=moments.dated, time_problem=moments.time_problem
        )


@contextlib.contextmanager
def _parsing(path: Path) -> Iterator[None]:
    collecting = gc.isenabled()
    gc.disable()  # a million short lists would set it off again and again
    try:
        yield
    except UnicodeError as error:
        raise InputError(f"{path} is cut short or not in its encoding ({error}); set observations.encoding") from None
    except csv.Error as error:
        raise InputError(f"{path} is not CSV ({error}); is a quotation mark left open?") from None
    finally:
        if collecting:
            gc.enable()


def _warn_of_code_page(path: Path, table: Table, file: TextIO, raw: Callable[[], bytes]) -> None:
    for name in [name for name in table.kind.names if not name.isascii() and file.errors != "strict"][:1]:
        if name.encode() not in raw():
            warn(f"{path} is not UTF-8; if {name!r} is misread, set observations.encoding")


def read_csv(path: Path, request: Request) -> Table:
    """One whole file."""
    with _parsing(path), open_text(path, request.settings.encoding) as file:
        table = _Reader(path, request, _lines(file, path)).read()
    _warn_of_code_page(path, table, file, path.read_bytes)
    return table


def _next_line_start(file: BinaryIO, position: int) -> int:
    if position:
        file.seek(position - 1)
        position += len(file.readline()) - 1
    return position


def read_csv_part(path: Path, request: Request, share: Share) -> PartRead | None:
    """The lines that begin within a share of the bytes; or None, if only the whole file can tell what they mean."""
    own = share.of(path.stat().st_size)
    with _parsing(path), open_text(path, request.settings.encoding) as file:
        reader = _Reader(path, request, _lines(file, path))
        if file.encoding not in ("utf-8", "utf-8-sig") or reader.layout.wide:
            return None
        with open(path, "rb") as binary:
            start = _next_line_start(binary, own.start)
            end = _next_line_start(binary, own.stop)
            binary.seek(start)
            raw = binary.read(end - start)
        if raw.count(b'"') % 2:  # the cut may lie within a cell
            return None
        lines = _lines(io.TextIOWrapper(io.BytesIO(raw), file.encoding, file.errors, newline=""), path)
        if start == 0:
            reader = _Reader(path, request, lines)
        else:
            reader.rows = _rows(lines, reader.separator)
        table = reader.read()
    if table.time_problem or (not request.settings.date_format and has_year_last(set(reader.times))):
        return None
    _warn_of_code_page(path, table, file, lambda: raw)
    return PartRead([table], (reader.mark, table.outline().dated))
