"""Correlated errors, as a table of pairs of observations."""

from pathlib import Path

from parenkf.errors import InputError
from parenkf.observations.correlations import Batch, batches_of
from parenkf.observations.readers.sheets import Sheet, SheetHeader, lines_of_file, possible_headers
from parenkf.observations.readers.text import is_number
from parenkf.observations.table import plain

_COLUMNS = ["first", "second", "correlation"]


def _named(cells: list[str]) -> int:
    return len(set(_COLUMNS).intersection(map(plain, cells)))


def _numbers(cells: list[str]) -> int:
    return sum(bool(cell) and is_number(cell) for cell in cells[:3]) * bool(cells and cells[0].strip()[:1].isdigit())


def _header_of(lines: list[str], path: Path) -> SheetHeader:
    """Return the line that names the columns; or else, one that is imagined above the first pair."""
    if any("correlation" in line.lower() for line in lines):
        for header in possible_headers(lines, _named):
            if _named(header.headings) == len(_COLUMNS):
                return header
    for first, line in zip(possible_headers(lines, _numbers), lines, strict=True):
        if _numbers(first.headings) > 1 and not line.startswith("#"):
            return SheetHeader(first.line - 1, first.separator, _COLUMNS)
    raise InputError(f"{path} lists no pairs; if there are none, give it the header {','.join(_COLUMNS)}")


def read_correlations(path: Path, observations: int) -> list[Batch]:
    """Read two observation numbers, counted from 1 in input order, and their correlation; or so named in a header."""
    with lines_of_file(path, "observations.correlations") as every_line:
        lines = list(every_line)
        header = _header_of(lines, path)
        columns = [list(map(plain, header.headings)).index(name) for name in _COLUMNS]
        sheet = Sheet(path, header, needed=max(columns) + 1)
        first, second, correlation = sheet.numbers(sheet.all_rows(lines[header.line :]), columns)
    return batches_of(first - 1, second - 1, correlation, observations, f"{path}")
