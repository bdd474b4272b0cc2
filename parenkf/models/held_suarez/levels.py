"""Vertical differences on even sigma levels (Durran 2010, section 8.6), as matrices that act on lanes."""

import numpy as np

from parenkf.models.held_suarez import constants as c
from parenkf.numerics.arrays import Floats


class SigmaLevels:
    """Matrices are (lane in, lane out). Lane `count` is the spare one."""

    def __init__(self, count: int, lanes: int) -> None:
        self.count = count
        self.lanes = lanes
        self.sigma = (np.arange(count) + 0.5) / count
        alpha = np.append(np.diff(np.log(self.sigma)) / 2, -np.log(self.sigma[-1]))
        above = np.triu(np.ones((count, count)))  # sums from the top down
        expansion = above * alpha + np.triu(above, 1) * np.roll(alpha, 1)

        # From the divergence of mass: σ̇ / 2Δσ beneath each level; and what it adds to -ω/p, with -∂ln(ps)/∂t.
        self.descent = self._widened((np.arange(1, count + 1) / count - above) / 2)
        self.expansion = self._widened(expansion)
        self.expansion[:count, count] = 1 / count

        # The linear terms that carry gravity waves.
        self.geopotential = self._widened(c.GAS_CONSTANT * expansion.T)
        self.geopotential[count, :count] = c.GAS_CONSTANT * c.REFERENCE_TEMPERATURE
        self.cooling = self.expansion * np.where(np.arange(lanes) < count, c.KAPPA * c.REFERENCE_TEMPERATURE, 1)

        self.in_boundary_layer = self.padded(
            np.maximum(self.sigma - c.BOUNDARY_LAYER_TOP, 0) / (1 - c.BOUNDARY_LAYER_TOP)
        )
        self.friction = c.RADIUS * c.FRICTION * self.in_boundary_layer

    def _widened(self, matrix: Floats) -> Floats:
        return np.pad(matrix, (0, self.lanes - self.count))

    def padded(self, values: Floats | float) -> Floats:
        """One value, or one a level, as a line of the width that the kernels use."""
        return self._widened(np.broadcast_to(values, self.count))

    def implicit_solvers(self, half_span: float, truncation: int) -> Floats:
        """For each degree, the matrix that gives the step's mean divergence less the present one."""
        n = np.arange(truncation + 1)[:, None, None]
        waves = half_span**2 * n * (n + 1) * (self.cooling @ self.geopotential)
        return np.linalg.inv(np.diag(1 + half_span * self.friction) + waves) * self.padded(1.0)
