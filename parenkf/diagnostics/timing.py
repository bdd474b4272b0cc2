"""Where the time and the memory went."""

import collections
import contextlib
import resource
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Protocol, TypeVar

Item = TypeVar("Item")


class Progress(Protocol):
    """A function that is told that `done` of the `total` steps of a phase are over."""

    def __call__(self, phase: str, done: int, total: int) -> None: ...


def silent(phase: str, done: int, total: int) -> None:
    """Report no progress."""


class Stopwatch:
    """Every moment belongs to one phase: the one last entered."""

    def __init__(self, progress: Progress = silent, now: Callable[[], float] = time.perf_counter) -> None:
        self.seconds: dict[str, float] = collections.defaultdict(float)
        self.progress = progress
        self._now = now
        self._phase = "plan"
        self._since = now()

    def enter(self, phase: str) -> None:
        """Count the time from now on as that of `phase`."""
        now = self._now()
        self.seconds[self._phase] += now - self._since
        self._phase = phase
        self._since = now

    def track(self, phase: str, items: Iterable[Item], total: int) -> Iterator[Item]:
        """Yield the items, and show their progress."""
        for done, item in enumerate(items):
            self.progress(phase, done, total)
            yield item
        self.progress(phase, total, total)

    def reading(self) -> dict[str, float]:
        """The seconds so far, by phase."""
        self.enter(self._phase)
        return dict(self.seconds)


def forget_peak_memory() -> None:
    """Have the system count the peak from now on, where it can."""
    with contextlib.suppress(OSError), open("/proc/self/clear_refs", "w") as control:
        control.write("5")


def peak_memory_mb() -> float:
    """Return this process's largest resident size, in MiB."""
    try:  # getrusage would start from the peak of the process that launched this one
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    except (OSError, StopIteration):
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1 << 20 if sys.platform == "darwin" else 1 << 10)
