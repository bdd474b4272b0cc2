"""Observations counted by type and fate, for `parenkf check`."""

from collections.abc import Iterator

import numpy as np

from parenkf.errors import counted
from parenkf.numerics.arrays import groups_of
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status
from parenkf.state.fields import Schema

_REASONS = {
    Status.INVALID: "no usable value, error, position or level",
    Status.OUTSIDE: "off the grid, or beyond its top or bottom",
    Status.MASKED: "interpolation would read a masked point",
    Status.UNKNOWN_VARIABLE: "no variable matches; see observations.variables",
    Status.QUALITY_CONTROL: "above observations.max_qc",
    Status.OUTSIDE_WINDOW: "outside observations.window, or the times of the members or the run",
    Status.EVALUATED: "compared but not assimilated, by observations.evaluate",
    Status.DUPLICATE: "repeats an earlier observation",
    Status.THINNED: "by observations.thin",
    Status.AVERAGED: "merged into another by observations.average",
}
_RANGES = {"values": "value", "errors": "error_sd", "levels": "level"}


class _OfType:
    def __init__(self) -> None:
        self.source = "precomputed H(x)"
        self.counts = np.zeros(len(Status), np.int64)
        self.ranges = dict.fromkeys(_RANGES, (np.inf, -np.inf))


class Tally:
    def __init__(self, schema: Schema) -> None:
        self._variables = list(schema.by_name)
        self._types: dict[tuple[int, str], _OfType] = {}

    def add(self, screened: Screened) -> None:
        table, status, sources = screened
        for group in groups_of(table.kind.code):
            kind = int(table.kind.code[group[0]])
            found = self._types.setdefault((kind, table.kind.names[kind]), _OfType())
            if not sources.is_precomputed(group).all():
                unmatched = "an operator" if kind in sources.functions else "nothing"
                found.source = self._variables[sources.field[kind]] if sources.field[kind] >= 0 else unmatched
            found.counts += np.bincount(status[group], minlength=len(Status))
            usable = group[status[group] == Status.ASSIMILATED]
            for name, column in _RANGES.items():
                values, (lowest, highest) = getattr(table, column)[usable], found.ranges[name]
                found.ranges[name] = np.nanmin(values, initial=lowest), np.nanmax(values, initial=highest)

    def lines(self, most_types: int) -> Iterator[str]:
        totals = sum((found.counts for found in self._types.values()), np.zeros(len(Status), np.int64))
        by_fate = {fate.name.lower().replace("assimilated", "usable"): int(totals[fate]) for fate in Status}
        yield f"Observations: {counted(by_fate)}"
        for (_, name), found in sorted(self._types.items())[:most_types]:
            # A twin's stations have no values yet, only zeros.
            shown = {
                what: ends
                for what, ends in found.ranges.items()
                if ends[0] <= ends[1] and (any(ends) or what != "values")
            }
            ranges = [f"{what} {lowest:.6g} to {highest:.6g}" for what, (lowest, highest) in shown.items()]
            usable = f"{found.counts[Status.ASSIMILATED]:,} of {found.counts.sum():,} usable"
            yield "; ".join([f"  {name} -> {found.source}: {usable}", *ranges])
            for fate, reason in _REASONS.items():
                if found.counts[fate]:
                    yield f"    {found.counts[fate]:,} {fate.name.lower()}: {reason}"
