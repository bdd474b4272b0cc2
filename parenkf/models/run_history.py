"""The history that one run of a program has written: where it is kept, and its records' times on the run's clock."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from parenkf.errors import InputError
from parenkf.models.run_files import Failure
from parenkf.models.run_folder import inside
from parenkf.numerics.arrays import Floats
from parenkf.state.clock import Moment
from parenkf.storage.histories import History, RecordTimes
from parenkf.storage.matching import members_matching

HISTORY = ".history"  # its folder, beside a member's files under work/
_SLACK = 1e-3  # of a run's length


@dataclass(frozen=True)
class RunClock:
    """How a run's own files count its time. It goes from `start` to `end` on the clock of the cycles."""

    start: float
    end: float
    given: Moment  # by the restart that it was given
    made: Moment  # by the one that it wrote
    origin: float  # the date of hour 0 in seconds since 1970, or NaN
    in_hours: bool

    def _by_the_restarts(self, seconds: Floats) -> Floats:
        is_paced = self.given.dated == self.made.dated and self.made.seconds > self.given.seconds
        per_second = (self.end - self.start) / (self.made.seconds - self.given.seconds) if is_paced else np.nan
        return self.end + (seconds - self.made.seconds) * (1 / 3600 if self.in_hours else per_second)

    def __call__(self, times: RecordTimes, path: Path) -> Floats:
        """Return the times of some records, by the first way of counting that puts any of them within the run."""
        ways = [
            self._by_the_restarts(times.dates if self.made.dated else times.seconds),
            (times.dates - self.origin) / 3600,
        ]
        if not self.made.dated:
            ways.append(self._by_the_restarts(times.since_year_one))
        if np.isnan(times.dates).all():
            ways += [self.start + times.seconds / 3600 if self.in_hours else times.seconds, times.numbers]
        known = [way for way in ways if not np.isnan(way).all()]
        if not known:
            raise InputError(
                f"{path.name} does not say when its records are valid, in a way that fits the restart's time"
            )
        slack = _SLACK * (self.end - self.start)
        return next((way for way in known if ((way >= self.start - slack) & (way <= self.end + slack)).any()), known[0])

    def require_covered(self, history: History) -> None:
        """Refuse a history that has no record within the run."""
        slack = _SLACK * (self.end - self.start)
        for name, records in history.items():
            if not any(self.start - slack <= record.time <= self.end + slack for record in records):
                unit = "hours " if self.in_hours else ""
                raise InputError(
                    f"its records of {name} lie at {unit}{records[0].time:g} to {records[-1].time:g} of the cycles, "
                    f"and the run went from {self.start:g} to {self.end:g}"
                )


def history_files(patterns: Sequence[str], folder: Path) -> list[Path]:
    """Return the files of `model.history` in a run's folder."""
    found: dict[Path, None] = {}
    for pattern in patterns:
        inside(folder, pattern, "model.history")
        matches = members_matching(pattern, folder)
        if not matches:
            raise Failure(f"wrote no history {pattern}")
        found |= dict.fromkeys(matches)
    return list(found)
