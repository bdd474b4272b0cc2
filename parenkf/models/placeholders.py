"""The words in braces that a program's command, its namelists and the names of its files may hold."""

import difflib
import math
import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import cftime

from parenkf.config.tables import PLACEHOLDERS
from parenkf.errors import InputError, listing, warn
from parenkf.state.clock import EPOCH

_PLAIN = r"\{(input|output|member|start|end|hours|steps|ranks)\}"
# A shell's ${cycle} or ${end:-0} is none of ours.
_FURTHER = (
    r"(?<!\$)\{(cycle|seconds|name|folder|hosts|start_step|end_step)\}"
    r"|(?<!\$)\{(member|cycle|start|end|hours|steps|seconds|start_step|end_step):([^{}\n]+)\}"
)
_PLACEHOLDER = re.compile(f"{_PLAIN}|{_FURTHER}")
_PARAMETER = r"(?<!\$)\{([A-Za-z]\w*)(?::([^{}\n]+))?\}"
_WIDEST = 100  # characters of a number


def names_in(text: str) -> set[str]:
    """The placeholders that a text holds."""
    return {match[1] or match[2] or match[3] for match in _PLACEHOLDER.finditer(text)}


def words_in(text: str) -> set[str]:
    """All the words in braces that might name a parameter."""
    return {match[1] for match in re.finditer(_PARAMETER, text)}


def warn_of_unknown(text: str, parameters: Collection[str], only_misspelt: bool) -> None:
    """Warn of words in braces that are no placeholders; or only of those that nearly are.

    A namelist or a script may have braces of its own.
    """
    known = {name.lower(): name for name in (*PLACEHOLDERS, *parameters)}
    for found in re.finditer(r"(?<!\$)\{ *([A-Za-z_]\w*) *(:[^{}\n]*)?\}", _PLACEHOLDER.sub("", text)):
        is_parameter = found[1] in parameters and re.fullmatch(_PARAMETER, found[0])
        alike = [known[name] for name in difflib.get_close_matches(found[1].lower(), known, 1, 0.75)]
        if not is_parameter and (alike or not only_misspelt):
            advice = f"did you mean {{{alike[0]}}}?" if alike else f"there are: {listing(PLACEHOLDERS)}"
            warn(f"{found[0]} is no placeholder, and is handed to the model as it stands; {advice}")


class Clock(NamedTuple):
    """What the model's hours are counted from."""

    origin: float  # in seconds since 1970, or NaN
    calendar: str

    def date(self, hours: float, as_datetime: bool = False) -> Any:
        """The date so many hours into the run. It is a `cftime.datetime`, unless a `datetime` is asked for and fits."""
        if math.isnan(self.origin):
            raise InputError(
                "the model is to be given a date, which needs cycle.hours or forecast.hours, "
                "and members that have a date or cycle.start"
            )
        seconds = round(self.origin + 3600 * hours)
        return cftime.num2date(seconds, EPOCH, self.calendar, only_use_cftime_datetimes=not as_datetime)


def _formatted(value: float, layout: str) -> str:
    try:
        if any(int(width) > _WIDEST for width in re.findall(r"\d+", layout)):
            raise ValueError(f"it is wider than {_WIDEST}")
        return format(value, layout)
    except ValueError as error:
        raise InputError(f"the model's number {value:g} cannot be written as {layout!r}: {error}") from None


def fill_in(text: str, words: Mapping[str, float | str], clock: Clock, parameters: Mapping[str, float] = {}) -> str:
    """`{member:03d}` is a number in that format, and `{end:%Y%m%d}` a date. Other braces stay as they are."""

    def word(match: re.Match[str]) -> str:
        name = match[1] or match[2] or match[3]
        layout = match[4]
        value = words.get(name, match[0])
        if isinstance(value, str):
            return value
        if layout and "%" in layout and name in ("start", "end"):
            return str(clock.date(value).strftime(layout))
        is_whole = abs(value - round(value)) < 1e-9
        return _formatted(round(value) if is_whole else value, layout) if layout else f"{value:.12g}"

    def parameter(match: re.Match[str]) -> str:
        name, layout = match.groups()
        if name not in parameters:
            return match[0]
        return _formatted(parameters[name], layout) if layout else repr(parameters[name])

    return _PLACEHOLDER.sub(word, re.sub(_PARAMETER, parameter, text))
