"""Room on disk for what is not to stay in memory. The files have no name, so none outlives its run."""

import contextlib
import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import RunError
from parenkf.numerics.arrays import Array
from parenkf.storage.disk import nearest_folder


class Scratch:
    """Arrays that lie in files without a name, so that nothing is left of them."""

    def __init__(self, config: Config) -> None:
        self._named = config.ensemble.scratch
        self._output = config.output.directory
        self._maps: weakref.WeakSet[mmap.mmap] | None = None  # most runs have none, and ask often

    @property
    def folder(self) -> Path:
        """Return the folder of `ensemble.scratch`, or else the existing folder that is nearest to the output."""
        return self._named or nearest_folder(self._output)

    @contextlib.contextmanager
    def keeping(self, size: int) -> Iterator[None]:
        """Name the folder in a failure to keep so many bytes in it."""
        try:
            yield
        except OSError as error:
            raise RunError(
                f"ensemble.scratch: cannot keep {-(-size >> 20):,} MiB in {self.folder}: {error.strerror}"
            ) from None

    def file(self, size: int = 0) -> IO[bytes]:
        """Make a scratch file, and claim its room now, since a full disk would later be a crash."""
        with self.keeping(size):
            file = tempfile.TemporaryFile(dir=self.folder)  # noqa: SIM115
            if size and hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            file.truncate(size)
            return file

    def array(self, shape: tuple[int, ...], dtype: Any, on_disk: bool) -> Array:
        """Zeros. On disk, only the part that was used since the last `release` is in memory."""
        size = math.prod(shape) * np.dtype(dtype).itemsize
        if not on_disk or not size:
            return np.zeros(shape, dtype)
        with self.file(size) as file, self.keeping(size):
            mapping = mmap.mmap(file.fileno(), size)
        self._maps = self._maps or weakref.WeakSet()
        self._maps.add(mapping)
        return np.ndarray(shape, dtype, mapping)

    def release(self) -> None:
        """Take the arrays' pages out of this process's memory. Their values stay."""
        for mapping in self._maps or ():
            mapping.madvise(mmap.MADV_DONTNEED)
