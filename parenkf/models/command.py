"""A model's command: what starts it, and its run under a guard."""

import mmap
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from parenkf.config.tables import Config
from parenkf.errors import InputError, warn
from parenkf.models.placeholders import names_in
from parenkf.parallel.child_launch import RankPlace, cpus_here, environment_for_child, launcher_for

_GUARD = Path(__file__).with_name("guard.py")
# Ranks that SLURM starts are no children of the guard, and must ignore the warning of a time limit by themselves.
_DEAF_TO_WARNING = ("/bin/sh", "-c", 'trap "" USR1; exec "$@"', "model.command")
_LAUNCHERS = re.compile(r"\b(mpiexec|mpirun|srun|aprun|jsrun|ibrun)\b")
_STARTS_MPI = re.compile(rb"mpi4py|(?i:mpi_init)|libmpi")


def _calls_mpi(path: Path) -> bool:
    """Return whether a compiled program or a Python script starts MPI itself."""
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
            is_compiled = content[:4] == b"\x7fELF"
            if not is_compiled and (len(content) > 1 << 24 or _LAUNCHERS.search(content[:].decode(errors="replace"))):
                return False
            return bool(_STARTS_MPI.search(content))
    except (OSError, ValueError):
        return False


class Command:
    """`words`, `before` and `launcher` may still hold placeholders."""

    def __init__(self, config: Config, places: list[RankPlace]) -> None:
        self._model = config.model
        self._rank_places = places
        self._folders = [*filter(None, [config.model.template]), config.folder]
        self.words = self._found(config.model.command, "model.command")
        self.before = self._found(config.model.before, "model.before") if config.model.before else []
        self.launcher = self._choose_launcher()
        self.hosts = ",".join(place.host for place in places)

    def _found(self, words: Sequence[str], setting: str) -> list[str]:
        """Return a command in which a program's path, from the template or from the config, is absolute."""
        program, *arguments = words
        is_path = "/" in program and "\0" not in program
        found = next(filter(shutil.which, self._places(program)), None) if is_path else None
        if "\0" in program or not (found if is_path else shutil.which(program)):
            raise InputError(f"{setting}: there is no program {program!r} that can be run")
        return [str(found.absolute()) if found else program, *arguments]

    def _places(self, name: str) -> list[Path]:
        return [folder / name for folder in self._folders]

    def _choose_launcher(self) -> list[str]:
        chosen = self._model.launcher
        ranks = self._model.ranks_per_member
        if isinstance(chosen, list):
            return chosen
        if chosen == "auto":
            text = " ".join(self._model.command)
            if ranks == 1 or "ranks" in names_in(text) or _LAUNCHERS.search(text):
                return []
            paths = [
                Path(shutil.which(self.words[0]) or ""),
                *(p for word in self.words[1:] for p in self._places(word)),
            ]
            if not any(map(_calls_mpi, paths)):
                warn(
                    f"model.command shows no sign of MPI, so it runs as one process on its {ranks} processors; "
                    "set model.launcher to 'mpi' or 'none'"
                )
                return []
        return [] if chosen == "none" else launcher_for(self._rank_places, ranks)

    def run(
        self, launcher: Sequence[str], words: Sequence[str], folder: Path, log: IO[bytes], stdin: Path | None = None
    ) -> str:
        """Run a command to its end, and return what went wrong, if anything."""
        cpus = ",".join(map(str, cpus_here(self._rank_places)))
        launch = [*_DEAF_TO_WARNING, *launcher] if launcher else []
        try:
            guard = subprocess.Popen(
                [
                    sys.executable,
                    "-I",
                    "-S",
                    os.fspath(_GUARD),
                    cpus,
                    stdin or os.devnull,
                    *launch,
                    *_DEAF_TO_WARNING,
                    *words,
                ],
                cwd=folder,
                env=environment_for_child(),
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=log,
                start_new_session=True,
            )
        except (OSError, ValueError) as error:
            raise InputError(f"model.command: cannot run {words[0]!r}: {getattr(error, 'strerror', error)}") from None
        assert guard.stdin and guard.stdout
        with guard.stdout:
            try:
                guard.wait(self._model.timeout_seconds)
            except subprocess.TimeoutExpired:
                return f"timed out after {self._model.timeout_seconds:g} s"
            finally:
                guard.stdin.close()
                guard.wait()
            status = int(guard.stdout.read() or guard.returncode)
        if status < 0:
            return f"was killed by signal {-status}"
        return f"ended with status {status}" if status else ""
