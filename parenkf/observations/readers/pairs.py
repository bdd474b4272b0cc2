"""Correlated errors, as a table of pairs of observations."""

import csv
from pathlib import Path

from parenkf.errors import InputError
from parenkf.observations.correlations import Batch, batches_of
from parenkf.observations.readers.text import BadNumber, numbers, open_text
from parenkf.observations.table import plain

_COLUMNS = ("first", "second", "correlation")


def _cells(line: str) -> list[str]:
    separator = next((mark for mark in ";\t|," if mark in line), " ")
    return [
        cell.strip() for cell in next(csv.reader([line.strip("\r\n ")], delimiter=separator, skipinitialspace=True))
    ]


def read_correlations(path: Path, observations: int) -> list[Batch]:
    """Two observation numbers, counted from 1 in input order, and the correlation; or so named in a header."""
    try:
        with open_text(path) as file:
            rows = [(n, _cells(line)) for n, line in enumerate(file, 1) if line.strip(" ,;\t\r\n\x1a")[:1] not in "#"]
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(
            f"observations.correlations: cannot read {path}: {getattr(error, 'strerror', error)}"
        ) from None
    headings = ([plain(cell) for cell in row] for _, row in rows)
    titles, header = next(((k + 1, row) for k, row in enumerate(headings) if set(_COLUMNS) <= set(row)), (0, None))
    if header is None:
        titles = next((k for k, (_, row) in enumerate(rows) if len(row) > 1 and row[0][:1].isdigit()), len(rows))
        if titles == len(rows):
            raise InputError(f"{path} lists no pairs; if there are none, give it the header {','.join(_COLUMNS)}")
    columns = [header.index(name) for name in _COLUMNS] if header else range(3)
    cells = list[str]()
    for number, row in rows[titles:]:
        if len(row) <= max(columns) or (not header and any(row[3:])):
            raise InputError(f"{path}, line {number}: two observation numbers and a correlation are needed")
        cells += [row[k].replace(",", ".") for k in columns]
    try:
        first, second, correlation = numbers(cells).reshape(-1, 3).T
    except BadNumber as bad:
        raise InputError(f"{path}, line {rows[titles + bad.position // 3][0]}: {bad.problem}") from None
    return batches_of(first - 1, second - 1, correlation, observations, f"{path}")
