"""A rank's part of every member, and the way to and from whole members."""

import mmap
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from parenkf.config.schema import Config
from parenkf.engine.domain import Domain
from parenkf.errors import RunError
from parenkf.kernels.inflation import moments
from parenkf.numerics.arrays import Array
from parenkf.parallel.transpose import Round, plan_rounds, slices

SPAN_BYTES = 4 << 20


def _on_disk(size: int, folder: Path) -> mmap.mmap:
    """Room in a nameless file. It is claimed now, since a full disk would later be a crash."""
    try:
        with tempfile.TemporaryFile(dir=folder) as file:
            os.posix_fallocate(file.fileno(), 0, size) if hasattr(os, "posix_fallocate") else file.truncate(size)
            return mmap.mmap(file.fileno(), size)
    except OSError as error:
        raise RunError(
            f"ensemble.scratch: cannot keep {size >> 20} MiB of the ensemble in {folder}: {error.strerror}"
        ) from None


class Ensemble:
    """`values` is (rows, this rank's part). The members come first; a truth or a background may follow.

    Beyond `ensemble.memory_mb` they stay in a file, of which only the part in use is in memory (Evensen, 5.2).
    """

    def __init__(self, domain: Domain, members: int, config: Config, extra_rows: int = 0) -> None:
        self.domain, self.world, self.members = domain, domain.world, members
        self.dtype, told = np.dtype(config.filter.precision), config.ensemble
        shape = (members + extra_rows, len(domain.transpose.part_of(self.world.rank)))
        size, allowed = shape[0] * shape[1] * self.dtype.itemsize, (told.memory_mb or np.inf) * 2**20
        with self.world.together():
            folder = told.scratch or next(
                p for p in (config.output.directory, *config.output.directory.parents) if p.is_dir()
            )
            self._file = _on_disk(size, folder) if size > allowed else None
            try:
                self.values = np.ndarray(shape, self.dtype, self._file)
            except MemoryError:
                raise RunError(
                    f"a rank's {size >> 20:,} MiB do not fit in memory; use more ranks, or set ensemble.memory_mb"
                ) from None
        self.spans = domain.spans(int(min(SPAN_BYTES, allowed / 4)) // (members * self.dtype.itemsize))
        self.member_bytes = domain.schema.full_size * self.dtype.itemsize
        self._whole = np.empty((0, domain.schema.full_size), self.dtype)

    def release(self) -> None:
        if self._file is not None:
            self._file.madvise(mmap.MADV_DONTNEED)

    def rounds(self, observations: int = 0) -> list[Round]:
        return plan_rounds(range(self.members), range(self.world.size), self.member_bytes + 8 * observations)

    def buffer(self, turn: Round) -> tuple[range, Array]:
        """The members that this rank holds whole in this turn, and room for them, which is used again."""
        mine = turn.get(self.world.rank, range(0))
        if len(mine) > len(self._whole):
            self._whole = np.full((len(mine), self._whole.shape[1]), np.nan, self.dtype)
        return mine, self._whole[: len(mine)]

    def scatter(self, turn: Round, whole: Array) -> None:
        self.domain.transpose.scatter(turn, whole, slices(self.values, turn))
        self.release()

    def gather(self, turn: Round, parts: dict[int, Array] | None = None) -> tuple[range, Array]:
        mine, whole = self.buffer(turn)
        if len(self.domain.transpose.order) < whole.shape[1]:
            whole[:] = np.nan
        self.domain.transpose.gather(turn, parts or slices(self.values, turn), whole)
        self.release()
        return mine, whole

    def pieces(self) -> Iterator[slice]:
        """This rank's part, in as few pieces as memory allows."""
        if self._file is None:
            yield slice(0, self.values.shape[1])
            return
        for piece in [span.elements for span in self.spans] + [slice(self.domain.size, self.values.shape[1])]:
            yield piece
            self.release()

    def moments(self) -> tuple[Array, Array]:
        """The members' mean and spread, on this rank's part."""
        parts = [moments(np.ascontiguousarray(self.values[: self.members, piece])) for piece in self.pieces()]
        return (
            parts[0]
            if len(parts) == 1
            else (np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts]))
        )

    def recentre(self, centre: Array) -> None:
        """Move the members together, so that their mean is `centre`."""
        shift = np.nan_to_num(centre - self.moments()[0])
        for piece in self.pieces():
            self.values[: self.members, piece] += shift[piece]
