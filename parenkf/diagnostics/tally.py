"""Observations counted by type and fate, for `parenkf check` and for warnings."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from parenkf.errors import counted, listing, warn
from parenkf.numerics.arrays import Floats, Integers, groups_of
from parenkf.observations.matching import measured
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status, Table
from parenkf.state.fields import Schema

_REASONS = {
    Status.INVALID: "no usable value, error, position or level",
    Status.OUTSIDE: "off the grid, or beyond its top or bottom",
    Status.MASKED: "interpolation would read a masked point",
    Status.UNKNOWN_VARIABLE: "no variable matches; see observations.variables",
    Status.QUALITY_CONTROL: "flagged bad in its file, or above observations.max_qc",
    Status.OUTLIER: "failed observations.outlier_sigma",
    Status.OUTSIDE_WINDOW: "outside observations.window, or the times of the members or the run",
    Status.EVALUATED: "compared but not assimilated, by observations.evaluate",
    Status.WITHHELD: "compared but not assimilated, by observations.withhold or withhold_where",
    Status.REJECTED: "by observations.reject_where",
    Status.BUDDY_CHECK: "far from its neighbours, by observations.buddy_sigma",
    Status.DUPLICATE: "repeats an earlier observation",
    Status.THINNED: "by observations.thin",
    Status.TERRAIN: "further from the model's ground than observations.max_terrain_difference",
    Status.AVERAGED: "merged into another by observations.average",
}
_USED = [Status.ASSIMILATED, Status.EVALUATED, Status.WITHHELD]
_MANY_OUTLIERS = 0.08  # of a type's observations
_FEW_OUTLIERS = 20
_FEW_MASKED = 4
_RANGES = {"values": "value", "errors": "error_sd", "levels": "level"}


def count_by_type(table: Table, status: Integers) -> Integers:
    """(types, statuses)."""
    cells = np.bincount(
        table.kind.code.astype(np.int32) * len(Status) + status, minlength=len(table.kind.names) * len(Status)
    )
    return cells.reshape(-1, len(Status))


def warn_of_unused_types(kinds: Sequence[str], counts: Integers) -> None:
    """`counts` are from `count_by_type`. A type that is skipped as unknown, or rejected, was left out on purpose."""
    for kind, row in zip(kinds, counts, strict=True):
        if row.any() and not row[[*_USED, Status.UNKNOWN_VARIABLE]].any() and row.argmax() != Status.REJECTED:
            fate = Status(row.argmax())
            warn(
                f"none of the {row.sum():,} observations of {kind} is used; "
                f"{row.max():,} are {fate.name.lower()}: {_REASONS[fate]}"
            )


def warn_of_fates(kinds: Sequence[str], counts: Integers) -> None:
    """Warn of types that a run has mostly left out, and of a run that assimilates nothing."""
    warn_of_unused_types(kinds, counts)
    for kind, (kept, outliers) in zip(kinds, counts[:, [Status.ASSIMILATED, Status.OUTLIER]], strict=True):
        if kept and outliers >= max(_FEW_OUTLIERS, _MANY_OUTLIERS * (kept + outliers)):
            warn(
                f"observations.outlier_sigma rejects {outliers:,} of the {kept + outliers:,} observations of {kind}, "
                "so the spread or the errors are probably too small; `parenkf tune` finds better ones"
            )
    for kind, used, masked in zip(kinds, counts[:, _USED].sum(1), counts[:, Status.MASKED], strict=True):
        if masked > max(used, _FEW_MASKED) and used:
            warn(
                f"{masked:,} of the {used + masked:,} observations of {kind} on the grid are masked, since they touch "
                "the model's land or sea floor; observations.nearest_wet_km moves those at a coast into the sea"
            )
    if not counts[:, Status.ASSIMILATED].any():
        warn("no observation was assimilated, so the result is the prior")


class _OfType:
    def __init__(self) -> None:
        self.source = "precomputed H(x)"
        self.counts = np.zeros(len(Status), np.int64)
        self.ranges = dict.fromkeys(_RANGES, (np.inf, -np.inf))
        self.units: set[str] = set()
        self.innovations = np.zeros(3)  # their number, sum and sum of squares


class Tally:
    """What `check` reports of each type, gathered over the parts of the observations."""

    def __init__(self, schema: Schema) -> None:
        self._schema = schema
        self._types: dict[tuple[int, str], _OfType] = {}

    def add(self, screened: Screened, hx: Floats | None = None) -> None:
        """`hx` is the model's value for each observation, if it is known."""
        table, status, sources = screened
        for group in groups_of(table.kind.code):
            kind = int(table.kind.code[group[0]])
            found = self._types.setdefault((kind, table.kind.names[kind]), _OfType())
            if not sources.is_precomputed(group).all():
                unmatched = "an operator" if kind in sources.functions else "nothing"
                target = measured(kind, sources, self._schema)
                found.source = f"{target.name} [{target.units or 'no units'}]" if target else unmatched
            found.counts += np.bincount(status[group], minlength=len(Status))
            usable = group[status[group] == Status.ASSIMILATED]
            found.units |= {table.units.names[code] for code in np.unique(table.units.code[group])} - {""}
            if hx is not None:
                innovation = table.value[usable] - hx[usable]
                found.innovations += len(usable), innovation.sum(), innovation @ innovation
            for name, column in _RANGES.items():
                values = getattr(table, column)[usable]
                lowest, highest = found.ranges[name]
                found.ranges[name] = np.nanmin(values, initial=lowest), np.nanmax(values, initial=highest)

    def warn(self) -> None:
        """Give the warnings of `warn_of_fates`."""
        counts = np.array([found.counts for found in self._types.values()]).reshape(-1, len(Status))
        warn_of_fates([name for _, name in self._types], counts)

    def lines(self, most_types: int) -> Iterator[str]:
        """The report, for at most so many types."""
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
            given_in = f" [{listing(sorted(found.units))}]" if found.units else ""
            yield "; ".join([f"  {name}{given_in} -> {found.source}: {usable}", *ranges])
            count, total, squares = found.innovations
            if count:
                yield f"    innovations: mean {total / count:.4g}, rms {math.sqrt(squares / count):.4g}"
            for fate, reason in _REASONS.items():
                if found.counts[fate]:
                    yield f"    {found.counts[fate]:,} {fate.name.lower()}: {reason}"
