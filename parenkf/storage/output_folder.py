"""An output folder whose results appear whole or not at all."""

import contextlib
import fcntl
import json
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import IO, Any

from parenkf.config.loading import json_ready
from parenkf.config.schema import FORMAT_VERSION
from parenkf.errors import InputError

SUMMARY = "summary.json"
ONGOING = ("checkpoint", "states", "smoothed", "logs", "work", "forecasts")  # what a cycling run writes as it goes
_RESULTS = (
    *(
        SUMMARY,
        "members",
        "mean.nc",
        "spread.nc",
        "increment.nc",
        "observations.nc",
        "inflation.nc",
        "obs_seq.final",
        "truth.nc",
    ),
    *("history.nc", "time_mean.nc", "history.png", "analysis.png", *ONGOING),
)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def flush_to_disk(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    partial = path.with_name(f".{path.name}.partial")
    partial.write_text(json.dumps(json_ready({"format_version": FORMAT_VERSION, **content}), indent=2) + "\n")
    flush_to_disk(partial)
    partial.replace(path)


def read_json(path: Path, newest: int = FORMAT_VERSION) -> dict[str, Any]:
    try:
        content = json.loads(path.read_text())
        version = content["format_version"]
    except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if version not in range(1, newest + 1):
        raise InputError(f"{path} has format_version {version}, which this parenkf does not read; upgrade it")
    return dict(content)


class OutputFolder:
    """Results are written under `staging`, and moved into place when all are there, the summary last."""

    def __init__(self, path: Path) -> None:
        self.path, self.staging = path, path / ".partial"
        self._lock: IO[bytes] | None = None

    def check(self, inputs: Iterable[Path], overwrite: bool) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"output.directory: {self.path} is a file")
        ours = {(self.path / name).resolve() for name in (*_RESULTS, self.staging.name)}
        for path in inputs:
            if ours & {(real := path.resolve()), *real.parents}:
                raise InputError(
                    f"the results in {self.path} would replace the input {path}; choose another output.directory"
                )
        held = [name for name in _RESULTS if name != "logs" and (self.path / name).exists()]
        unfinished = (self.staging / SUMMARY).exists()  # a run was killed while it moved its results
        if held and not overwrite and not unfinished:
            resume = ", or continue it with --resume" if "checkpoint" in held else ""
            raise InputError(f"{self.path} already holds results ({held[0]}); replace them with --overwrite{resume}")

    def begin(self) -> None:
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock = open(self.path / ".lock", "ab")  # noqa: SIM115
        except OSError as error:
            raise InputError(f"output.directory: cannot write in {self.path}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self._lock.close()
            self._lock = None
            raise InputError(f"another run is writing to {self.path}") from None
        except OSError:
            pass  # a file system without locks
        if (self.staging / SUMMARY).exists():
            self.clear(keep=ONGOING)
        remove(self.staging)
        self.staging.mkdir()

    def clear(self, keep: Iterable[str] = ()) -> None:
        for name in _RESULTS:
            if name not in keep:
                remove(self.path / name)

    def commit(self, summary: Mapping[str, Any], keep: Iterable[str] = ()) -> None:
        write_json(self.staging / SUMMARY, summary)
        self.clear(keep)
        for path in sorted(self.staging.iterdir(), key=lambda path: path.name == SUMMARY):
            path.replace(self.path / path.name)

    def close(self) -> None:
        if self._lock is None:
            return
        with contextlib.suppress(OSError):
            if not (self.staging / SUMMARY).exists():
                remove(self.staging)
            (self.path / ".lock").unlink()
        self._lock.close()
        self._lock = None
