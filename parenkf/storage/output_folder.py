"""An output folder whose results appear whole or not at all, and in which we touch nothing but our own."""

import contextlib
import errno
import fcntl
import functools
import itertools
import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import IO, Any

from parenkf.config.loading import json_ready
from parenkf.config.tables import FORMAT_VERSION
from parenkf.errors import InputError, refuse_if_warned
from parenkf.storage.disk import files_in, flush_all, flush_to_disk, naming, nearest_folder, read_through
from parenkf.storage.ledger import PRIVATE, Ledger
from parenkf.storage.watch import Watch

SUMMARY = "summary.json"
# What a cycling run writes as it goes.
ONGOING = ("checkpoint", "states", "smoothed", "increments", "influence", "logs", "work", "forecasts", "kept")
FAILED_RUNS = "failed"  # within the private folder, since a run's folder holds links and whatever its program made
DRAWN_OBSERVATIONS = "drawn"  # there too: those of a twin, cycle by cycle
_OTHER_COMMANDS = ("bench-", "scaling.")  # which a run leaves alone


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    """Write a JSON file with a format_version, through to the disk."""
    with naming(path):
        path.write_text(json.dumps(json_ready({"format_version": FORMAT_VERSION, **content}), indent=2) + "\n")
    flush_to_disk(path)


