"""Numbers, words and times in the variables of a netCDF observation file."""

import math
import re
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.extra_columns import as_text
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.table import FLAGGED_BAD, MOST_OBSERVATIONS
from parenkf.state.clock import decode_times, names_a_date, recalendar
from parenkf.state.dates import Moments, read_times
from parenkf.storage.netcdf import attributes, is_numeric, read_values

_LARGEST = 1e30
_BAD = re.compile(r"(?<!not_)(?<!no_)(?<![a-z])(bad|fail(ed|s|ing|ures?)?|erroneous|reject(ed|s)?)(?![a-z])", re.I)


def _check_size(variable: Any, path: Path, most: int) -> None:
    if math.prod(variable.shape) > most:
        raise InputError(
            f"{path}: {variable.name} has the shape {variable.shape}; the limit is {MOST_OBSERVATIONS:,} observations"
        )


def numbers_of(variable: Any, path: Path) -> Floats:
    """A variable's unpacked values, with NaN for missing."""
    _check_size(variable, path, MOST_OBSERVATIONS)
    if not is_numeric(variable):
        raise InputError(f"{path}: {variable.name} does not hold numbers")
    variable.set_auto_maskandscale(False)
    values = read_values(variable).astype(float)
    return np.where(np.abs(values) < _LARGEST, values, np.nan)


def words_of(variable: Any, path: Path) -> Array:
    """A variable's strings, or the meanings of its flags."""
    _check_size(variable, path, 16 * MOST_OBSERVATIONS)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    if is_numeric(variable) and "flag_meanings" in variable.ncattrs():
        meanings = dict(zip(np.ravel(variable.flag_values).tolist(), variable.flag_meanings.split(), strict=False))
        return np.array([meanings.get(code, "") for code in variable[...].ravel().tolist()], object).reshape(
            variable.shape
        )
    return (
        netCDF4.chartostring(variable[...], encoding="utf-8") if variable.dtype == "S1" else np.asarray(variable[...])
    )


def letters_of(variable: Any, path: Path) -> Array:
    """A variable of one character for each item, as Argo's flags are."""
    _check_size(variable, path, MOST_OBSERVATIONS)
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    return np.asarray(variable[...]).astype("S1")


def _bad_letters(variable: Any) -> list[bytes]:
    """By CF's attributes, or by global ones such as MADIS's DD_value_X = "Failed QC stage 1"."""
    letters = re.findall(r"\b[A-Za-z]\b", text_of(variable, "flag_values"))
    meanings = dict(zip(letters, text_of(variable, "flag_meanings").split(), strict=False))
    for key, meaning in attributes(variable.group()).items():
        ending, _, letter = key.partition("_value_")
        if len(letter) == 1 and variable.name.endswith(ending):
            meanings[letter] = str(meaning)
    return [letter.encode() for letter, meaning in meanings.items() if _BAD.search(meaning)]


def _codes_in(variable: Any, attribute: str) -> Array:
    codes = np.ravel(getattr(variable, attribute, np.empty(0)))
    return codes if codes.dtype.kind in "fiu" else np.array(re.findall(r"-?\d+", " ".join(map(str, codes))), float)


def flags_of(variable: Any, path: Path) -> Floats:
    """Quality flags as numbers, NaN where there is none. One that the file itself calls bad is FLAGGED_BAD.

    They may be numbers, letters or bits (CF, section 3.5).
    """
    if is_numeric(variable):
        flags = numbers_of(variable, path)
        is_bad = np.zeros(flags.shape, bool)
    else:
        letters = letters_of(variable, path)
        flags = letters.view(np.uint8) - float(ord("0"))
        flags[(flags < 0) | (flags > 9)] = np.nan
        is_bad = np.isin(letters, np.array(_bad_letters(variable), "S1"))
    codes, masks = (_codes_in(variable, name) for name in ("flag_values", "flag_masks"))
    for k, meaning in enumerate(text_of(variable, "flag_meanings").split()):
        if _BAD.search(meaning) and k < len(masks):
            bits = np.nan_to_num(flags).astype(np.int64) & int(masks[k])
            is_bad |= bits == int(codes[k]) if k < len(codes) else bits != 0
        elif _BAD.search(meaning) and k < len(codes):
            is_bad |= flags == codes[k]
    return np.where(is_bad, FLAGGED_BAD, flags)


def dims_of(variable: Any) -> tuple[str, ...]:
    """Without the length of a word."""
    return tuple(variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions)


def text_of(variable: Any, attribute: str) -> str:
    """An attribute, or nothing."""
    return str(getattr(variable, attribute, "")).strip()


def times_of(variable: Any, path: Path, request: ReaderOptions) -> Moments:
    """A variable's times, from numbers with CF's units or from text."""
    if not is_numeric(variable):
        words = words_of(variable, path)
        moments = read_times(words.ravel(), request.calendar, request.settings.date_format, f"{path}")
        return moments._replace(time=moments.time.reshape(words.shape))
    times = decode_times(numbers_of(variable, path), text_of(variable, "units"), text_of(variable, "calendar"))
    declared = text_of(variable, "units")
    if times.calendar is None and names_a_date(declared):
        return Moments(np.full(variable.shape, np.nan), False, f"{path}: cannot read times in {declared!r}")
    if times.calendar is None:
        return Moments(times.values, False, "")
    return Moments(recalendar(times.values.ravel(), times.calendar, request.calendar).reshape(variable.shape), True, "")


def extra_column(key: str, variable: Any, path: Path, request: ReaderOptions) -> Array:
    """An entry of `Table.extra_columns`, in the variable's own shape."""
    if is_numeric(variable):
        return request.in_usual_units(key, numbers_of(variable, path), text_of(variable, "units"), path)
    if request.is_for_quantities(key):
        raise InputError(f"{path}: {variable.name} does not hold numbers")
    words = words_of(variable, path)
    return as_text(words.ravel()).reshape(words.shape)
