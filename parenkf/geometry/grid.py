"""What every horizontal grid offers, and the grid of variables that lie nowhere."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from parenkf.geometry.space import Space
from parenkf.numerics.arrays import Array


class Stencil(NamedTuple):
    """Interpolation to some positions from four columns each. Weights sum to 1, or are NaN off the grid."""

    column: Array
    weight: Array


class Grid(Protocol):
    @property
    def space(self) -> Space | None: ...

    @property
    def size(self) -> int: ...

    def coordinates(self) -> tuple[Array, Array]:
        """x and y of every column; longitude and latitude in degrees on the sphere."""

    def locate(self, x: Array, y: Array, usable: Array) -> Stencil:
        """Where a point is repeated, the stencil takes a column that is `usable`."""

    def areas(self) -> Array:
        """Relative weights of the columns in a mean."""

    def describe(self) -> str: ...


def nowhere(count: int) -> Stencil:
    return Stencil(np.zeros((count, 4), np.int32), np.full((count, 4), np.nan))


@dataclass(frozen=True)
class Unplaced:
    """Parameters, and variables without coordinates. Only a single value can be observed directly."""

    size: int
    space: None = None

    def coordinates(self) -> tuple[Array, Array]:
        return np.full(self.size, np.nan), np.full(self.size, np.nan)

    def locate(self, x: Array, y: Array, usable: Array) -> Stencil:
        stencil = nowhere(len(x))
        if self.size == 1:
            stencil.weight[:] = (1, 0, 0, 0)
        return stencil

    def areas(self) -> Array:
        return np.ones(self.size)

    def describe(self) -> str:
        return "no position"
