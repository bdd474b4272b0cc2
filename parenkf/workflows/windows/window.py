"""One cycle's observations, and what a source of them offers."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

from parenkf.engine.decomposition.density import ObservingDensity
from parenkf.engine.observing.network import Observed
from parenkf.observations.screening import Screened


class Window(NamedTuple):
    """One cycle's observations. Each is seen at the end of its slot."""

    observed: Observed
    recurs: bool = False  # later cycles have this same window


class Feed(Protocol):
    """Every method is collective."""

    is_simultaneous: bool  # whether all observations are at the ends of their cycles

    def density(self) -> ObservingDensity:
        """Where the observations of a typical cycle lie, by which the state is shared out."""

    def window(self, cycle: int) -> Window:
        """The observations of a cycle, counted from 1."""

    def parts(self) -> Iterator[Screened]:
        """All the observations, a bounded number at a time."""
