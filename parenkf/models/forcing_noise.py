"""The random fields that perturb a model's forcing: smooth in space, red in time, and centred over the members.

A field q is a sum of waves, q(x, t) = Σ a cos(k·x + ωt) + b sin(k·x + ωt). With Gaussian wave vectors k its
correlation is exp(-d² / length²) in space. With Cauchy's distribution of ω it is exp(-Δt / decorrelation) in time, as
for the first-order process of Evensen (2003), section 4.2. Unlike that recursion, it can be had at any time directly.
So a record's perturbation depends on its time, and not on which other records a file holds.
"""

import zlib

import numpy as np

from parenkf.geometry.grid import Grid
from parenkf.models.random_fields import wave_vectors
from parenkf.numerics.arrays import Floats
from parenkf.numerics.randomness import Purpose, generator_for

_WAVES = 512
_CHUNK = 2048  # columns


class ForcingNoise:
    """The field q of one variable. It has the variance 1, and its mean over the members is 0."""

    def __init__(self, name: str, grid: Grid, length: float, decorrelation: float, seed: int, members: int) -> None:
        self._grid = grid
        self._seed = seed
        self._members = members
        self._key = zlib.crc32(name.encode()) + 1
        generator = generator_for(Purpose.FORCING, seed, digest=self._key)
        self._waves = wave_vectors(grid.space, length, generator, _WAVES) if length and grid.space else None
        # Evenly spread quantiles give the correlation in time more closely than random frequencies would.
        quantiles = (generator.permutation(_WAVES) + generator.random(_WAVES)) / _WAVES
        self._frequencies = np.tan(np.pi * (quantiles - 0.5)) / decorrelation if decorrelation else None

    def _amplitudes(self, state: int, time: float | None) -> Floats:
        """Return (2, waves). Those of a state beyond the members, such as a twin's truth, are not centred."""
        moment = 0 if time is None else zlib.crc32(f"{time:.6f}".encode()) | 1
        generator = generator_for(Purpose.FORCING, self._seed, moment, 1, digest=self._key)
        every = generator.standard_normal((max(self._members, state + 1), 2, _WAVES)) / _WAVES**0.5
        return every[state] - every[: self._members].mean(0) if state < self._members else every[state]

    def _phases(self, first: int, count: int) -> Floats:
        """Return k·x as (waves, columns). Without a length, each column's phases are random."""
        if self._waves is None:
            generator = generator_for(Purpose.FORCING, self._seed, first, 2, digest=self._key)
            return generator.uniform(0, 2 * np.pi, (_WAVES, count))
        assert self._grid.space
        return (
            self._waves
            @ np.nan_to_num(self._grid.space.embed(*self._grid.coordinates(np.arange(first, first + count)))).T
        )

    def at(self, state: int, times: Floats) -> Floats:
        """Return one state's field as (times, columns)."""
        if self._frequencies is None:
            a, b = np.array([self._amplitudes(state, time) for time in times.tolist()]).swapaxes(0, 1)
        else:
            (along, across), turn = self._amplitudes(state, None), np.outer(times, self._frequencies)
            a, b = along * np.cos(turn) + across * np.sin(turn), across * np.cos(turn) - along * np.sin(turn)
        fields = np.empty((len(times), self._grid.size))
        for first in range(0, self._grid.size, _CHUNK):
            phases = self._phases(first, min(_CHUNK, self._grid.size - first))
            fields[:, first : first + _CHUNK] = a @ np.cos(phases) + b @ np.sin(phases)
        return fields
