"""A member's log. It holds the program's latest run, and those before if any of them has failed."""

import os
import re
from pathlib import Path

_FAILED = b"parenkf: the run above failed"
_MOST_KEPT = 1 << 20  # bytes
_LOOKED_AT = 1 << 14
# What a launcher adds once a program has failed, which says nothing of why
_OF_A_LAUNCHER = re.compile(
    r"(srun|slurmstepd|mpiexec|mpirun|prterun|aprun|parenkf)\b[\w@.-]*:|\[(\S+\] error: \*\*\* STEP|proxy|mpiexec)"
    r"|=   |[-=]{20}|YOUR APPLICATION TERMINATED|This typically refers to|Please see the FAQ"
)


def _end_of(log: Path, size: int) -> bytes:
    with open(log, "a+b") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - size, 0))
        return file.read()


def begin_log(log: Path) -> None:
    """Make room for a new forecast. What a failed one wrote stays, since the job may have been started again."""
    kept, mark, rest = _end_of(log, _MOST_KEPT).rpartition(_FAILED)
    log.write_bytes(kept + mark + rest.partition(b"\n")[0] + b"\n" if mark else b"")


def mark_failure(log: Path, cycle: int) -> None:
    """Note that the run which has just been logged went wrong."""
    with open(log, "ab") as file:
        file.write(b"\n%s, in cycle %d\n" % (_FAILED, cycle))


def last_line_of(log: Path) -> str:
    """Return the last line that the program wrote in its latest run, or else the last line of its launcher."""
    _, mark, latest = _end_of(log, _LOOKED_AT).rpartition(_FAILED)
    lines = [line.strip() for line in latest.decode(errors="replace").splitlines()[bool(mark) :] if line.strip()]
    of_program = [line for line in lines if not _OF_A_LAUNCHER.match(line)]
    return (of_program or lines or [""])[-1][-300:]
