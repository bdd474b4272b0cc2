"""The observations of each cycle: drawn from a twin's truth, or taken from files by their times."""

import dataclasses
import functools
from typing import Protocol

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.correlations import Batch, gather_batches
from parenkf.observations.operators import Operator, groups_of
from parenkf.observations.readers.files import read_observation_file
from parenkf.observations.readers.pairs import read_correlations
from parenkf.observations.screening import Screened, require_times, screen
from parenkf.observations.table import Labels, Status, Table, concatenate
from parenkf.state.dates import read_times
from parenkf.state.fields import Schema
from parenkf.workflows.cycling.experiment import Experiment
from parenkf.workflows.open_inputs import read_observations


@dataclasses.dataclass(eq=False)
class Window:
    """One cycle's observations. Each is seen at the end of its `slot`."""

    screened: Screened
    batches: list[Batch]
    slot: Array
    slots: int
    schema: Schema
    usable: Array
    origin: Array | None = None  # their rows among all that were read

    @functools.cached_property
    def _ordered(self) -> tuple[Array, list[Batch]]:
        return gather_batches(self.screened.candidates(), self.batches)

    @property
    def count(self) -> int:
        return len(self._ordered[0])

    @functools.cached_property
    def operators(self) -> dict[int, tuple[Array, Operator]]:
        """By slot: which of the network's observations, and their H."""
        rows, (table, _, sources) = self._ordered[0], self.screened
        return {
            int(self.slot[rows[g[0]]]): (g, Operator(self.schema, self.usable, table, sources, rows[g]))
            for g in groups_of(self.slot[rows])
        }

    @functools.cached_property
    def simultaneous(self) -> bool:
        return set(self.operators) <= {self.slots}

    def errors(self, seed: int, cycle: int) -> Array:
        """A twin's observation errors, in the network's order."""
        rows, batches = self._ordered
        draws = generator_for(Purpose.OBSERVATION_ERRORS, seed, cycle).standard_normal(len(rows))
        for batch in batches:
            draws[batch.rows] = np.linalg.cholesky(batch.correlation) @ draws[batch.rows]
        return draws * self.screened.table.error_sd[rows]


class Feed(Protocol):
    everything: Screened

    def window(self, cycle: int) -> Window: ...


def _every_point(schema: Schema, usable: Array, names: list[str]) -> Table:
    tables = []
    for item in (schema.by_name[name] for name in names):
        slab, column = np.divmod(np.flatnonzero(usable[item.span]), item.grid.size)
        x, y = (coordinate[column] for coordinate in item.grid.coordinates())
        level = item.vertical.values[slab % item.levels].astype(float) if item.vertical else np.nan
        tables.append(Table.of(Labels.alike(item.name, len(x)), x=x, y=y, level=level))
    return concatenate(tables)


