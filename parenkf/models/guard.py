"""Runs a model's program, and ends it and all that it started when parenkf ends, even by SIGKILL.

    python guard.py CPUS STANDARD_INPUT PROGRAM...

parenkf holds the other end of its standard input, which the system closes when parenkf dies. The program's output goes
to the standard error, and its exit status to the standard output. This is a script, so it imports nothing of parenkf.
"""

import contextlib
import ctypes
import glob
import os
import select
import signal
import subprocess
import sys
import time

_PR_SET_PDEATHSIG = 1
_PR_SET_CHILD_SUBREAPER = 36
_GRACE_SECONDS = 1.5  # for a launcher to end its ranks on other nodes
_POLL_SECONDS = 0.005


def _prctl(option: int, value: int) -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(option, value, 0, 0, 0)


def _children() -> list[int]:
    """Orphans among the program's descendants are among them, since this process is their reaper."""
    found = []
    for path in glob.glob("/proc/[0-9]*/stat"):
        with contextlib.suppress(OSError, IndexError), open(path, "rb") as file:
            if int(file.read().rpartition(b")")[2].split()[1]) == os.getpid():
                found.append(int(path.split("/")[2]))
    return found


def _signal_group(program: subprocess.Popen[bytes], number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(program.pid, number)


def _end_all(program: subprocess.Popen[bytes]) -> None:
    _signal_group(program, signal.SIGTERM)
    with contextlib.suppress(subprocess.TimeoutExpired):
        program.wait(_GRACE_SECONDS)
    _signal_group(program, signal.SIGKILL)
    program.wait()
    while orphans := _children():
        for orphan in orphans:
            os.kill(orphan, signal.SIGKILL)
            os.waitpid(orphan, 0)


def main(cpus: str, standard_input: str, command: list[str]) -> None:
    # SLURM sends its warning to every process of a job, but the forecast must go on to the checkpoint.
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, lambda *_: None)
    _prctl(_PR_SET_CHILD_SUBREAPER, 1)
    if cpus:
        with contextlib.suppress(OSError):  # a cgroup may forbid it
            os.sched_setaffinity(0, map(int, cpus.split(",")))
    program = subprocess.Popen(
        command,
        stdin=os.open(standard_input, os.O_RDONLY),
        stdout=sys.stderr,
        start_new_session=True,
        preexec_fn=lambda: _prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),
    )
    began = time.monotonic()
    while program.poll() is None:
        patience = min(max((time.monotonic() - began) / 100, _POLL_SECONDS), 0.5)
        if select.select([sys.stdin], [], [], patience)[0]:
            break
    _end_all(program)
    with contextlib.suppress(BrokenPipeError):
        os.write(sys.stdout.fileno(), str(program.returncode).encode())


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], sys.argv[3:])
