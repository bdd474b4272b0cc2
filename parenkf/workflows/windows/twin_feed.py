"""The observations of a twin experiment: the same stations in every cycle, which see its truth."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from parenkf.engine.decomposition.density import ObservingDensity, density_of
from parenkf.engine.observing.network import Network, Observed
from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats, Indices
from parenkf.numerics.randomness import Purpose, generator_for
from parenkf.observations.correlations import Batch
from parenkf.observations.readers.files import read_observation_file
from parenkf.observations.readers.pairs import read_correlations
from parenkf.observations.screening import Screened, screen
from parenkf.observations.table import Labels, Table, concatenate
from parenkf.parallel.sharing import made_once
from parenkf.state.slabs import MemberSlab, cut_in_flat_order
from parenkf.storage.member_reader import MemberReader
from parenkf.storage.sources import mask_missing
from parenkf.workflows.forecasting.experiment import Experiment
from parenkf.workflows.windows.window import Window


def _every_point(experiment: Experiment, names: list[str]) -> Table:
    """On one rank: an observation at each value that the first member has."""
    source = experiment.source
    tables = []
    reader = MemberReader(source.files, source.first) if source else None
    for field in (experiment.schema.by_name[name] for name in names):
        for slab in cut_in_flat_order(field, 1 << 20):
            values = np.zeros((1, *slab.shape))
            if reader:
                reader.read(MemberSlab(range(1), slab), values)
                mask_missing(slab, values)
            plane, column = np.nonzero(~np.isnan(values[0]))
            x, y = field.grid.coordinates(slab.columns.start + column)
            level = field.vertical.values[slab.planes[plane] % field.levels].astype(float) if field.vertical else np.nan
            tables.append(Table.of(Labels.alike(field.name, len(x)), x=x, y=y, level=level))
    if reader:
        reader.close()
    return concatenate(tables)


def observation_errors(network: Network, seed: int, cycle: int) -> Floats:
    """Collective: for this rank's observations."""

    def draw() -> Floats:
        draws = network.reordered(generator_for(Purpose.OBSERVATION_ERRORS, seed, cycle).standard_normal(len(network)))
        for batch in network.batches:
            draws[batch.rows] = np.linalg.cholesky(batch.correlation) @ draws[batch.rows]
        return draws

    draws = made_once(network.world, draw)
    return draws[network.observations.mine] * network.screened.table.error_sd[network.own_table_rows]


class TwinFeed:
    """The observations of a twin. The same stations report every `twin.observe_every` slots."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment = experiment
        world = experiment.world
        config = experiment.config
        schema = experiment.schema
        slots = experiment.timeline.slots
        assert config.twin
        self.every = config.twin.observe_every or (1 if config.model.name == "lorenz96" else slots)
        self.slots = slots
        if slots % self.every and self.every % slots:
            raise InputError(
                f"twin.observe_every = {self.every} must divide the {slots} steps of a cycle, or be a multiple of them"
            )
        if config.observations.files or config.observations.precomputed:
            raise InputError("a twin makes its own observations; leave out [twin] to use observations.files")
        table = made_once(world, lambda: self._stations(experiment))
        path = config.observations.correlations
        batches = made_once(world, lambda: read_correlations(path, len(table))) if path else []
        self._stations_once = once = screen(world, table, schema, config, experiment.members)
        times = np.arange(min(self.every, slots), slots + 1, self.every)

        def repeat() -> tuple[Table, Indices, list[Batch], Indices]:
            rows = np.tile(np.arange(len(table)), len(times))
            shifted = [Batch(b.rows + k * len(table), b.correlation) for k in range(len(times)) for b in batches]
            return once.table.take(rows), once.status[rows], shifted, np.repeat(times, len(table))

        repeated, status, shifted, slot = made_once(world, repeat)
        self._full = Window(Observed(Screened(repeated, status, once.sources), shifted, slot), recurs=True)
        self._empty = Window(Observed(once.take(np.empty(0, int)), [], slot[:0]))
        self.is_simultaneous = len(times) == 1

    @staticmethod
    def _stations(experiment: Experiment) -> Table:
        config = experiment.config
        schema = experiment.schema
        twin = experiment.config.twin
        assert twin
        names = [field.name for field in schema.fields if field.stored and field.name not in config.ensemble.parameters]
        path = twin.stations
        if path:
            table = read_observation_file(path, config, schema, valueless=True)
        elif twin.error_sd is None or (isinstance(twin.error_sd, dict) and not set(twin.error_sd) <= set(schema.names)):
            raise InputError(f"set twin.stations, or twin.error_sd for every point of some of the variables {names}")
        else:
            table = _every_point(experiment, list(twin.error_sd) if isinstance(twin.error_sd, dict) else names)
        given = [
            twin.error_sd.get(kind) if isinstance(twin.error_sd, dict) else twin.error_sd for kind in table.kind.names
        ]
        error_sd = np.where(np.isnan(table.error_sd), np.array(given, float)[table.kind.code], table.error_sd)
        return dataclasses.replace(table, value=np.zeros(len(table)), error_sd=error_sd, external={})

    def window(self, cycle: int) -> Window:
        return self._empty if cycle * self.slots % self.every else self._full

    def density(self) -> ObservingDensity:
        experiment = self.experiment
        screened = self._full.observed.screened
        return density_of(experiment.world, screened, experiment.schema, experiment.config.localization)

    def parts(self) -> Iterator[Screened]:
        yield self._stations_once
