"""Memory that the ranks of one node share.

It is a nameless file in memory, which the other ranks open through /proc. Unlike an MPI window, it does not count
against a container's small /dev/shm, and it goes when its last array does, with no collective call.
"""

import mmap
import os
from typing import NamedTuple

import numpy as np

from parenkf.numerics.arrays import Array


class Handle(NamedTuple):
    """How another process finds the memory, and knows it for the right one."""

    process: int
    descriptor: int
    device: int
    inode: int


def create(size: int) -> Handle | None:
    """New zeroed memory, or None where the system has no such thing. The caller closes its descriptor."""
    try:
        descriptor = os.memfd_create("parenkf")
    except (AttributeError, OSError):
        return None
    try:
        os.ftruncate(descriptor, size)
    except OSError:
        os.close(descriptor)
        return None
    status = os.fstat(descriptor)
    return Handle(os.getpid(), descriptor, status.st_dev, status.st_ino)


def attach(handle: Handle, size: int) -> tuple[Array, Array] | None:
    """The bytes twice: to write for all ranks, and to use afterwards, when a change stays with the rank that makes it.

    None if the memory is out of reach, as when each rank has a container of its own.
    """
    path = f"/proc/{handle.process}/fd/{handle.descriptor}"
    try:
        status = os.stat(path)
        if (status.st_dev, status.st_ino) != (handle.device, handle.inode):
            return None
        with open(path, "r+b") as file:
            common = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_WRITE)
            private = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_COPY)
    except OSError:
        return None
    return np.frombuffer(common, np.uint8), np.frombuffer(private, np.uint8)
