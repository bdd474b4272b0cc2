"""GRIB messages of edition 2 that hold several fields, as NCEP's do for the two parts of the wind.

Sections 2 to 7, 3 to 7 or 4 to 7 may repeat, and a field takes the latest of each (WMO FM 92, regulation 92.1).
ecCodes is given each field as a message of its own.
"""

from collections.abc import Iterable, Sequence

INDICATOR_BYTES = 16
_END = b"7777"
_PRODUCT, _BITMAP, _DATA = 4, 6, 7
_HAS_BITMAP, _EARLIER_BITMAP = 0, 254


def stated_length(indicator: bytes) -> int:
    """Return the length of a message of edition 2, from its first bytes."""
    return int.from_bytes(indicator[8:INDICATOR_BYTES])


def _sections(message: bytes) -> list[bytes]:
    sections = []
    position = INDICATOR_BYTES
    while position < len(message) - len(_END):
        length = int.from_bytes(message[position : position + 4])
        if length < 5 or position + length > len(message) - len(_END):
            raise ValueError("the lengths of its sections do not add up")
        sections.append(message[position : position + length])
        position += length
    return sections


def _message(indicator: bytes, sections: Iterable[bytes]) -> bytes:
    body = b"".join(sections) + _END
    return indicator[:8] + (INDICATOR_BYTES + len(body)).to_bytes(8) + body


def split_fields(message: bytes) -> list[bytes]:
    """Return each field of a message of either edition, as a message of its own."""
    if message[7] != 2:
        return [message]
    fields = []
    latest: dict[int, bytes] = {}
    bitmap = None
    for section in _sections(message):
        latest[section[4]] = section
        if section[4] == _BITMAP and section[5] == _HAS_BITMAP:
            bitmap = section
        elif section[4] == _BITMAP and section[5] == _EARLIER_BITMAP and bitmap:
            latest[_BITMAP] = bitmap
        elif section[4] == _DATA:
            fields.append(_message(message, (latest[number] for number in sorted(latest))))
    return fields


def join_fields(fields: Sequence[bytes]) -> bytes:
    """Undo `split_fields`. Fields whose dates have come to differ cannot share a message, and stay apart."""
    if len(fields) == 1:
        return fields[0]
    by_field = [_sections(field) for field in fields]
    if len({sections[0] for sections in by_field}) > 1:
        return b"".join(fields)
    joined: list[bytes] = []
    latest: dict[int, bytes] = {}
    for sections in by_field:
        is_new = [section[4] >= _PRODUCT or section != latest.get(section[4]) for section in sections]
        joined += sections[is_new.index(True) :]
        latest |= {section[4]: section for section in sections}
    return _message(fields[0], joined)
