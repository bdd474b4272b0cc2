"""The model's clock: hours, or steps times `model.step`, from the start of the run."""

import math
from typing import NamedTuple

from parenkf.config import tables
from parenkf.errors import InputError
from parenkf.models.program import can_stop_early

MOST_SLOTS = 100_000
MOST_SLOTS_IN_A_WINDOW = 1_000_000


class Timeline(NamedTuple):
    """A forecast may pause at the end of each of its slots, to be observed or to receive noise."""

    cycle_length: float
    cycle_slots: int
    in_hours: bool
    cycles: int = 1  # that one forecast goes through. A calibration's goes through all
    may_pause: bool = True  # a program that writes a history is not stopped within a cycle

    @property
    def length(self) -> float:
        """The length of a forecast."""
        return self.cycle_length * self.cycles

    @property
    def slots(self) -> int:
        """The slots of a forecast."""
        return self.cycle_slots * self.cycles

    @property
    def stops(self) -> range:
        """The slots at which the model must stop, since it is never run for longer than a cycle."""
        return range(self.cycle_slots, self.slots + 1, self.cycle_slots)

    @property
    def noisy(self) -> range:
        """The slots at whose ends model noise is added."""
        return range(1, self.slots + 1) if self.may_pause else self.stops

    def at(self, forecast: int, slot: int = 0) -> float:
        """The first forecast runs from `at(0)` to `at(1)`."""
        return (forecast * self.cycles + slot / self.cycle_slots) * self.cycle_length

    def in_steps_of(self, hours: float, has_slots: bool) -> "Timeline":
        """For a model whose step is fixed, unless that is NaN. It may pause after each, unless the slots were set."""
        if math.isnan(hours):
            return self
        steps = self.cycle_length / hours / (self.cycle_slots if has_slots else 1)
        if abs(steps - round(steps)) > 1e-3 or steps < 0.5:
            raise InputError(
                f"the members' time levels are {hours:g} hours apart, so a forecast, and each of cycle.slots, "
                f"must last a multiple of that and not {steps * hours:g}"
            )
        return self if has_slots else self._replace(cycle_slots=round(steps))

    def through(self, cycles: int) -> "Timeline":
        """Return the timeline of a forecast that goes through so many cycles."""
        if cycles * self.cycle_slots > MOST_SLOTS_IN_A_WINDOW:
            raise InputError(f"cycle.count times cycle.slots must be at most {MOST_SLOTS_IN_A_WINDOW:,} to calibrate")
        return self._replace(cycles=cycles)


def timeline_of(period: tables.Cycle | tables.Forecast, model: tables.ModelSettings, step: float) -> Timeline:
    """Return the timeline of the table [cycle] or [forecast], for a model with this `step`."""
    section = type(period).__name__.lower()
    if not (period.hours or period.steps):
        raise InputError(f"set {section}.hours or {section}.steps to the length of a forecast")
    if period.hours and model.name == "lorenz96":
        raise InputError(f"Lorenz-96 has no hours; set {section}.steps")
    slots = getattr(period, "slots", None) or period.steps or max(round(period.hours or 0), 1)
    has_history = bool(model.command and model.history)
    if model.command and not (has_history or can_stop_early(model)):
        if getattr(period, "slots", None) not in (None, 1):
            raise InputError(
                "cycle.slots needs {end}, {hours} or {steps} in model.command or a namelist, to tell it when to stop; "
                "or else model.history"
            )
        slots = 1
    if model.command and model.increment and slots > 1 and not has_history:
        if section == "cycle":
            raise InputError(
                "model.increment needs one run of the model in each cycle, since a stop would cut the increment short; "
                "set model.history, or cycle.slots = 1"
            )
        slots = 1
    return Timeline(
        period.hours or step * (period.steps or 0),
        min(slots, MOST_SLOTS),
        bool(period.hours) or model.name == "held-suarez",
        may_pause=not has_history,
    )
