"""The observations of each cycle, taken from files by their times."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.diagnostics.innovations import by_level_and_station
from parenkf.diagnostics.tally import count_by_type, warn_of_fates, warn_of_unused_types
from parenkf.engine.decomposition.density import ObservingDensity, density_of, sample_rows
from parenkf.engine.observing.network import Observed
from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats, Indices, Integers, Mask
from parenkf.observations.archive import Archive, archive_observations, identities
from parenkf.observations.correlations import Batch
from parenkf.observations.readers.pairs import read_correlations
from parenkf.observations.screening import Screened, Screening, is_candidate
from parenkf.observations.table import Status, Table, count_by_status
from parenkf.observations.validity import require_times
from parenkf.observations.writing import observation_variables, write_observations
from parenkf.parallel.sharing import made_once
from parenkf.parallel.world import World
from parenkf.state.dates import read_times
from parenkf.storage.checkpoint import Checkpoint
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.windows.window import Window

SCREENED_AT_ONCE = 1 << 17  # observations, or one cycle's if those are more
_SPREADSHEET_DAYS = (20_000, 80_000)  # 1954 to 2119


class FileFeed:
    """Cycle k takes the observations after its start, up to and with its end.

    Rank 0 keeps them all in an `Archive`, and knows each one's cycle. Every public method is collective.
    """

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        self.world = experiment.world
        config = experiment.config
        self._archive, outline, carrying, self.files = archive_observations(
            self.world, config, experiment.schema, experiment.members
        )
        screening = Screening(
            self.world,
            outline.kinds,
            experiment.schema,
            config,
            lambda: experiment.survey_at_start().wet,
            self._slot_of_run,
        )
        self._sources = screening.sources
        if config.observations.precomputed or carrying & set(itertools.compress(outline.kinds, screening.sourceless)):
            raise InputError(
                "precomputed H(x) belongs to one ensemble, so `cycle` cannot use it; "
                "map those types in observations.variables"
            )
        self._batches: list[Batch] = []
        self._by_cycle: dict[int, Indices] = {}
        self._parts: list[Indices] = []
        self._origin, self._unit = 0.0, 1.0
        self._part_count = self.world.from_root(self._sort_by_cycle)
        self._origin, self._unit = self.world.broadcast((self._origin, self._unit))
        earlier = 0
        for number in range(self._part_count):
            # Observations that repeat each other, or share a box, have one slot, and so they are in one part.
            as_read = self._part(number).table
            screened = screening.apply(as_read)
            if self._archive:
                rows = self._parts[number]
                time = screened.table.time
                is_in_run = self._is_in_run(self._cycles(time))
                status = np.where(is_candidate(screened.status) & ~is_in_run, Status.OUTSIDE_WINDOW, screened.status)
                slots = self._slots(time[is_candidate(status)])
                earlier += int(np.count_nonzero(slots < experiment.timeline.slots))
                self._archive.put_table(rows, screened.table)
                self._archive.put(rows, status=status, identity=identities(as_read))
        screening.conclude()
        self.is_simultaneous = not self.world.sum(earlier)
        self.world.from_root(lambda: warn_of_unused_types(*self._counts()))

    @property
    def archive(self) -> Archive:
        assert self._archive, "only rank 0 has it"
        return self._archive

    def _counts(self) -> tuple[Sequence[str], Integers]:
        table = self.archive.table(slice(None))
        counts = count_by_type(table, self.archive.columns["status"])
        self.archive.scratch.release()
        return table.kind.names, counts

    def _sort_by_cycle(self) -> int:
        """On rank 0. Returns the number of parts."""
        table = self.archive.table(slice(None))
        path = self.experiment.config.observations.correlations
        self._batches = read_correlations(path, len(table)) if path else []
        self._origin, self._unit = self._clock_of(table)
        cycle = np.nan_to_num(self._cycles(table.time), nan=-np.inf)
        self.archive.scratch.release()
        order = np.argsort(cycle, kind="stable").astype(np.int32)
        cycle = cycle[order]
        starts = [*np.flatnonzero(np.append(len(cycle) > 0, cycle[1:] != cycle[:-1])).tolist(), len(cycle)]
        first = 0
        for start, end in itertools.pairwise(starts):
            if self._is_in_run(cycle[start]):
                self._by_cycle[int(cycle[start])] = order[start:end]
            if end == len(cycle) or (end - first >= SCREENED_AT_ONCE and np.isfinite(cycle[start])):
                self._parts.append(order[first:end])
                first = end
        return len(self._parts)

    def _clock_of(self, table: Table) -> tuple[float, float]:
        """The time at which the run starts, and the length of a cycle, as the table counts them."""
        experiment = self.experiment
        start = self.experiment.config.cycle.start
        require_times(table, table.dated, "`cycle`")
        origin, dated = (experiment.start.seconds, True) if table.dated and experiment.start.dated else (0.0, False)
        if start is not None:
            (origin,), dated, problem = read_times([start], experiment.schema.calendar, where="cycle.start")
            if problem:
                raise InputError(problem)
        if table.dated and not (dated and experiment.timeline.in_hours):
            raise InputError("the observations have dates: set cycle.hours, and cycle.start to the date of the members")
        run_length = experiment.timeline.length * experiment.windows
        days = (table.time > max(_SPREADSHEET_DAYS[0], origin + run_length)) & (table.time < _SPREADSHEET_DAYS[1])
        if not table.dated and days.any() and (days | np.isnan(table.time)).all():
            raise InputError(
                f"the observations' times, such as {table.time[days][0]:g}, all lie after the run, and look like a "
                "spreadsheet's day numbers; if they are, set observations.date_format = 'days since 1899-12-30'"
            )
        require_times(table, dated, "cycle.start")
        return origin, experiment.timeline.length * (3600 if dated else 1)

    def _cycles(self, time: Floats) -> Floats:
        moment = (time - self._origin) / self._unit
        return np.ceil(moment - 1e-7)

    def _slots(self, time: Floats) -> Indices:
        slots = self.experiment.timeline.slots
        if self.experiment.config.cycle.timing == "analysis-time":
            return np.full(len(time), slots, np.int32)
        moment = (time - self._origin) / self._unit - self._cycles(time) + 1
        return np.rint(moment * slots).astype(np.int32)

    def _slot_of_run(self, time: Floats) -> Floats:
        """A number that is the same for the times that are seen in one slot of one cycle."""
        return self._cycles(time) * (self.experiment.timeline.slots + 1) + self._slots(np.nan_to_num(time))

    def _is_in_run(self, cycle: Floats) -> Mask:
        return (cycle >= 1) & (cycle <= self.experiment.windows)

    def _take(self, rows_of: Callable[[], Array]) -> Screened:
        """`rows_of` is called on rank 0."""

        def take() -> tuple[Table, Indices]:
            rows = rows_of()
            return self.archive.table(rows), self.archive.get("status", rows)

        return Screened(*made_once(self.world, take), self._sources)

    def _part(self, number: int) -> Screened:
        return self._take(lambda: self._parts[number])

    def _rows_of(self, cycle: int) -> Indices:
        return self._by_cycle.get(cycle, np.empty(0, np.int32))

    def window(self, cycle: int) -> Window:
        screened = self._take(lambda: self._rows_of(cycle))

        def details() -> tuple[list[Batch], Indices]:
            rows = self._rows_of(cycle)
            here = (batch.among(np.isin(batch.rows, rows)) for batch in self._batches)
            batches = [Batch(np.searchsorted(rows, b.rows), b.correlation) for b in here if len(b.rows) > 1]
            return batches, self._slots(screened.table.time)

        return Window(Observed(screened, *made_once(self.world, details)))

    def density(self) -> ObservingDensity:
        def some_of_each_type() -> Indices:
            rows = np.flatnonzero(is_candidate(self.archive.columns["status"]))
            firsts = rows[np.unique(self.archive.get("kind", rows), return_index=True)[1]]
            return np.union1d(firsts, sample_rows(rows, SCREENED_AT_ONCE))

        largest = self.world.broadcast(max(map(len, self._by_cycle.values()), default=0))
        experiment = self.experiment
        sample = self._take(some_of_each_type)
        return density_of(self.world, sample, experiment.schema, experiment.config.localization, largest)

    def parts(self) -> Iterator[Screened]:
        for number in range(self._part_count):
            yield self._part(number)

    def record(self, cycle: int, status: Integers, statistics: Mapping[str, Floats]) -> None:
        """Keep what became of a window's observations."""
        if self._archive:
            self._archive.put(self._rows_of(cycle), status=status, **statistics)

    def records(self) -> dict[str, Array]:
        """Not collective: what a checkpoint keeps, on rank 0."""
        return self._archive.fates() if self._archive else {}

    def restore(self, checkpoint: Checkpoint) -> None:
        """Give the observations of the cycles that are over the fates that the checkpoint has for them."""

        def take_over() -> None:
            names = list(self.records())
            stored = checkpoint.records(*names, optional=set(names) - {"status"})
            past = [rows for cycle, rows in self._by_cycle.items() if cycle <= checkpoint.cycle]
            self.archive.restore(np.concatenate([np.empty(0, np.int32), *past]), stored)

        self.world.from_root(take_over)

    def write(self, path: Path) -> dict[str, Any]:
        """Write every observation with its fate. Return the summary's counts, and its figures by level."""

        def write() -> dict[str, Any]:
            warn_of_fates(*self._counts())
            statistics = self.archive.statistics
            status = self.archive.columns["status"]
            table = self.archive.table(slice(None))
            variables = observation_variables(
                Screened(table, status, self._sources), statistics, self.experiment.schema
            )
            write_observations(path, variables, self.archive.scratch.release)
            return {"counts": count_by_status(status), **by_level_and_station(World(), table, status, statistics)}

        return self.world.from_root(write)
