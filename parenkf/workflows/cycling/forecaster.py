"""One forecast group's work: advance a few whole members, and observe them on the way."""

from typing import NamedTuple

import numpy as np

from parenkf.errors import RunError
from parenkf.numerics.arrays import Array
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.cycling.feeds import Window


class Seen(NamedTuple):
    """H(x) (members, observations) at each observation's own time, and at the end if that is asked for."""

    timely: Array
    final: Array


class Forecaster:
    def __init__(self, experiment: Experiment) -> None:
        self.experiment, config = experiment, experiment.config
        self.wants_final = config.cycle.timing != "4d" or config.filter.scheme.static

    def generators(self, members: range, cycle: int) -> list[np.random.Generator]:
        return [
            generator_for(Purpose.MODEL_NOISE, self.experiment.config.filter.seed, cycle, member) for member in members
        ]

    def _check(self, vectors: Array, members: range, present: Array | bool) -> None:
        experiment = self.experiment
        assert experiment.stepper
        if not (sound := np.isfinite(vectors[:, : experiment.schema.size])).all():
            for member, element in np.argwhere(~sound & present)[:1]:
                name = next(item.name for item in experiment.schema.fields if element < item.span.stop)
                row = members[member]
                raise RunError(
                    f"the forecast of {experiment.name_of(row)} has NaN or infinity in "
                    f"{name}{experiment.stepper.log_of(row)}"
                )

    def run(self, members: range, vectors: Array, cycle: int, window: Window | None) -> Seen:
        """Collective in the group. Its rank 0 has the members in `vectors`; on the others that is only room."""
        experiment, timeline, group = self.experiment, self.experiment.timeline, self.experiment.group
        operators = window.operators if window else {}
        timely = np.empty((len(members), window.count if window else 0))
        if not len(members) or experiment.stepper is None:
            return Seen(timely, timely)
        if experiment.program:
            experiment.program.begin(cycle, timeline.at(cycle - 1))
        noise, reached = experiment.noise if group.is_root else None, 0
        generators = self.generators(members, cycle) if noise else []
        with np.errstate(all="ignore"):
            present = True if np.isfinite(vectors.sum()) else ~np.isnan(vectors[:, : experiment.schema.size])
        for slot in range(timeline.slots + 1) if experiment.noise else sorted({*operators, timeline.slots}):
            if slot:
                if not experiment.program:
                    group.broadcast_into(vectors)
                experiment.stepper.advance(
                    vectors, members, timeline.at(cycle - 1, reached), timeline.at(cycle - 1, slot)
                )
                if noise:
                    noise.add(vectors, generators, timeline.length / timeline.slots)
                if present is not True:  # a model may write what it likes on land
                    vectors[:, : experiment.schema.size][~present] = np.nan
            if slot in operators and group.is_root:
                timely[:, operators[slot][0]] = operators[slot][1](vectors, members)
            reached = slot
        final = timely.copy() if self.wants_final and window and not window.simultaneous else timely
        if group.is_root:
            self._check(vectors, members, present)
            for part, operator in operators.values() if final is not timely else ():
                final[:, part] = operator(vectors, members)
        return Seen(timely, final)
