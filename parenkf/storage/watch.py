"""Noticing that an input has changed while a run was using it."""

import os
from collections.abc import Iterable
from pathlib import Path

from parenkf.errors import RunError, listing
from parenkf.storage.disk import read_through


def _signature(path: Path) -> tuple[int, int, int] | None:
    try:
        with open(path, "rb") as file:  # opening makes an NFS client ask the server, where stat alone may not
            status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


class Watch:
    """The state of some files when it is made."""

    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = list(paths)
        self._before = self._signatures()

    def _signatures(self) -> dict[Path, tuple[int, int, int] | None]:
        return {file: _signature(file) for path in self._paths for file in read_through(path) if not file.is_dir()}

    def changed(self) -> list[Path]:
        """Return the files that differ now, and those that a folder has gained."""
        now = self._signatures()
        return [path for path in self._before | now if now.get(path) != self._before.get(path)]

    def require_unchanged(self) -> None:
        """End the run if any has changed since."""
        changed = self.changed()
        if changed:
            raise RunError(
                f"{listing(changed, 3)} changed during the run, so no result was kept; "
                "run again when nothing writes to it"
            )
