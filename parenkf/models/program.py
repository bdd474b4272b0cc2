"""An external program as the model: it turns one member file into the next."""

import contextlib
import functools
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from parenkf.config.schema import Config
from parenkf.errors import InputError, RunError
from parenkf.parallel.launch import environment_for_child
from parenkf.state.slabs import Piece
from parenkf.storage.flat import Store
from parenkf.storage.ledger import Ledger
from parenkf.storage.member_reader import MemberReader
from parenkf.storage.member_writer import MemberWriter
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import FileSource

_SLAB_VALUES = 1 << 20
_PLACEHOLDER = re.compile(r"\{(input|output|member|start|end|hours|steps|ranks)\}")
# SLURM warns every process of a job of its time limit, but the forecast must go on to the checkpoint.
_DEAF_TO_WARNING = ("/bin/sh", "-c", 'trap "" USR1; exec "$@"', "model.command")


def can_stop_early(command: Sequence[str]) -> bool:
    return any(word in part for part in command for word in ("{end}", "{hours}", "{steps}"))


class Program:
    """A member's latest file stays under `work`, since it also carries the variables that are not analysed."""

    def __init__(
        self, config: Config, source: FileSource, originals: Sequence[Path], name_of: Callable[[int], str]
    ) -> None:
        self.told, self.folder, self.source, self.scratch = config.model, config.folder, source, Scratch(config)
        self._slabs = [slab for item in source.schema.by_name.values() for slab in source.slabs(item, _SLAB_VALUES)]
        self.originals, self.name_of = originals, name_of
        self.output, self.work = config.output.directory, config.output.directory / "work"
        self._logs: dict[int, Path] = {}
        self._cycle, self._start = 1, 0.0
        for needed in ("{input}", "{output}"):
            if not any(needed in part for part in self.told.command):
                raise InputError(f"model.command must hold {needed}, where the file's path goes")
        program = self.told.command[0]
        if "\0" in program or not shutil.which(self.folder / program if "/" in program else program):
            raise InputError(f"model.command: there is no program {program!r} that can be run")

    def begin(self, cycle: int, start: float) -> None:
        self._cycle, self._start = cycle, start

    def file_after(self, cycle: int, member: int) -> Path:
        original = self.originals[member]
        return self.work / f"{cycle:06d}" / f"{member + 1}" / original.name if cycle else original

    @functools.cached_property
    def _ledger(self) -> Ledger:
        return Ledger(self.output)

    def _log(self, member: int) -> Path:
        if member not in self._logs:
            self._logs[member] = self._ledger.claim_log(member)
        return self._logs[member]

    def log_of(self, member: int) -> str:
        lines = self._log(member).read_bytes()[-300:].decode(errors="replace").strip().splitlines()
        return f"; its log is {self._log(member)}" + (f", which ends {lines[-1]!r}" if lines else "")

    def _files(self, path: Path) -> MemberFiles:
        return MemberFiles((Member((path,)),), None, self.source.files.grid_files)

    def _run(self, member: int, words: dict[str, str], append: bool) -> str:
        """What went wrong, if anything."""
        command = [_PLACEHOLDER.sub(lambda match: words[match[1]], part) for part in self.told.command]
        with open(self._log(member), "ab" if append else "wb") as log:
            try:
                child = subprocess.Popen(
                    [*_DEAF_TO_WARNING, *command],
                    cwd=self.folder,
                    env=environment_for_child(),
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                )
            except (OSError, ValueError) as error:
                raise InputError(
                    f"model.command: cannot run {command[0]!r}: {getattr(error, 'strerror', error)}"
                ) from None
            try:
                status = child.wait(self.told.timeout_seconds)
            except subprocess.TimeoutExpired:
                return f"timed out after {self.told.timeout_seconds:g} s"
            finally:
                if child.poll() is None:
                    with contextlib.suppress(ProcessLookupError):
                        os.killpg(child.pid, signal.SIGKILL)
                    child.wait()
        return f"was killed by signal {-status}" if status < 0 else f"ended with status {status}" if status else ""

    def _write_input(self, store: Store, row: int, latest: Path, given: Path) -> None:
        analysed = [slab for slab in self._slabs if slab.field in self.source.schema.fields]
        with contextlib.closing(MemberWriter(self._files(latest), self._files(given), self.scratch)) as writer:
            for slab in analysed:
                values = np.empty((1, *slab.shape), store.dtype)
                store.read(Piece(range(row, row + 1), slab), values)
                writer.write(Piece(range(1), slab), values)

    def _read_output(self, store: Store, row: int, made: Path) -> str:
        """What is wrong with it, if anything. A model may write what it likes on land."""
        with contextlib.closing(MemberReader(self._files(made), self.source.first)) as reader:
            for slab in self._slabs:
                before, values = np.empty((2, 1, *slab.shape), store.dtype)
                reader.read(Piece(range(1), slab), values)
                if slab.field in self.source.schema.fields:
                    store.read(Piece(range(row, row + 1), slab), before)
                    land = np.isnan(before)
                    if not (np.isfinite(values) | land).all():
                        return f"has NaN or infinity in {slab.field.name}"
                    values[land] = np.nan
                store.write(Piece(range(row, row + 1), slab), values)
        return ""

    def advance(self, store: Store, members: range, start: float, end: float) -> None:
        """Change the rows of `store`, which are these `members`."""
        numbers = {
            "start": start,
            "end": end,
            "hours": end - start,
            "steps": round((end - start) / (self.told.step or 1)),
        }
        for k, member in enumerate(members):
            resumed, result = start != self._start, self.file_after(self._cycle, member)
            # A new folder, so that an old output is never taken for new.
            with tempfile.TemporaryDirectory(dir=self._ledger.temporary("").parent) as fresh:
                given, made = Path(fresh, "in", result.name), Path(fresh, result.name)
                latest = result if resumed else self.file_after(self._cycle - 1, member)
                self._write_input(store, k, latest, given)
                words = {
                    name: f"{number:.12g}"
                    for name, number in (numbers | {"member": member + 1, "ranks": self.told.ranks_per_member}).items()
                }
                problem = self._run(member, words | {"input": str(given), "output": str(made)}, resumed)
                try:
                    problem = problem or (
                        self._read_output(store, k, made) if made.exists() else "wrote no output file"
                    )
                except InputError as error:
                    problem = f"wrote an unusable file ({error})"
                if problem:
                    raise RunError(f"the forecast of {self.name_of(member)} {problem}{self.log_of(member)}")
                self._ledger.move_in(made, result)
