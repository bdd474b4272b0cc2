"""Random numbers that depend on what they are for, never on the rank that draws them."""

import enum
import functools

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
    PARAMETERS = 7
    METHOD = 8
    FORCING = 9


DIGESTS = 1 << 40  # a digest of some inputs is below this, so those of all ranks can be added in an int64
_MOST_NORMALS = 1 << 16


def generator_for(
    purpose: Purpose, seed: int, cycle: int = 0, member: int = 0, *, digest: int = 0
) -> np.random.Generator:
    """Return a generator whose numbers depend only on the arguments, and not on the rank.

    The inputs' `digest` may be one.
    """
    key = [int(purpose), cycle, member, seed]
    key += [digest % DIGESTS] if digest % DIGESTS else []
    words = np.array(key, np.uint32) if max(key) < 1 << 32 else key  # the same seed, which is taken in more quickly
    return np.random.Generator(np.random.PCG64(words))


@functools.lru_cache(maxsize=4)
def _normals(purpose: Purpose, seed: int, count: int) -> Floats:
    return generator_for(purpose, seed).standard_normal(_MOST_NORMALS + count)


def run_of_normals(purpose: Purpose, seed: int, count: int, *, digest: int) -> Floats:
    """Standard normal numbers for diagnostics, from a place in a fixed table. That is quicker than a new generator."""
    return _normals(purpose, seed, 1 << count.bit_length())[digest % _MOST_NORMALS :][:count]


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
