"""Text files and numbers, as people save them."""

import contextlib
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from charset_normalizer import from_bytes
from charset_normalizer.utils import identify_sig_or_bom

from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats, is_code

_ENCODINGS = ["ascii", "utf_8", "cp1252", "latin_1", "utf_16", "utf_16_le", "utf_16_be", "utf_32"]
_BLANK = dict.fromkeys(
    ["", "na", "n/a", "n.a.", "#n/a", "null", "none", "missing", "-", "--", "–", "—", "?", "."], "nan"
)
_TIDY = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"})
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_LETTER = re.compile(r"(?![eE])[^\W\d]")
_PLAIN_NUMBER = re.compile(r"[-+]?\d*\.?\d*([eE][-+]?\d+)?")
_SPACED = re.compile(r"(?<=\d)[ \u00a0\u202f'’](?=\d{3}(\D|$))")


class Decoded(NamedTuple):
    """A file's text, and the name of its encoding."""

    text: str
    encoding: str


def decoded(content: bytes, encoding: str | None = None) -> Decoded:
    """Return the text in Unicode or a Western code page, or else in the user's `encoding`."""
    if encoding and not identify_sig_or_bom(content)[0]:
        try:
            return Decoded(content.decode(encoding), encoding)
        except LookupError:
            raise InputError(f"observations.encoding: there is no text encoding {encoding!r}") from None
    matches = from_bytes(content, cp_isolation=_ENCODINGS, threshold=math.inf, preemptive_behaviour=False)
    # In a short file a code page may look likelier, but text is never valid UTF-8 by chance.
    match = min(matches, key=lambda match: match.encoding != "utf_8" or "\0" in str(match), default=None)
    if match is None:
        raise UnicodeError("it is neither Unicode nor a Western code page")
    return Decoded(str(match), match.encoding)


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


def with_plain_numbers(cells: Sequence[str], mark: str | None, codes: Sequence[float]) -> list[str]:
    """Return the cells of a column that may hold anything, with each number as Python spells it.

    A code for no value becomes a blank. So does a word such as "n/a", if all the other cells are numbers.
    """
    distinct = set(cells)
    values = {}
    for cell in distinct:
        is_word = cell.strip().lower() not in _BLANK and _LETTER.search(cell)
        with contextlib.suppress(ValueError):
            if not (is_word or (mark is None and "," in cell)):
                values[cell] = _number(cell, mark or ".")
    changed = {}
    for (cell, value), is_missing in zip(values.items(), is_code(np.array(list(values.values())), codes), strict=True):
        if is_missing or (math.isnan(value) and len(values) == len(distinct)):
            changed[cell] = ""
        elif not math.isnan(value) and not _PLAIN_NUMBER.fullmatch(cell.strip()):
            changed[cell] = repr(value)
    return [changed.get(cell, cell) for cell in cells] if changed else list(cells)
