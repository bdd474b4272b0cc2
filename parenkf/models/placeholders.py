"""The words in braces that a program's command, its namelists and the names of its files may hold."""

import difflib
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import cftime

from parenkf.errors import InputError, warn
from parenkf.state.clock import EPOCH

_PLAIN = r"\{(input|output|member|start|end|hours|steps|ranks)\}"
# A shell's ${cycle} or ${end:-0} is none of ours.
_FURTHER = (
    r"(?<!\$)\{(cycle|seconds|name|folder|hosts)\}|(?<!\$)\{(member|cycle|start|end|hours|steps|seconds):([^{}\n]+)\}"
)
_PLACEHOLDER = re.compile(f"{_PLAIN}|{_FURTHER}")
_NAMES = [*re.findall(r"[a-z]{3,}", _PLAIN + _FURTHER)]
_WIDEST = 100  # characters of a number


def names_in(text: str) -> set[str]:
    """The placeholders that a text holds."""
    return {match[1] or match[2] or match[3] for match in _PLACEHOLDER.finditer(text)}


def warn_of_misspelt(text: str) -> None:
    """Of words in braces that are nearly placeholders. Others may be the program's own."""
    for found in re.finditer(r"(?<!\$)\{ *([A-Za-z_]+) *(:[^{}\n]*)?\}", _PLACEHOLDER.sub("", text)):
        for name in difflib.get_close_matches(found[1].lower(), _NAMES, 1, 0.75):
            warn(f"{found[0]} is no placeholder, and is handed to the model as it stands; did you mean {{{name}}}?")


class Clock(NamedTuple):
    """What the model's hours are counted from."""

    origin: float  # in seconds since 1970, or NaN
    calendar: str

    def date(self, hours: float, layout: str) -> str:
        """The date so many hours into the run, in a `layout` of strftime."""
        if math.isnan(self.origin):
            raise InputError(
                f"the model is to be given a date as {layout!r}, which needs cycle.hours, "
                "and members that have a date or cycle.start"
            )
        return str(cftime.num2date(round(self.origin + 3600 * hours), EPOCH, self.calendar).strftime(layout))


def _formatted(value: float, layout: str) -> str:
    is_whole = abs(value - round(value)) < 1e-9
    try:
        if any(int(width) > _WIDEST for width in re.findall(r"\d+", layout)):
            raise ValueError(f"it is wider than {_WIDEST}")
        return format(round(value) if is_whole else value, layout)
    except ValueError as error:
        raise InputError(f"the model's number {value:g} cannot be written as {layout!r}: {error}") from None


def fill_in(text: str, words: Mapping[str, float | str], clock: Clock) -> str:
    """`{member:03d}` is a number in that format, and `{end:%Y%m%d}` a date. Other braces stay as they are."""

    def word(match: re.Match[str]) -> str:
        name = match[1] or match[2] or match[3]
        layout = match[4]
        value = words.get(name, match[0])
        if isinstance(value, str):
            return value
        if layout and "%" in layout and name in ("start", "end"):
            return clock.date(value, layout)
        return _formatted(value, layout) if layout else f"{value:.12g}"

    return _PLACEHOLDER.sub(word, text)