class TwinFeed:
    """The same stations report every `twin.observe_every` slots."""

    def __init__(self, experiment: Experiment, usable: Array) -> None:
        config, schema, slots = experiment.config, experiment.schema, experiment.timeline.slots
        assert config.twin
        self.every, self.slots = config.twin.observe_every or (1 if config.model.name == "lorenz96" else slots), slots
        if slots % self.every and self.every % slots:
            raise InputError(
                f"twin.observe_every = {self.every} must divide the {slots} steps of a cycle, or be a multiple of them"
            )
        if config.observations.files or config.observations.precomputed:
            raise InputError("a twin makes its own observations; leave out [twin] to use observations.files")
        table = self._stations(experiment, usable)
        path = config.observations.correlations
        batches = experiment.world.from_root(lambda: read_correlations(path, len(table))) if path else []
        self.everything = once = screen(experiment.world, table, schema, config, experiment.members)
        times = np.arange(min(self.every, slots), slots + 1, self.every)
        rows = np.tile(np.arange(len(table)), len(times))
        batches = [
            Batch(batch.rows + k * len(table), batch.correlation) for k in range(len(times)) for batch in batches
        ]
        self._full = Window(once.take(rows), batches, np.repeat(times, len(table)), slots, schema, usable)
        self._empty = Window(once.take(rows[:0]), [], rows[:0], slots, schema, usable)

    @staticmethod
    def _stations(experiment: Experiment, usable: Array) -> Table:
        config, schema, twin = experiment.config, experiment.schema, experiment.config.twin
        assert twin
        names = [item.name for item in schema.fields if item.stored and item.name not in config.ensemble.parameters]
        if path := twin.stations:
            table = experiment.world.from_root(lambda: read_observation_file(path, config, schema, valueless=True))
        elif twin.error_sd is None or (isinstance(twin.error_sd, dict) and not set(twin.error_sd) <= set(schema.names)):
            raise InputError(f"set twin.stations, or twin.error_sd for every point of some of the variables {names}")
        else:
            table = _every_point(schema, usable, list(twin.error_sd) if isinstance(twin.error_sd, dict) else names)
        given = [
            twin.error_sd.get(kind) if isinstance(twin.error_sd, dict) else twin.error_sd for kind in table.kind.names
        ]
        error_sd = np.where(np.isnan(table.error_sd), np.array(given, float)[table.kind.code], table.error_sd)
        return dataclasses.replace(table, value=np.zeros(len(table)), error_sd=error_sd, external={})

    def window(self, cycle: int) -> Window:
        return self._empty if cycle * self.slots % self.every else self._full


class FileFeed:
    """Cycle k takes the observations after its start, up to and with its end."""

    def __init__(self, experiment: Experiment, usable: Array) -> None:
        self.experiment, self.usable, config = experiment, usable, experiment.config
        self.everything, self._batches, _ = read_observations(
            experiment.world, config, experiment.schema, experiment.members
        )
        if self.everything.sources.precomputed:
            raise InputError(
                "precomputed H(x) belongs to one ensemble, so `cycle` cannot use it; "
                "map those types in observations.variables"
            )
        moment = self._model_times(self.everything.table) / experiment.timeline.length
        cycle = np.where(np.abs(moment) < 1e-7, 1, np.ceil(moment - 1e-7))
        inside = (cycle >= 1) & (cycle <= (config.cycle.count or 0))
        status = self.everything.status
        status[~inside & np.isin(status, (Status.ASSIMILATED, Status.EVALUATED))] = Status.OUTSIDE_WINDOW
        rows, slots = np.flatnonzero(inside), experiment.timeline.slots
        self._by_cycle = {int(cycle[rows[g[0]]]): rows[g] for g in groups_of(cycle[rows].astype(np.int64))}
        timely = config.cycle.timing != "analysis-time"
        self._slot = np.rint(np.where(inside & timely, moment - cycle + 1, 1) * slots).astype(np.int64)

    def _model_times(self, table: Table) -> Array:
        experiment, start = self.experiment, self.experiment.config.cycle.start
        require_times(table, table.dated, "`cycle`")
        valid = experiment.schema.time
        origin, dated = (valid.values[0], True) if table.dated and valid and valid.calendar else (0.0, False)
        if start is not None:
            (origin,), dated, problem = read_times([start], experiment.schema.calendar, where="cycle.start")
            if problem:
                raise InputError(problem)
        if table.dated and not (dated and experiment.timeline.in_hours):
            raise InputError("the observations have dates: set cycle.hours, and cycle.start to the date of the members")
        require_times(table, dated, "cycle.start")
        return (table.time - origin) / (3600 if dated else 1)

    def window(self, cycle: int) -> Window:
        rows = self._by_cycle.get(cycle, np.empty(0, int))
        here = [batch.among(inside) for batch in self._batches if (inside := np.isin(batch.rows, rows)).sum() > 1]
        batches = [Batch(np.searchsorted(rows, batch.rows), batch.correlation) for batch in here]
        return Window(
            self.everything.take(rows),
            batches,
            self._slot[rows],
            self.experiment.timeline.slots,
            self.experiment.schema,
            self.usable,
            rows,
        )


def feed_for(experiment: Experiment, usable: Array) -> Feed:
    return TwinFeed(experiment, usable) if experiment.config.twin else FileFeed(experiment, usable)
