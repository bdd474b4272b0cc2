"""The array types of annotations, and the helpers that several stages share."""

import math
import threading
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]  # positions in something else
Integers = NDArray[np.integer[Any]]  # counts and codes
Bits = NDArray[np.uint8]  # eight to a byte
Mask = NDArray[np.bool_]
Array = NDArray[Any]  # for what serves any of them

_CACHE_LINE = 64


def offsets(counts: Any) -> Indices:
    """Where each of consecutive runs of these lengths starts, and where the last one ends.

    >>> offsets([2, 0, 3])
    array([0, 2, 2, 5])
    """
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def is_code(values: Floats, codes: Any) -> Mask:
    """Where `values` hold one of the `codes`, which a file may have rounded to float32."""
    codes = np.array(codes, float)
    return np.isin(values, np.append(codes, codes.astype(np.float32)))


def ranges(starts: Indices, counts: Integers) -> Indices:
    """Many `arange`s, end to end.

    >>> ranges(np.array([5, 0]), np.array([2, 3]))
    array([5, 6, 0, 1, 2])
    """
    bounds = offsets(counts)
    return np.arange(bounds[-1]) + np.repeat(starts - bounds[:-1], counts)


def groups_of(*keys: Array) -> list[Indices]:
    """The positions of each distinct combination of small integers, rising within a group."""
    key = np.zeros(len(keys[0]), np.int64)
    for part in keys:
        key = key * (1 << 16) + part
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1) if len(key) else []


class Buffer(threading.local):
    """Room that is used again, since fresh memory is slow to touch. Each thread has its own."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)

    def room(self, shape: tuple[int, ...], dtype: np.dtype) -> Array:
        """Return a view that overwrites this thread's previous one. It starts on a line of the cache."""
        size = dtype.itemsize * math.prod(shape)
        if size > len(self._bytes):
            memory = np.empty(size + _CACHE_LINE, np.uint8)
            self._bytes = memory[-memory.ctypes.data % _CACHE_LINE :][:size]
        return self._bytes[:size].view(dtype).reshape(shape)
