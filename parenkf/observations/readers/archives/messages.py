"""Where the messages of a BUFR file lie. Anything between them, such as a bulletin's heading, is passed over."""

import contextlib
import mmap
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from parenkf.errors import InputError
from parenkf.observations.readers.shares import Share

TABLES = 11  # the data category of NCEP's messages of tables
_START = re.compile(rb"BUFR(...)[\x02-\x04]", re.S)
_HEAD_BYTES = 1024
_SHORTEST = 40  # bytes


class Message(NamedTuple):
    """One message of a file. It is not `whole` if it does not end where it says."""

    number: int  # from 1
    start: int
    stop: int
    category: int  # of WMO's BUFR table A
    whole: bool


def _category_at(content: bytes | mmap.mmap, start: int) -> int:
    position = start + (18 if content[start + 7] == 4 else 16)
    return content[position] if position < len(content) else -1


def first_category(path: Path) -> int | None:
    """Return the data category of the first message, or None if the file does not begin as BUFR does."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    found = _START.search(head)
    return _category_at(head, found.start()) if found else None


@contextlib.contextmanager
def mapped(path: Path) -> Iterator[mmap.mmap]:
    """Give a file's bytes, which are read as they are used."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        yield content


def messages_in(content: mmap.mmap, path: Path) -> list[Message]:
    """Return all messages. A file that ends within one is refused, since its download has failed."""
    messages: list[Message] = []
    position = 0
    while found := _START.search(content, position):
        start = found.start()
        stop = start + int.from_bytes(found[1])
        is_whole = stop - start >= _SHORTEST and content[stop - 4 : stop] == b"7777"
        messages.append(Message(len(messages) + 1, start, stop, _category_at(content, start), is_whole))
        position = stop if is_whole else start + 4
    if messages and messages[-1].stop > len(content):
        raise InputError(f"{path} is cut short: it ends within its message {len(messages):,}; fetch it again")
    return messages


def share_of(messages: list[Message], share: Share) -> list[Message]:
    """Return those that begin in a share of the bytes."""
    own = share.of(messages[-1].start + 1) if messages else range(0)
    return [message for message in messages if message.start in own]
