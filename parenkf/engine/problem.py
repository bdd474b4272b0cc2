"""The inputs that an engine is built for."""

from typing import NamedTuple

from parenkf.config.tables import Output
from parenkf.engine.decomposition.density import ObservingDensity
from parenkf.engine.observing.at_own_times import StatesBySlot
from parenkf.engine.observing.cutoffs import CutoffField
from parenkf.engine.observing.network import Observed
from parenkf.engine.reading.land_mask import Survey
from parenkf.observations.biases import Coefficients
from parenkf.state.fields import Schema
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import FileSource, Source


class Resources(NamedTuple):
    """The places where a run may keep things, and how it writes."""

    output: Output
    scratch: Scratch
    memory_mb: float | None  # for the ensemble, on each rank


class Problem(NamedTuple):
    """The inputs that stay the same whichever filter is tried on them."""

    schema: Schema
    members: int
    survey: Survey
    density: ObservingDensity
    resources: Resources
    observed: Observed | None = None  # if there is just one analysis
    at_own_times: StatesBySlot | None = None  # the members as each slot of those observations sees them
    static: Source | None = None  # states that add covariance, and are not updated
    control: Source | None = None  # the state that takes the place of the posterior's mean
    inflation: Source | None = None  # adaptive inflation's factors and their deviations, from an earlier run
    biases: Coefficients = {}  # of the observations, from an earlier run
    cutoffs: CutoffField | None = None
    extra_states: int = 0  # that follow the members: a background and a truth
    other_ensembles: int = 0  # that a cycling run keeps: the smoother's past, and forecasts that go on
    cycling: bool = False
    cheap_in_rows: bool = False  # whether the members can be read and written a band at a time
    files: FileSource | None = None  # the members' files, if the ensemble need never be held
    held_by_caller: bool = False  # whether they are in memory already, so that holding them whole would be a waste

    @property
    def values(self) -> int:
        """The number that one member stores: the analysed values that are not land, and all auxiliary ones."""
        schema = self.schema
        return int(self.survey.counts[: len(schema.fields)].sum()) + schema.full_size - schema.size

    @property
    def static_states(self) -> int:
        """The number of static states, or 0."""
        return len(self.static or ())
