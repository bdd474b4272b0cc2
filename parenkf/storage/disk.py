"""Writing that outlasts a power cut, and failures that name their file."""

import contextlib
import ctypes
import errno
import functools
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parenkf.errors import RunError

_WRITTEN_BACK = 1 << 12  # whole pages, since a neighbour may yet be written to the rest
_SYNC_FILE_RANGE_WRITE = 2


@contextlib.contextmanager
def naming(path: Path | str) -> Iterator[None]:
    """Name `path` in a failure to write. The system names no file when a disk is full."""
    try:
        yield
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}") from None


def write_at(descriptor: int, data: memoryview, position: int) -> None:
    """Write all of these bytes at a position in a file. One system call may write only a part."""
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], position + done)


def read_at(descriptor: int, room: memoryview, position: int) -> None:
    """Fill `room` from a position in a file. One system call may read only a part."""
    done = 0
    while done < len(room):
        count = os.preadv(descriptor, [room[done:]], position + done)
        if not count:
            raise OSError("it is cut short")
        done += count


@functools.cache
def _sync_file_range() -> Any:
    function = getattr(ctypes.CDLL(None), "sync_file_range", None)
    if function:
        function.argtypes = ctypes.c_int, ctypes.c_int64, ctypes.c_int64, ctypes.c_uint
    return function


def start_write_back(descriptor: int, first: int, end: int) -> None:
    """Have Linux send some bytes on to the disk now, without waiting, so that the last sync finds little to do."""
    first, end = -(-first // _WRITTEN_BACK) * _WRITTEN_BACK, end // _WRITTEN_BACK * _WRITTEN_BACK
    if first < end and _sync_file_range():
        _sync_file_range()(descriptor, first, end - first, _SYNC_FILE_RANGE_WRITE)


def files_in(path: Path) -> list[Path]:
    """Return the files below a folder, or a file alone."""
    if not path.is_dir():
        return [path]
    return [Path(parent, name) for parent, _, names in os.walk(path) for name in names]


def read_through(path: Path) -> Iterator[Path]:
    """Yield an input, and all the files and folders below it. Links to folders are followed, each folder once."""
    yield path
    seen = {os.path.realpath(path)}
    for parent, folders, names in os.walk(path, followlinks=True):
        real = {os.path.realpath(Path(parent, name)): name for name in folders}
        folders[:] = [name for folder, name in real.items() if folder not in seen]
        seen.update(real)
        yield from (Path(parent, name) for name in (*folders, *names))


def flush_to_disk(path: Path) -> None:
    """Wait until a file, or a folder's list of names, would outlast a crash."""
    with naming(path):
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot sync a folder
                raise
        finally:
            os.close(descriptor)


def flush_all(path: Path) -> None:
    """Flush a file, or a folder with all that is in it."""
    for inner in path.iterdir() if path.is_dir() else ():
        flush_all(inner)
    flush_to_disk(path)


def nearest_folder(path: Path) -> Path:
    """Return `path` if it is a folder, or else the nearest folder above it that exists."""
    return next(folder for folder in (path, *path.parents) if folder.is_dir())
