"""Random numbers that depend on what they are for, never on the rank that draws them."""

import enum

import numpy as np

from parenkf.numerics.arrays import Floats, Indices


class Purpose(enum.IntEnum):
    """The numbers are part of every seed, so they never change."""

    PERTURBATIONS = 0
    ROTATION = 1
    MODEL_NOISE = 2
    INITIAL_STATE = 3
    OBSERVATION_ERRORS = 4
    RANKS = 5
    REPLACEMENTS = 6


_MIXERS = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xBF58476D1CE4E5B9)
DIGESTS = 1 << 40  # a digest is below this, so those of all ranks can be added in an int64


def digest_of(values: Floats) -> int:
    """A number that stands for some values, in any order. Those of the parts add up to that of the whole, mod DIGESTS.

    Zeros and NaN count for nothing. Values are rounded to single precision, so round-off seldom changes it.
    """
    with np.errstate(over="ignore"):
        single = values.astype(np.float32).ravel()
    mixed = single[np.abs(single) > 0].view(np.uint32) * _MIXERS[0]
    mixed ^= mixed >> np.uint64(29)
    mixed *= _MIXERS[1]
    return int((mixed >> np.uint64(24)).sum()) % DIGESTS


def generator_for(
    purpose: Purpose, seed: int, cycle: int = 0, member: int = 0, *, digest: int = 0
) -> np.random.Generator:
    """The same numbers for the same arguments, on any rank. With the inputs' `digest`, other inputs get others."""
    key = [int(purpose), cycle, member, seed]
    return np.random.Generator(np.random.PCG64([*key, digest % DIGESTS] if digest % DIGESTS else key))


class NumberedNormals:
    """Rows of standard normal numbers, of which any can be had without drawing those before it."""

    def __init__(self, generator: np.random.Generator, width: int) -> None:
        self._generator = generator
        self._width = width
        self._next_row = 0

    def rows(self, numbers: Indices) -> Floats:
        """(numbers, width)."""
        from scipy.special import ndtri

        uniform = np.empty((len(numbers), self._width))  # each takes one step of the generator, unlike a normal number
        breaks = (np.flatnonzero(np.diff(numbers) != 1) + 1).tolist()
        for first, end in zip([0, *breaks], [*breaks, len(numbers)], strict=True) if len(numbers) else ():
            steps = (int(numbers[first]) - self._next_row) * self._width
            self._generator.bit_generator.advance(steps % 2**128)  # type: ignore[attr-defined]
            self._generator.random(out=uniform[first:end])
            self._next_row = int(numbers[end - 1]) + 1
        return np.asarray(ndtri(np.maximum(uniform, 2.0**-54)))
