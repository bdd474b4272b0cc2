"""The seam for covariance that the members lack. The filter sees a larger ensemble, and its posterior is reduced."""

from typing import NamedTuple, Protocol

from parenkf.engine.decomposition.domain import Span
from parenkf.engine.observing.priors import Priors
from parenkf.numerics.arrays import Floats, Mask


class Modes(NamedTuple):
    """The vertical modes by which the deviations are multiplied."""

    by_plane: Floats  # (planes and one more, modes). The last row is for what has no level
    kept_variance: float  # the share of the taper's


class Augmentation(Protocol):
    """A way to enlarge the ensemble. The members come first in the larger one."""

    @property
    def size(self) -> int:
        """The number of members and static states."""

    @property
    def modes(self) -> Modes | None:
        """The vertical modes that multiply their deviations, if there are any."""

    def observe(self, priors: Priors) -> None:
        """Collective: apply H to whatever further states it has, and keep that in `priors`."""

    def moments(self, priors: Priors, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        """The mean and the spread of each row in the larger ensemble, given those of the members."""

    def expand_rows(self, priors: Priors) -> Priors:
        """The deviations H·x′ of the larger ensemble, given those of the members."""

    def covariance_rows(self, priors: Priors) -> Priors:
        """Return deviations whose sample covariance is the whole of H P Hᵀ."""

    def expand_state(self, x: Floats, span: Span | None) -> Floats | None:
        """The larger ensemble for the members `x` of a span, or None if the update needs none.

        With no span, nothing but the members bears on `x`.
        """

    def reduce(self, x: Floats, expanded: Floats, changed: Mask) -> None:
        """Update the members `x` where they are `changed`, from the posterior of the larger ensemble."""