def read_json(path: Path, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    """A file of `write_json`, unless its version is beyond the `newest`."""
    try:
        content = json.loads(path.read_text())
        version = content["format_version"]
    except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if version not in range(1, newest + 1):
        raise InputError(f"{path} has format_version {version}, which this parenkf does not read; upgrade it")
    return dict(content)


def _top(name: str) -> str:
    return name.partition("/")[0]


def _move(source: Path, target: Path) -> None:
    """A folder in one step, if there is none yet; else beside what is there."""
    if source.is_dir() and target.is_dir():
        for path in source.iterdir():
            _move(path, target / path.name)
    else:
        source.replace(target)


def _require_room(base: Path, folder: Path) -> None:
    """Refuse a `folder` to which a file cannot be moved from `base`. Only trying tells, with ACLs and bind mounts."""
    try:
        with tempfile.TemporaryDirectory(prefix=f"{PRIVATE}-", dir=base) as trial:
            if folder != base:
                moved = Path(trial).replace(folder / Path(trial).name)
                moved.rmdir()
    except OSError as error:
        if error.errno == errno.EXDEV:
            raise InputError(
                f"output.directory: {folder} is on another disk than {base}, so results could not appear there "
                "whole; put the whole output.directory on that disk"
            ) from None
        raise InputError(f"output.directory: cannot write in {folder}: {error.strerror}") from None


class OutputFolder:
    """Results are written under `staging`, and moved into place when all are there, the summary last.

    One rank calls its methods.
    """

    def __init__(self, path: Path, strict: bool = False) -> None:
        self.strict = strict
        self.path = path
        self.staging = path / PRIVATE / "results"
        self._lock: IO[bytes] | None = None
        self.watch = Watch([])  # the inputs that must not change before a commit

    @functools.cached_property
    def ledger(self) -> Ledger:
        """The record of what runs have written here."""
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output.directory: {self.path} is a file")
        return Ledger(self.path)

    def results(self) -> list[str]:
        """What earlier runs left, but for their logs."""
        return [name for name in self.ledger.files() if _top(name) != "logs" and not name.startswith(_OTHER_COMMANDS)]

    def refuse_inputs(self, inputs: Iterable[Path], planned: Collection[Path]) -> None:
        """Refuse a run that would remove an input, or write one of the `planned` files over it."""
        names = {*self.ledger.names_of(planned), *self.results()}
        output = self.path.resolve()
        files = []
        for path in itertools.chain.from_iterable(map(read_through, inputs)):
            if not path.is_dir():
                files.append(path)
            elif output.is_relative_to(path.resolve()):
                raise InputError(f"output.directory lies within the input {path}; choose another")
        real_names = self.ledger.names_of(path.resolve() if path.is_symlink() else path for path in files)
        private = f"{self.ledger.name_of(self.ledger.private.resolve())}/"
        for path, name in zip(files, real_names, strict=True):
            if name in names or name.startswith(private):
                raise InputError(
                    f"the results in {self.path} would replace the input {path}; choose another output.directory"
                )

    def holds_results(self) -> str | None:
        """Words for a user, if there are results that a run may not replace unasked."""
        held = self.results()
        has_checkpoint = "checkpoint" in map(_top, held)
        unfinished = (self.staging / SUMMARY).exists()  # a run was killed while it moved its results
        if not held or (unfinished and not has_checkpoint):
            return None
        resume = ", or continue it with --resume" if has_checkpoint else ""
        first = SUMMARY if SUMMARY in held else _top(held[0])
        return f"{self.path} already holds results ({first}); replace them with --overwrite{resume}"

    def check(self, inputs: Iterable[Path], planned: Collection[Path], overwrite: bool) -> None:
        """Also refuse a run that would write over another's file, over results unasked, or where it cannot write."""
        self.refuse_inputs(inputs, planned)
        if not overwrite and (held := self.holds_results()):
            raise InputError(held)
        self.ledger.check_free(planned)
        self.require_room([*planned, *(self.path / name for name in self.results())])

    def require_room(self, paths: Iterable[Path]) -> None:
        """Refuse a run that could not put these files in place."""
        base = nearest_folder(self.path)
        for folder in [base, *sorted(set(map(nearest_folder, {path.parent for path in paths})) - {base})]:
            _require_room(base, folder)

    def _take_lock(self) -> IO[bytes]:
        path = self.ledger.private / "lock"
        while True:
            try:
                self.ledger.private.mkdir(parents=True, exist_ok=True)
                lock = open(path, "ab")  # noqa: SIM115
            except OSError as error:
                raise InputError(f"output.directory: cannot write in {self.path}: {error.strerror}") from None
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                lock.close()
                raise InputError(f"another run is writing to {self.path}") from None
            except OSError:
                return lock  # a file system without locks
            # The run before may have unlinked this file since we opened it. A lock on that would keep nobody out.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(lock.fileno()), path.stat()):
                    return lock
            lock.close()

    def begin(self) -> None:
        """Take the folder's lock, and clear away what a killed run left."""
        self._lock = self._take_lock()
        self._forget_the_absent()
        if (self.staging / SUMMARY).exists():
            self.clear(keep=ONGOING)
        for leftover in (self.staging, self.ledger.private / "temporary"):
            shutil.rmtree(leftover, ignore_errors=True)
        self.staging.mkdir()

    def _forget_the_absent(self) -> None:
        """A file that appears later under such a name is not ours."""
        self.ledger.forget(lambda name: not os.path.lexists(self.path / name))

    def clear(self, keep: Collection[str] = ()) -> None:
        """Remove what earlier runs wrote, the summary first, since it marks their results as whole."""
        self.ledger.remove(lambda name: name == SUMMARY)
        flush_to_disk(self.path)
        if "logs" not in keep:  # a failed run's folder goes with its log
            shutil.rmtree(self.ledger.private / FAILED_RUNS, ignore_errors=True)
        if "checkpoint" not in keep:
            shutil.rmtree(self.ledger.private / DRAWN_OBSERVATIONS, ignore_errors=True)
        self.ledger.remove(lambda name: _top(name) not in keep and not name.startswith(_OTHER_COMMANDS))

    def commit(self, summary: Mapping[str, Any], keep: Collection[str] = ()) -> None:
        """Put the staged results in place of earlier ones, but for the folders to `keep`."""
        self.watch.require_unchanged()
        if self.strict:
            refuse_if_warned()
        targets = [self.path / path.relative_to(self.staging) for path in files_in(self.staging)]
        targets.append(self.path / SUMMARY)
        self.ledger.reload()
        self.ledger.check_free(targets)
        flush_all(self.staging)
        # A staged summary says that all is staged, so it must not be there unless it is whole itself.
        partial = self.ledger.temporary(SUMMARY)
        write_json(partial, summary)
        partial.replace(self.staging / SUMMARY)
        self.clear(keep)
        self.ledger.claim(targets)
        for path in sorted(self.staging.iterdir()):
            if path.name != SUMMARY:
                _move(path, self.path / path.name)
        for folder in {target.parent for target in targets}:
            flush_to_disk(folder)
        (self.staging / SUMMARY).replace(self.path / SUMMARY)
        flush_to_disk(self.path)

    def close(self) -> None:
        """Remove what was not committed, and give up the lock."""
        if self._lock is None:
            return
        with contextlib.suppress(OSError):
            if not (self.staging / SUMMARY).exists():
                shutil.rmtree(self.staging, ignore_errors=True)
            shutil.rmtree(self.ledger.private / "temporary", ignore_errors=True)
            self._forget_the_absent()
            (self.ledger.private / "lock").unlink()
            self.ledger.private.rmdir()  # only if nothing is left to record
        self._lock.close()
        self._lock = None
