"""Sums of floats over the ranks."""

import numpy as np

from parenkf.kernels.arrays.sums import DIGITS, add_exactly, value_of
from parenkf.numerics.arrays import Floats, Indices
from parenkf.parallel.world import World


class ExactSums:
    """Sums by kind, over many calls and all ranks, whose bits do not depend on how the terms were shared out."""

    def __init__(self, world: World, rows: int, kinds: int) -> None:
        self.world = world
        self.digits = np.zeros((rows, kinds, DIGITS), np.int64)  # a kernel may add to them by `add_exactly`

    def add(self, terms: Floats, kind: Indices) -> None:
        """`terms` is (rows, n). NaN is left out."""
        add_exactly(np.ascontiguousarray(terms, float), kind.astype(np.int32, copy=False), self.digits)

    def totals(self) -> Floats:
        """Collective: (rows, kinds)."""
        return value_of(self.digits if self.world.size == 1 else self.world.sum(self.digits))
