"""Sums that do not depend on the order of their terms, and so not on the ranks."""

import hashlib
import math

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats, Indices, Integers
from parenkf.numerics.randomness import DIGESTS

_BITS = 24  # of a digit, which leaves room in an int64 for the carries of 2³⁹ terms
DIGITS = 2047 // _BITS + 4
ABSURD = 1e30  # no quantity of a model is so large, so this is a fill value
_ABSURD_BITS = int(np.float32(ABSURD).view(np.int32)), int(np.float64(ABSURD).view(np.int64))
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_KEYS = np.frombuffer(hashlib.shake_128(b"keys").digest(4096), np.uint32) | np.uint32(1)  # by place within a block


@kernel
def add_exactly(terms: Floats, kind: Indices, digits: Indices) -> None:
    """Add float64 `terms` (rows, n) to the fixed-point sums `digits` (rows, kinds, DIGITS), leaving out NaN."""
    for row in range(len(terms)):
        raw = terms[row].view(np.int64)
        for i in range(len(raw)):
            if math.isnan(terms[row, i]):
                continue
            exponent = raw[i] >> 52 & 2047
            mantissa = raw[i] & ((1 << 52) - 1) | (1 << 52 if exponent else 0)
            digit, shift = divmod(max(exponent, 1), _BITS)
            sign = -1 if raw[i] < 0 else 1
            sums = digits[row, kind[i]]
            sums[digit] += sign * ((mantissa & ((1 << _BITS - shift) - 1)) << shift)
            mantissa >>= _BITS - shift
            for k in range(1, 4):
                sums[digit + k] += sign * (mantissa & ((1 << _BITS) - 1))
                mantissa >>= _BITS


@kernel
def value_of(digits: Indices) -> Floats:
    """Round the exact sums to floats, as (rows, kinds)."""
    sums = np.zeros(digits.shape[:2])
    for row in range(len(sums)):
        for kind in range(digits.shape[1]):
            for k in range(DIGITS):
                if digits[row, kind, k]:
                    sums[row, kind] += math.ldexp(float(digits[row, kind, k]), _BITS * k - 1075)
    return sums


@kernel
def fingerprint(values: Floats, raw: Indices, fill: float, firsts: Indices, found: Integers) -> None:
    """Add to `found` the numbers of present, infinite and absurd values, and hashes of the mask and the values.

    It also raises `found[5]` to the bits of the largest size among them, which are ordered as the sizes are.

    `values` is (lines, n), `raw` the same as unsigned integers, and `firsts` numbers each line's first value. NaN and
    the `fill` are missing. Only the lower 32 bits of a hash count, since so narrow a sum is several times as fast.
    """
    half = np.uint32
    whole = raw.dtype.type
    without_sign = whole(np.uint64(2**63 - 1) >> np.uint64(64 - 8 * values.itemsize))
    absurd = whole(_ABSURD_BITS[values.itemsize // 8])
    for line in range(len(values)):
        largest = whole(0)
        row = values[line]
        bits = raw[line]
        for block in range(firsts[line] // len(_KEYS), (firsts[line] + len(row) - 1) // len(_KEYS) + 1):
            origin = block * len(_KEYS) - firsts[line]
            first = max(origin, 0)
            keys = _KEYS[first - origin : len(row) - origin]
            numbers, patterns = row[first:], bits[first:]
            present = mask_hash = value_hash = half(0)
            for i in range(len(keys)):  # with masks in place of branches, so that it runs in vectors
                here = whole(-np.int64((numbers[i] == numbers[i]) & (numbers[i] != fill)))
                masked = whole(patterns[i] & here)
                folded = half(masked ^ (np.uint64(masked) >> np.uint64(32)))
                present = half(present - half(here))
                mask_hash = half(mask_hash + half(keys[i] & half(here)))
                value_hash = half(value_hash + half(keys[i] * half(folded ^ half(folded >> half(16)))))
                largest = max(largest, whole(masked & without_sign))
            of_block = np.uint64(block + 1) * _MIXER >> np.uint64(32) | np.uint64(1)
            found[0] += present
            found[3] += of_block * mask_hash
            found[4] += of_block * value_hash
        if largest >= absurd:
            largest = whole(0)
            for i in range(len(row)):
                size = whole(bits[i] & without_sign) if row[i] == row[i] and row[i] != fill else whole(0)
                found[1] += np.uint64(size >= absurd and abs(row[i]) == math.inf)
                found[2] += np.uint64(size >= absurd)
                largest = max(largest, size if size < absurd else whole(0))
        found[5] = max(found[5], np.uint64(largest))


@kernel
def digest_of(values: Floats) -> int:
    """A number that stands for some values, in any order. Those of the parts add up to that of the whole, mod DIGESTS.

    Zeros and NaN count for nothing. Values are rounded to single precision, so round-off seldom changes it.
    """
    total = np.uint64(0)
    for value in values.flat:
        single = np.float32(value)
        if abs(single) > 0:
            mixed = np.uint64(single.view(np.uint32)) * _MIXER
            total += (mixed ^ (mixed >> np.uint64(29))) * _MIXER >> np.uint64(24)
    return np.int64(total % np.uint64(DIGESTS))  # type: ignore[return-value]


@kernel
def is_finite(values: Floats) -> bool:
    """Return whether all are. `values` are (states, elements)."""
    others = 0
    for state in range(len(values)):
        row = values[state]
        for i in range(len(row)):
            others += not abs(row[i]) < math.inf
    return others == 0
