"""Spherical harmonics on a Gaussian grid: the tables, and the transforms at the two ends of a forecast.

Spectra have the axes (m, row, ...), where row r holds degree n = m + r - 1. Row 0 and the rows
beyond n = truncation + 1 are zero, so that recurrences need no special cases.
"""

from typing import Any

import numpy as np

from parenkf.numerics.arrays import Array, Floats, Indices


def grid_shape(truncation: int) -> tuple[int, int]:
    """Latitudes and longitudes that are free of quadratic aliasing.

    >>> grid_shape(21), grid_shape(51), grid_shape(170)
    ((32, 64), (80, 160), (256, 512))
    """
    multiple = 16 if truncation > 15 else 4
    longitudes = -(-(3 * truncation + 1) // multiple) * multiple
    return longitudes // 2, longitudes


class Harmonics:
    """Transforms between a Gaussian grid and spherical harmonics of a triangular truncation."""

    def __init__(self, truncation: int, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self.shape = grid_shape(truncation)
        self.sine, self.weight = np.polynomial.legendre.leggauss(self.shape[0])
        self.m = np.arange(truncation + 1)[:, None]
        self.n = self.m + np.arange(-1, truncation + 3)
        self.inside = (self.n >= self.m) & (self.n <= truncation)
        self.epsilon = np.sqrt(np.maximum(self.n**2 - self.m**2, 0) / np.abs(4 * self.n**2 - 1))
        self.legendre = self._legendre(truncation)
        self._waves = self.waves(np.arange(self.shape[1])).swapaxes(0, 1).reshape(-1, self.shape[1])
        self.wave_weight = np.where(self.m > 0, 2, 1).astype(dtype) / self.shape[1]

    def _legendre(self, truncation: int) -> Floats:
        """(m, row, latitude), with a square that integrates to 1."""
        table = np.zeros((*self.n.shape, len(self.sine)))
        growth = np.sqrt((2 * self.m[1:] + 1) / (2 * self.m[1:]) * (1 - self.sine**2))
        table[:, 1] = np.cumprod(np.vstack([np.full_like(self.sine, 0.5**0.5), growth]), axis=0)
        for r in range(2, table.shape[1]):
            table[:, r] = self.sine * table[:, r - 1] - self.epsilon[:, r - 1, None] * table[:, r - 2]
            table[:, r] *= (self.n[:, r, None] <= truncation + 1) / self.epsilon[:, r, None]
        return np.where(np.abs(table) > 1e-20, table, 0).astype(self.dtype)  # subnormal numbers are slow

    def waves(self, columns: Array) -> Floats:
        """(cos or -sin, m, column)."""
        angle = self.m * columns * (2 * np.pi / self.shape[1])
        return np.array([np.cos(angle), -np.sin(angle)], self.dtype)

    def analyze(self, grids: Floats) -> Array:
        """Complex spectra (m, row, field) of `grids` (field, latitude, longitude)."""
        fourier = (self._waves @ grids.reshape(-1, self.shape[1]).T).reshape(len(self.m), -1, self.shape[0])
        fourier *= (self.wave_weight * self.weight.astype(self.dtype))[:, None]
        real, imaginary = np.split(self.legendre @ fourier.swapaxes(1, 2), 2, axis=2)
        return real + 1j * imaginary

    def synthesize(self, spectra: Array) -> Floats:
        """From spectra to fields (n, latitudes, longitudes)."""
        parts = np.concatenate([spectra.real, spectra.imag], axis=2, dtype=self.dtype)
        fourier = (parts.swapaxes(1, 2) @ self.legendre).reshape(len(self._waves), -1)
        return (fourier.T @ self._waves).reshape(-1, *self.shape)

    def _neighbours(self, spectra: Array, below: Indices, above: Indices) -> Array:
        result = np.zeros_like(spectra)
        below = (below * self.epsilon).astype(self.dtype)
        above = (above[:, :-1] * self.epsilon[:, 1:]).astype(self.dtype)
        result[:, 1:-1] = below[:, 1:-1, None] * spectra[:, :-2] + above[:, 1:, None] * spectra[:, 2:]
        return result

    def _eastward(self, spectra: Array) -> Array:
        return 1j * self.m[..., None].astype(self.dtype) * spectra

    def curl_and_divergence(self, u: Array, v: Array) -> tuple[Array, Array]:
        """From the spectra of u / cos φ and v / cos φ."""
        north_u, north_v = (self._neighbours(wind, -(self.n + 1), self.n) for wind in (u, v))
        return self._eastward(v) - north_u, self._eastward(u) + north_v

    def winds(self, curl: Array, divergence: Array) -> tuple[Array, Array]:
        """The spectra of u cos φ and v cos φ."""
        inverse = np.where(self.n > 0, -1 / np.maximum(self.n * (self.n + 1), 1), 0).astype(self.dtype)[..., None]
        stream = inverse * curl
        potential = inverse * divergence
        north_stream, north_potential = (self._neighbours(part, 1 - self.n, self.n + 2) for part in (stream, potential))
        return self._eastward(potential) - north_stream, self._eastward(stream) + north_potential
