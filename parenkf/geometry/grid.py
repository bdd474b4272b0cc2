"""What every horizontal grid offers, and the grid of variables that lie nowhere."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from parenkf.geometry.space import Space
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.parallel.world import World


class Stencil(NamedTuple):
    """Interpolation to some positions from four columns each. Weights sum to 1, or are NaN off the grid."""

    column: Indices
    weight: Floats


class Grid(Protocol):
    """Where the columns of a variable lie, and how to interpolate between them."""

    @property
    def space(self) -> Space | None:
        """The surface that it lies on, if any."""

    @property
    def size(self) -> int:
        """The number of its columns."""

    def coordinates(self, columns: Indices | None = None) -> tuple[Floats, Floats]:
        """x and y of some columns, or of all; longitude and latitude in degrees on the sphere."""

    def prepare(self, world: World) -> None:
        """Collective: build what `locate` and `nearest` search in. A node holds it once."""

    def nearest(self, x: Floats, y: Floats) -> Indices:
        """A column next to each of some positions that are off the grid."""

    def locate(self, x: Floats, y: Floats, usable: Mask) -> Stencil:
        """Where a point is repeated, the stencil takes a column that is `usable`."""

    def areas(self, columns: Indices) -> Floats:
        """Relative weights of some columns in a mean."""

    def describe(self) -> str:
        """Return the grid's kind and size, for a user."""


def nowhere(count: int) -> Stencil:
    """The stencil of positions that are all off the grid."""
    return Stencil(np.zeros((count, 4), np.int32), np.full((count, 4), np.nan))


@dataclass(frozen=True)
class Unplaced:
    """Parameters, and variables without coordinates. Only a single value can be observed directly."""

    size: int
    space: None = None

    def coordinates(self, columns: Indices | None = None) -> tuple[Floats, Floats]:
        count = self.size if columns is None else len(columns)
        return np.full(count, np.nan), np.full(count, np.nan)

    def prepare(self, world: World) -> None:
        """There is nothing to search."""

    def nearest(self, x: Floats, y: Floats) -> Indices:
        return np.zeros(len(x), np.int32)

    def locate(self, x: Floats, y: Floats, usable: Mask) -> Stencil:
        stencil = nowhere(len(x))
        if self.size == 1:
            stencil.weight[:] = (1, 0, 0, 0)
        return stencil

    def areas(self, columns: Indices) -> Floats:
        return np.ones(len(columns))

    def describe(self) -> str:
        return "no position"
