"""The states that may come beside the members."""

from typing import NamedTuple

from parenkf.engine.engine import Engine
from parenkf.storage.sources import Source


class OtherStates(NamedTuple):
    """Those of `ensemble.static` and `ensemble.recentre`."""

    static: Source | None = None  # they add covariance, and are not updated
    control: Source | None = None  # it takes the place of the posterior's mean

    @property
    def static_states(self) -> int:
        """Their number, or 0."""
        return 0 if self.static is None else len(self.static)

    def hand_to(self, engine: Engine) -> None:
        """Collective, once the engine has made room."""
        engine.add_static(self.static)
        if self.control is not None:
            engine.set_centre(self.control)
