"""What a forecast model is."""

from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np

from parenkf.arrays import Array
from parenkf.state.catalog import Catalog


class Model(Protocol):
    """A user's model. It is made as `Class(comm, **model.options)`, with the communicator of its forecast group."""

    def advance(self, state: dict[str, Array], start: float, end: float) -> Mapping[str, Array] | None:
        """Take one member from time `start` to `end`: change its arrays in place, or return new ones.

        Every rank of the group gets the whole member, and the result is taken from the group's rank 0.
        """


class Stepper(Protocol):
    """Any model, as the forecast sees it."""

    def advance(self, vectors: Array, members: range, start: float, end: float) -> None:
        """Change `vectors` (members, size) in place."""

    def log_of(self, member: int) -> str:
        """A clause that points to what the model printed, or nothing."""


class Climate(Protocol):
    """A built-in model's own grid and climate, from which a twin experiment starts."""

    variables: list[str]
    spin_up: float
    random_share: float  # by default; with 0, members are the truth and a little noise

    def catalog(self) -> Catalog: ...

    def norm(self) -> Array | None:
        """The weight of each variable's mean square in the one figure for the error."""

    def climate(self, spin_up: float, generator: np.random.Generator) -> Iterator[Array]:
        """Endless states that have little to do with each other; the first after `spin_up`."""
