"""One cycle's observations, and what a source of them offers."""

import dataclasses
from collections.abc import Iterator
from typing import Protocol

from parenkf.engine.decomposition.density import ObservingDensity
from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.numerics.arrays import Indices
from parenkf.observations.correlations import Batch
from parenkf.observations.screening import Screened


@dataclasses.dataclass(eq=False)
class Window:
    """Each observation is seen at the end of its `slot`."""

    screened: Screened
    batches: list[Batch]
    slot: Indices
    recurs: bool = False  # later cycles have this same window


class Feed(Protocol):
    """Every method is collective."""

    def density(self) -> ObservingDensity:
        """Where the observations of a typical cycle lie, by which the state is shared out."""

    def window(self, cycle: int) -> Window:
        """The observations of a cycle, counted from 1."""

    def parts(self) -> Iterator[Screened]:
        """All the observations, a bounded number at a time."""

    def record(self, cycle: int, priors: Priors, checked: CheckedObservations) -> None:
        """Keep what became of a window's observations."""
