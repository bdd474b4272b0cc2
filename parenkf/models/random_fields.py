"""Smooth pseudorandom fields with mean 0, variance 1, and the correlation exp(-d² / length²) (Evensen, appendix E)."""

from collections.abc import Callable

import numpy as np

from parenkf.geometry.grid import Grid
from parenkf.geometry.rectilinear import Rectilinear
from parenkf.geometry.space import Space
from parenkf.numerics.arrays import Array, Floats

_WAVES = 256
_CHUNK = 4096


def _even_axes(grid: Grid) -> list[tuple[int, float, float]] | None:
    """(points, spacing, period) of y and x, on a line or plane that is evenly spaced."""
    if not isinstance(grid, Rectilinear) or grid.space.spherical:
        return None
    axes = []
    for values, period in ((grid.y, grid.space.period[1]), (grid.x, grid.space.period[0])):
        steps = np.abs(np.diff(values.astype(float))) if len(values) > 1 else np.ones(1)
        if not np.allclose(steps, steps[0], rtol=1e-4) or (period and not np.isclose(period, len(values) * steps[0])):
            return None
        axes.append((len(values), float(steps[0]), period))
    return axes


def wave_vectors(space: Space, length: float, generator: np.random.Generator, count: int) -> Floats:
    """Draw (count, 3) wave vectors, for fields whose correlation falls to 1/e at this length."""
    length = 2 * np.sin(min(space.length(length), np.pi) / 2) if space.spherical else length
    waves = generator.normal(0, 2**0.5 / length, (count, 3))
    fundamental = 2 * np.pi / np.where(space.periods, space.periods, 1)
    return np.where(space.periods, np.rint(waves / fundamental) * fundamental, waves)


class RandomFields:
    """By Fourier transform on an even grid; elsewhere as a sum of waves with the same spectrum."""

    def __init__(self, grid: Grid, length: float) -> None:
        self.grid = grid
        self.length = length if grid.space and grid.size > 1 else 0
        self._axes = _even_axes(grid)
        if self._axes and self.length > min(count * step for count, step, _ in self._axes if count > 1):
            self._axes = None  # the margin against wrapping around would dwarf the grid
        if self.length and self._axes:
            self._shape = [n if period or n == 1 else n + int(4 * length / step) + 1 for n, step, period in self._axes]
            self._amplitude = self._spectrum(
                [2 * np.pi * np.fft.fftfreq(n, a[1]) for n, a in zip(self._shape, self._axes, strict=True)]
            )

    def _spectrum(self, wavenumbers: list[Floats]) -> Floats:
        """exp(-k² / σ²), with σ such that this grid's correlation at `length` is 1/e (equation 121)."""
        from scipy.optimize import brentq

        def excess(sigma: float) -> float:
            along = max(wavenumbers, key=len)
            power = np.exp(-2 * along**2 / sigma**2)
            return float(power @ np.cos(along * self.length) / power.sum() - np.exp(-1))

        guess = 8**0.5 / self.length
        sigma = brentq(excess, guess / 2, 2 * guess) if excess(guess / 2) * excess(2 * guess) < 0 else guess
        amplitude = np.exp(-np.add.outer(wavenumbers[0] ** 2, wavenumbers[1] ** 2) / sigma**2)
        return (amplitude / np.sqrt(np.mean(amplitude**2)))[:, : len(wavenumbers[1]) // 2 + 1]

    @property
    def is_pointwise(self) -> bool:
        """Whether `by_waves` applies, so that some columns can be had without the rest."""
        return bool(self.length and not self._axes)

    def by_waves(self, generator: np.random.Generator, count: int) -> Callable[[slice], Array]:
        """`count` new fields, as a function that gives them on some columns."""
        space = self.grid.space
        assert space is not None
        waves = wave_vectors(space, self.length, generator, _WAVES)
        amplitudes = generator.standard_normal((2, count, _WAVES)) / _WAVES**0.5
        origin = np.nan_to_num(space.embed(*self.grid.coordinates(np.arange(1))))

        def on(columns: slice) -> Floats:
            numbers = np.arange(columns.start, columns.stop)
            fields = np.empty((count, len(numbers)))
            for first in range(0, len(numbers), _CHUNK):
                xyz = np.nan_to_num(space.embed(*self.grid.coordinates(numbers[first : first + _CHUNK])))
                phase = (waves @ (xyz - origin).T).astype(np.float32)
                fields[:, first : first + _CHUNK] = amplitudes[0] @ np.cos(phase) + amplitudes[1] @ np.sin(phase)
            return fields

        return on

    def draw(self, generator: np.random.Generator, count: int) -> Floats:
        """(count, columns)."""
        if not self.length:
            return generator.standard_normal((count, self.grid.size))
        if not self._axes:
            return self.by_waves(generator, count)(slice(0, self.grid.size))
        smooth = np.fft.irfft2(
            self._amplitude * np.fft.rfft2(generator.standard_normal((count, *self._shape))), self._shape
        )
        return smooth[:, : self._axes[0][0], : self._axes[1][0]].reshape(count, -1)
