"""Any table in delimited text, as people and spreadsheets save it: observations, correlations or parameters."""

import contextlib
import csv
import gc
import io
import itertools
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats
from parenkf.observations.readers.text import BadNumber, decimal_mark, decoded, numbers

LONGEST_LINE = 1 << 20
MOST_HEADINGS = 10_000
_ROWS_AT_ONCE = 1 << 15
_CHARACTERS_AT_ONCE = 1 << 16


class SheetHeader(NamedTuple):
    """A line that may name the columns."""

    line: int  # counted from 1
    separator: str
    headings: list[str]


class SheetRows(NamedTuple):
    """Rows of a sheet, each as wide as the header, and their lines in the file."""

    cells: list[list[str]]
    lines: Sequence[int]

    def column(self, number: int) -> list[str]:
        """Return the cells of one column."""
        return list(map(operator.itemgetter(number), self.cells))


def lines_in(text: str, path: Path) -> Iterator[str]:
    """Return the lines of a file's text, with their ends."""

    def batches() -> Iterator[list[str]]:
        """Check many lines at once, since a loop over each would take a sixth of the reading."""
        file = io.StringIO(text, newline="")
        while lines := file.readlines(_CHARACTERS_AT_ONCE):
            if "\0" in "".join(lines):
                raise InputError(f"{path} is not text in lines, nor netCDF or obs_seq")
            if len(lines[-1]) >= LONGEST_LINE:
                raise InputError(
                    f"{path} has a line beyond the limit of {LONGEST_LINE >> 20} MiB; is it text in lines?"
                )
            yield lines

    return itertools.chain.from_iterable(batches())


@contextlib.contextmanager
def parsing(path: Path, advice: str = "save it as UTF-8") -> Iterator[None]:
    """Within the block, name the file in any fault of its text."""
    collecting = gc.isenabled()
    gc.disable()  # a million short lists would set it off again and again
    try:
        yield
    except UnicodeError as error:
        raise InputError(f"{path} is cut short or not in its encoding ({error}); {advice}") from None
    except csv.Error as error:
        raise InputError(f"{path} is not CSV ({error}); is a quotation mark left open?") from None
    finally:
        if collecting:
            gc.enable()


@contextlib.contextmanager
def lines_of_file(path: Path, setting: str) -> Iterator[Iterator[str]]:
    """Give the lines of a small file that a `setting` names, and name that in any fault."""
    try:
        with parsing(path):
            yield lines_in(decoded(path.read_bytes()).text, path)
    except OSError as error:
        raise InputError(f"{setting}: cannot read {path}: {error.strerror}") from None
    except InputError as error:
        raise InputError(f"{setting}: {error}") from None


def _split(lines: Iterable[str], separator: str) -> Any:
    lines = (" ".join(line.split()) for line in lines) if separator == " " else lines
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def cells_in(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    return next(_split([line.rstrip("\r\n")], separator), [])


def possible_headers(lines: Iterable[str], rate: Callable[[list[str]], int]) -> Iterator[SheetHeader]:
    """Yield each line as a header, cut by the separator that gives the headings with the highest `rate`.

    A header may lie beneath titles, and may begin with #. The caller stops at the first that will do.
    """
    for number, line in enumerate(lines, 1):
        separators = ",;\t|" if re.search("[,;\t|]", line) else ",;\t| "
        tried = (
            SheetHeader(number, separator, cells_in(line.lstrip("#\ufeff"), separator)) for separator in separators
        )
        yield max(tried, key=lambda header: (rate(header.headings[:MOST_HEADINGS]), len(header.headings)))


class Sheet:
    """The rows beneath a header. Blank rows, comments and repeated headers are left out."""

    def __init__(self, path: Path, header: SheetHeader, needed: int, mark: str | None = None, advice: str = "") -> None:
        """A row has at least `needed` cells. The `advice` is for numbers that leave their `mark` in doubt."""
        self.path = path
        self.header = header
        self.mark = mark
        self._needed = needed
        self._advice = advice or "Write the numbers with a decimal point, and no other mark"

    def _tidy(self, rows: list[list[str]], line: int) -> SheetRows:
        kept = []
        lines = []
        headings = self.header.headings
        width = len(headings)
        for row in rows:
            line += 1
            is_blank = not "".join(row).strip(" \t\x1a\u00a0,;")
            if is_blank or row[0].lstrip().startswith("#") or [row[0].lstrip("\ufeff"), *row[1:]] == headings:
                continue
            if len(row) < self._needed or "".join(row[width:]).strip():
                raise InputError(f"{self.path}, line {line}: {len(row)} cells, but the header has {width}")
            kept.append((row + [""] * width)[:width])
            lines.append(line)
            line += "".join(row).count("\n")
        return SheetRows(kept, lines)

    def rows(self, lines: Iterable[str]) -> Iterator[SheetRows]:
        """Yield the rows in the `lines` that follow the header, some thousands at a time."""
        reader = _split(lines, self.header.separator)
        headings = self.header.headings
        line = self.header.line
        while rows := list(itertools.islice(reader, _ROWS_AT_ONCE)):
            firsts = set(map(operator.itemgetter(0), rows)) if set(map(len, rows)) == {len(headings)} else {""}
            is_tidy = not any(cell.strip()[:1] in ("", "#", "\ufeff") or cell == headings[0] for cell in firsts)
            yield SheetRows(rows, range(line + 1, line + 1 + len(rows))) if is_tidy else self._tidy(rows, line)
            line = self.header.line + reader.line_num

    def _find_mark(self, columns: Sequence[list[str]], lines: Sequence[int]) -> str | None:
        text = "".join(map("".join, columns))
        if "," not in text:
            return "." if "." in text else None
        mark = decimal_mark(itertools.chain.from_iterable(columns), None)
        if mark:
            return mark
        row, cell = min((row, cell) for column in columns for row, cell in enumerate(column) if "," in cell)
        raise InputError(f"{self.path}, line {lines[row]}: is the comma in {cell!r} a decimal mark? {self._advice}")

    def numbers(self, rows: SheetRows, columns: Sequence[int]) -> list[Floats]:
        """Return some columns as numbers, with NaN for a blank."""
        cells = list(map(rows.column, columns))
        self.mark = self.mark or self._find_mark(cells, rows.lines)
        found = []
        for number, of_column in zip(columns, cells, strict=True):
            try:
                found.append(numbers(of_column, self.mark or "."))
            except BadNumber as bad:
                heading = self.header.headings[number]
                raise InputError(
                    f"{self.path}, line {rows.lines[bad.position]}, column {heading}: {bad.problem}"
                ) from None
        return found

    def all_rows(self, lines: Iterable[str]) -> SheetRows:
        """Return all the `rows` of a small file, so that its decimal mark is judged from the whole."""
        parts = list(self.rows(lines))
        return SheetRows([row for part in parts for row in part.cells], [line for part in parts for line in part.lines])
