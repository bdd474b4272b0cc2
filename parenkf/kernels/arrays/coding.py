"""The usual way between a file's floats and the ensemble's, in one pass over flat arrays."""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Array, Floats, Integers

_FEW = 1 << 16  # values, which are not worth compiling a kernel for


@kernel
def copy_without_fill(raw: Floats, fill: float, out: Floats) -> None:
    """Copy flat values, with NaN for the `fill`."""
    for i in range(len(raw)):
        out[i] = np.nan if raw[i] == fill else raw[i]


@kernel
def drop_fill(values: Floats, fill: float) -> None:
    """Replace the `fill` by NaN in flat values."""
    for i in range(len(values)):
        values[i] = np.nan if values[i] == fill else values[i]


@kernel
def overlay(values: Floats, old: Floats) -> None:
    """Replace `old` where a value is not NaN."""
    for i in range(len(old)):
        old[i] = values[i] if values[i] == values[i] else old[i]


@intrinsic
def _reversed_bytes(typing: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, arguments: builder.bswap(arguments[0])


@kernel
def _swap(source: Integers, target: Integers) -> None:
    for i in range(len(source)):
        target[i] = _reversed_bytes(source[i])


@kernel
def _swap_in_place(words: Integers) -> None:
    for i in range(len(words)):
        words[i] = _reversed_bytes(words[i])


def swap_bytes(source: Array, target: Array) -> None:
    """Copy flat values with their bytes reversed, several times as fast as numpy does. The two may be one array."""
    if source.size < _FEW or source.itemsize == 1:
        target.view(source.dtype)[:] = source.byteswap()
    elif source is target:
        _swap_in_place(source.view(f"u{source.itemsize}"))
    else:
        _swap(source.view(f"u{source.itemsize}"), target.view(f"u{source.itemsize}"))


@kernel
def shuffle_bytes(content: Integers, size: int, undo: bool) -> Integers:
    """Apply HDF5's shuffle filter to values of `size` bytes: all their first bytes, then all their second, etc."""
    found = np.empty(len(content), np.uint8)
    count = len(content) // size
    for byte in range(size):
        for i in range(count if undo else 0):
            found[np.uint64(i * size + byte)] = content[np.uint64(byte * count + i)]
        for i in range(0 if undo else count):
            found[np.uint64(byte * count + i)] = content[np.uint64(i * size + byte)]
    return found
