"""Sums that do not depend on the order of their terms, and so not on the ranks."""

import math

import numpy as np

from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats, Indices, Integers
from parenkf.numerics.randomness import DIGESTS

_BITS = 24  # of a digit, which leaves room in an int64 for the carries of 2³⁹ terms
DIGITS = 2047 // _BITS + 4
ABSURD = 1e30  # no quantity of a model is so large, so this is a fill value
_MIXER = np.uint64(0x9E3779B97F4A7C15)
_NARROW_MIXER = np.uint32(0x9E3779B9)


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
    """(rows, kinds): those sums, rounded."""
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
    word = np.uint32
    bits_like = raw.dtype.type
    without_sign = bits_like(np.uint64(2**63 - 1) >> np.uint64(64 - 8 * values.itemsize))
    absurd_size = values.dtype.type(ABSURD)
    for line in range(len(values)):
        present = absurd = mask_hash = value_hash = word(0)
        largest = bits_like(0)
        key = word(np.uint64(firsts[line] + 1) * _NARROW_MIXER)
        row = values[line]
        bits = raw[line]
        for i in range(len(row)):
            mixed = word(key ^ word(key >> word(15)))
            here = (row[i] == row[i]) & (row[i] != fill)
            is_sound = here & (abs(row[i]) < absurd_size)
            folded = word(bits[i] ^ (np.uint64(bits[i]) >> np.uint64(32)))
            folded = word(folded ^ word(folded >> word(16)))
            present = word(present + word(here))
            absurd = word(absurd + word(here & (not is_sound)))
            mask_hash = word(mask_hash + (mixed if here else word(0)))
            value_hash = word(value_hash + (word(word(mixed | word(1)) * folded) if here else word(0)))
            largest = max(largest, bits_like(bits[i] & without_sign) if is_sound else bits_like(0))
            key = word(key + _NARROW_MIXER)
        for i in range(len(row) if absurd else 0):
            found[1] += np.uint64(abs(row[i]) == math.inf and row[i] != fill)
        found[0] += present
        found[2] += absurd
        found[3] += mask_hash
        found[4] += value_hash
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
    """Whether all are. `values` are (states, elements)."""
    others = 0
    for state in range(len(values)):
        row = values[state]
        for i in range(len(row)):
            others += not abs(row[i]) < math.inf
    return others == 0
