"""What a serial method returns for one observation, or for one batch with correlated errors."""

from typing import NamedTuple

from parenkf.numerics.arrays import Array


class Step(NamedTuple):
    """The members x of every element change by  ρ Σ (x·y) w,  where ρ is the taper.

    Both are (rows, members), and all rows are measured on x before any is applied.
    """

    y: Array
    w: Array
