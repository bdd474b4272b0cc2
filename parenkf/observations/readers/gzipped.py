"""Observation files as the archives serve them: compressed by gzip."""

import contextlib
import gzip
import tempfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from parenkf.errors import InputError

GREATEST_RATIO = 500  # of a large file's size to that of its compressed form
_ALWAYS_ALLOWED = 256 << 20  # bytes
_AT_ONCE = 4 << 20


def _unpack(path: Path, copy: Path) -> None:
    limit = max(GREATEST_RATIO * path.stat().st_size, _ALWAYS_ALLOWED)
    with gzip.open(path) as packed, open(copy, "wb") as plain:
        try:
            while block := packed.read(_AT_ONCE):
                plain.write(block)
                if plain.tell() > limit:
                    raise InputError(f"{path} unpacks to more than {GREATEST_RATIO} times its size, which is the limit")
        except (EOFError, gzip.BadGzipFile, zlib.error) as error:
            raise InputError(f"{path} is damaged or cut short, and cannot be unpacked: {error}") from None


@contextlib.contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """Give the file itself, or a temporary copy of what it packs. Messages about the copy name the file."""
    with open(path, "rb") as file:
        is_packed = file.read(2) == b"\x1f\x8b"
    if not is_packed:
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="parenkf-") as folder:
        copy = Path(folder, path.name.removesuffix(".gz") or "unpacked")
        _unpack(path, copy)
        try:
            yield copy
        except InputError as error:
            raise InputError(str(error).replace(str(copy), str(path))) from None
