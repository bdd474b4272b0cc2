"""Writing that outlasts a power cut, and failures that name their file."""

import collections
import concurrent.futures
import contextlib
import errno
import os
import threading
from collections.abc import Iterator
from pathlib import Path

from parenkf.errors import RunError

_LARGE_FILE = 16 << 20
_FLUSHES_AT_ONCE = 16
_UNDER_WAY = 128 << 20  # bytes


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


def write_behind(descriptor: int) -> None:
    """Start a large file's new bytes on their way to the disk, and give up the memory of those that have arrived.

    The last sync then finds little to do. Nor do the results push the inputs out of the system's cache.
    """
    if os.fstat(descriptor).st_size >= _LARGE_FILE:
        _let_go(descriptor, 0, 0)


def _let_go(descriptor: int, first: int, count: int) -> None:
    if hasattr(os, "posix_fadvise"):
        with contextlib.suppress(OSError):  # it is only advice
            os.posix_fadvise(descriptor, first, count, os.POSIX_FADV_DONTNEED)


class WriteBehind:
    """Does what `write_behind` does for many small files, each of which is written too seldom to do it for itself."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._under_way: collections.deque[tuple[str, int, int]] = collections.deque()
        self._bytes = 0

    def add(self, path: str, descriptor: int, first: int, end: int) -> None:
        """Start some new bytes of an open file on their way, and give up the memory of those that began long ago."""
        _let_go(descriptor, first, end - first)
        arrived = []
        with self._lock:
            self._under_way.append((path, first, end - first))
            self._bytes += end - first
            while self._bytes > _UNDER_WAY:
                arrived.append(self._under_way.popleft())
                self._bytes -= arrived[-1][2]
        for earlier, *part in arrived:
            with contextlib.suppress(OSError), open(earlier, "rb", buffering=0) as file:
                _let_go(file.fileno(), *part)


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


def _with_contents(path: Path) -> Iterator[Path]:
    for inner in path.iterdir() if path.is_dir() else ():
        yield from _with_contents(inner)
    yield path


def flush_all(*paths: Path) -> None:
    """Flush some files, or folders with all that is in them.

    A flush mostly waits for the disk, which takes many at once as quickly as one. So many are made side by side.
    """
    every = [inner for path in paths for inner in _with_contents(path)]
    if len(every) <= _FLUSHES_AT_ONCE:
        list(map(flush_to_disk, every))
        return
    shares = (every[k::_FLUSHES_AT_ONCE] for k in range(_FLUSHES_AT_ONCE))
    with concurrent.futures.ThreadPoolExecutor(_FLUSHES_AT_ONCE) as threads:
        list(threads.map(lambda share: list(map(flush_to_disk, share)), shares))


def nearest_folder(path: Path) -> Path:
    """Return `path` if it is a folder, or else the nearest folder above it that exists."""
    return next(folder for folder in (path, *path.parents) if folder.is_dir())
