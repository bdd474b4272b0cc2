"""How much more memory a rank may take."""

import collections
import contextlib
import ctypes
import math
import re
import resource
import socket
from collections.abc import Iterator
from pathlib import Path

from parenkf.parallel.world import World

_CGROUPS = Path("/sys/fs/cgroup")


def _entry(path: Path, key: str) -> int:
    """A number from a table of the kernel's."""
    found = re.search(rf"^{key}:?\s+(\d+)", path.read_text(), re.M)
    if not found:
        raise ValueError(key)
    return int(found[1])


def _cgroup_rooms() -> Iterator[int]:
    """Under each limit that a scheduler or a container has set. Cached files give way, so they do not count."""
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controllers, group = line.split(":", 2)
        if controllers not in ("", "memory"):
            continue
        limit, used = ("memory.limit_in_bytes", "total_rss") if controllers else ("memory.max", "anon")
        relative = Path(group.lstrip("/"))
        for folder in (_CGROUPS / controllers / part for part in (relative, *relative.parents)):
            with contextlib.suppress(OSError, ValueError):
                yield int((folder / limit).read_text()) - _entry(folder / "memory.stat", used)


def _room_on_host() -> float:
    rooms = [math.inf]
    with contextlib.suppress(OSError, ValueError):
        rooms.append(1024 * _entry(Path("/proc/meminfo"), "MemAvailable"))
        rooms += _cgroup_rooms()
    return min(rooms)


def _room_in_process() -> float:
    """Under `ulimit -v`."""
    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit != resource.RLIM_INFINITY:
        with contextlib.suppress(OSError, ValueError):
            return limit - 1024 * _entry(Path("/proc/self/status"), "VmSize")
    return math.inf


def room_for_a_rank(world: World) -> float:
    """Collective: the bytes that every rank can still take, or infinity where the system does not say."""
    reports = world.gather((socket.gethostname(), _room_on_host(), _room_in_process()))
    ranks_on = collections.Counter(host for host, _, _ in reports)
    return min(min(on_host / ranks_on[host], in_process) for host, on_host, in_process in reports)


def return_freed_memory() -> None:
    """glibc keeps what one stage has freed, where the next stage's large arrays cannot use it."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).malloc_trim(0)
