"""A parameters.csv, as a run wrote it or as a spreadsheet saved it."""

from collections.abc import Collection
from pathlib import Path

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats
from parenkf.observations.readers.sheets import Sheet, lines_of_file, possible_headers

_COUNTERS = ("member", "iteration", "cycle")


def _columns_in(path: Path, setting: str, parameters: Collection[str]) -> dict[str, Floats]:
    def names_of(headings: list[str]) -> list[str]:
        """A counter may be spelt with capitals, unless a parameter has that very name."""
        names = map(str.strip, headings)
        return [name.lower() if name.lower() in _COUNTERS and name not in parameters else name for name in names]

    with lines_of_file(path, setting) as lines:
        headers = possible_headers(lines, lambda headings: "member" in names_of(headings))
        header = next((header for header in headers if "member" in names_of(header.headings)), None)
        if header is None:
            raise InputError(f"{path} has no column `member`")
        sheet = Sheet(path, header, needed=1)
        rows = sheet.all_rows(lines)
        names = names_of(header.headings)
        named = [k for k, name in enumerate(names) if name]
        if len({names[k] for k in named}) < len(named) or not rows.cells:
            raise InputError(f"{path} needs one column for each parameter, and a row for each member")
        for row, line in zip(rows.cells, rows.lines, strict=True):
            if any(cell.strip() and not name for name, cell in zip(names, row, strict=True)):
                raise InputError(f"{path}, line {line} has a cell with no heading")
        columns = dict(zip(named, sheet.numbers(rows, named), strict=True))
        for k, values in columns.items():
            for row in np.flatnonzero(~np.isfinite(values))[:1]:
                cell = rows.cells[row][k].strip()
                raise InputError(f"{path}: {names[k]} in line {rows.lines[row]} holds {cell!r}, which is not a number")
    return {names[k]: values for k, values in columns.items()}


def read_parameter_table(path: Path, setting: str, parameters: Collection[str]) -> dict[str, Floats]:
    """Return each parameter's values, as (iterations or cycles, members). The column that counts those may be absent.

    `parameters` are the names that the config has.
    """
    columns = _columns_in(path, setting, parameters)
    member = columns.pop("member")
    step = columns.pop("iteration", columns.pop("cycle", 0 * member))
    order = np.lexsort((member, step))
    steps = len(np.unique(step))
    if not np.array_equal(member[order], np.tile(np.arange(len(member) // steps) + 1, steps)):
        raise InputError(f"{setting}: {path} must have each member once for each iteration or cycle, counted from 1")
    return {name: values[order].reshape(steps, -1) for name, values in columns.items()}
