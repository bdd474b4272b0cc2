"""Text files and numbers, as people save them."""

import codecs
import contextlib
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BLANK = dict.fromkeys(
    ["", "na", "n/a", "n.a.", "#n/a", "null", "none", "missing", "-", "--", "–", "—", "?", "."], "nan"
)
_TIDY = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")


def _as_western(error: Any) -> tuple[str, int]:
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("western", _as_western)


def open_text(path: Path, encoding: str | None = None) -> TextIO:
    """By its byte-order mark, or else as UTF-8 in which stray bytes, such as a degree sign, are Windows-1252."""
    with open(path, "rb") as file:
        head = file.read(256)
    marked = next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)
    if not (marked or encoding):
        even, odd = (head[k::2].count(0) > len(head) / 3 for k in (0, 1))
        marked = "utf-16-le" if odd and not even else "utf-16-be" if even and not odd else None
    try:
        return open(
            path,
            encoding=marked or encoding or "utf-8",
            errors="strict" if marked or encoding else "western",
            newline="",
        )
    except LookupError:
        raise InputError(f"observations.encoding: there is no text encoding {encoding!r}") from None


class BadNumber(ValueError):
    """The cell at a `position` is no number."""

    def __init__(self, position: int, problem: str) -> None:
        self.position = position
        self.problem = problem


def decimal_mark(cells: Iterable[str], usual: str | None) -> str | None:
    """The mark that these numbers show to be the decimal one, `usual` if they have none, or None if in doubt."""
    seen = set()
    proven = set()
    for cell in map(str.strip, cells):
        marks = [mark for mark in ".," if mark in cell and cell.lower() not in _BLANK]
        if marks:
            last = max(marks, key=cell.rfind)
            seen.add(last)
            if len(marks) > 1 or not _GROUPED[last].fullmatch(cell):
                proven.add(last)
    if "," not in seen:
        return "." if seen else usual
    return proven.pop() if len(proven) == 1 else None


def _number(cell: str, mark: str) -> float:
    text = _SPACED.sub("", cell.strip())
    other = "," if mark == "." else "."
    text = _BLANK.get(text.lower()) or text.translate(_TIDY)
    if other in text and not _GROUPED[other].fullmatch(text.partition(mark)[0]):
        raise ValueError
    return float(text.replace(other, "").replace(mark, ".").replace("_", "?"))


def is_number(cell: str) -> bool:
    """With either decimal mark; or a blank."""
    for mark in ".,":
        with contextlib.suppress(ValueError):
            _number(cell, mark)
            return True
    return False


def numbers(cells: Sequence[str], mark: str = ".") -> Floats:
    """NaN for blanks."""
    whole = "\n".join(cells)
    if "_" not in whole and (mark == "." or "." not in whole) and whole.count("\n") == len(cells) - 1:
        try:
            simple = cells if mark == "." else whole.replace(",", ".").split("\n")
            filled = [cell or "nan" for cell in simple] if "" in simple else simple
            return np.fromiter(map(float, filled), float, len(cells))
        except ValueError:
            pass
    known: dict[str, float] = {}
    for position, cell in enumerate(cells):
        if cell not in known:
            try:
                known[cell] = _number(cell, mark)
            except ValueError:
                raise BadNumber(position, f"{cell[:40]!r} is not a number with the decimal mark {mark!r}") from None
    return np.array([known[cell] for cell in cells], float)
