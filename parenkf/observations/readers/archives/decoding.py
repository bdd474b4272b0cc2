"""The values of a WMO BUFR message, each with its descriptor. ecCodes decodes the bits.

ecCodes gives all values in one array, and the template with its delayed replications not yet carried out. Asking it
for each value by name would take many times as long as the decoding, so the template is carried out here.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from parenkf.numerics.arrays import Floats, Indices

MOST_VALUES = 50_000_000  # of one message
_FACTORS = (31000, 31001, 31002)  # the descriptors of a delayed replication's count
_MISSING = -1e99
# The names of a station's identifier in words, by descriptor, in the order of preference
_IDENTIFIERS = {
    1011: "shipOrMobileLandStationIdentifier",
    1110: "aircraftTailNumber",
    1008: "aircraftRegistrationNumberOrOtherIdentification",
    1006: "aircraftFlightNumber",
    1128: "wigosLocalIdentifierCharacter",
    1018: "shortStationName",
    1015: "stationOrSiteName",
    1019: "longStationName",
}


class Undecodable(Exception):
    """Why a message is left out."""


class Decoded(NamedTuple):
    """A message's reports, one after another. A descriptor such as 0 12 101 is the number 12101."""

    descriptors: Indices
    values: Floats  # NaN where missing
    lengths: list[int]  # of each report
    names: list[str]  # of each report's station, where it has one in words
    sequences: frozenset[int]  # the descriptors as the message states them


class _Replicated(NamedTuple):
    factor: Indices
    body: "_Template"


_Template = tuple["Indices | _Replicated", ...]


def _parsed(codes: Indices) -> _Template:
    parts: list[Indices | _Replicated] = []
    start = 0
    for at in np.flatnonzero(np.isin(codes, _FACTORS)).tolist():
        if at > start and codes[at - 1] >= 100_000 and codes[at - 1] % 1000 == 0:
            stop = at + 1 + (codes[at - 1] - 100_000) // 1000
            parts += [codes[start : at - 1], _Replicated(codes[at : at + 1], _parsed(codes[at + 1 : stop]))]
            start = stop
    return tuple(part for part in (*parts, codes[start:]) if len(part))


@functools.lru_cache(maxsize=256)
def _template_of(codes: bytes) -> _Template:
    return _parsed(np.frombuffer(codes, np.int64).astype(np.int32))


def _carry_out(template: _Template, values: Floats, position: int, found: list[Indices]) -> int:
    """Add the descriptors of the values from `position` on to `found`, and return the position after them."""
    for part in template:
        if not isinstance(part, _Replicated):
            found.append(part)
            position += len(part)
            continue
        if not (position < len(values) and 0 <= values[position] <= len(values)):
            raise Undecodable("its values do not fit its descriptors")
        count = int(values[position])
        found.append(part.factor)
        position += 1
        if count > 1 and len(part.body) == 1 and not isinstance(part.body[0], _Replicated):
            found.append(np.tile(part.body[0], count))
            position += len(found[-1])
        else:
            for _ in range(count):
                position = _carry_out(part.body, values, position, found)
    return position


def _names(eccodes: Any, handle: Any, codes: Indices, reports: int) -> list[str]:
    names = [""] * reports
    for code, key in _IDENTIFIERS.items():
        if not all(names) and code in codes and eccodes.codes_is_defined(handle, key):
            words = eccodes.codes_get_string_array(handle, key)
            words = words * reports if len(words) == 1 else words
            if len(words) == reports:
                names = [
                    name or (word.strip() if word.isascii() else "") for name, word in zip(names, words, strict=True)
                ]
    return names


def _decoded(eccodes: Any, handle: Any) -> Decoded:
    eccodes.codes_set_long(handle, "skipExtraKeyAttributes", 1)
    reports = eccodes.codes_get_long(handle, "numberOfSubsets")
    codes = eccodes.codes_get_long_array(handle, "expandedDescriptors").astype(np.int64)
    if reports * len(codes) > MOST_VALUES:
        raise Undecodable(f"it has more than {MOST_VALUES:,} values")
    eccodes.codes_set_long(handle, "unpack", 1)
    values = eccodes.codes_get_double_array(handle, "numericValues")
    template = _template_of(codes.tobytes())
    is_compressed = reports > 1 and eccodes.codes_get_long(handle, "compressedData")
    found: list[Indices] = []
    ends = [0]
    for _ in range(1 if is_compressed else reports):
        ends.append(_carry_out(template, values, ends[-1], found))
    repeats = reports if is_compressed else 1  # compressed reports all have the same replications
    if not found or ends[-1] * repeats != len(values):
        raise Undecodable("its values do not fit its descriptors")
    return Decoded(
        descriptors=np.tile(np.concatenate(found), repeats),
        values=np.where(values < _MISSING, np.nan, values),
        lengths=np.diff(ends).tolist() * repeats,
        names=_names(eccodes, handle, codes, reports),
        sequences=frozenset(eccodes.codes_get_long_array(handle, "unexpandedDescriptors").tolist()),
    )


def decode(eccodes: Any, message: bytes) -> Decoded:
    """Decode one message with the module `eccodes`, or raise `Undecodable`."""
    try:
        handle = eccodes.codes_new_from_message(message)
        try:
            return _decoded(eccodes, handle)
        finally:
            eccodes.codes_release(handle)
    except (eccodes.CodesInternalError, UnicodeError) as error:
        raise Undecodable(f"ecCodes cannot decode it ({error}), as for damage or a centre's local tables") from None
