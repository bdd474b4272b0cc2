"""The writers of members, increments and fields."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from parenkf.engine.decomposition.ensemble import Ensemble, provider_of
from parenkf.engine.decomposition.stacks import EnsembleInFiles
from parenkf.engine.decomposition.writing import Access, Stream, Task, ToSend, Writer
from parenkf.engine.engine import Engine
from parenkf.engine.reading.schedule import assign_runs
from parenkf.errors import listing, warn
from parenkf.numerics.arrays import Floats
from parenkf.parallel.threads import thread_count
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.clock import Moment
from parenkf.state.fields import Field, Schema
from parenkf.state.slabs import Slab, cut
from parenkf.state.valid_times import valid_at, with_later_history
from parenkf.storage.extents import Extents
from parenkf.storage.member_increments import IncrementWriter
from parenkf.storage.member_writer import (
    MemberWriter,
    SharedFiles,
    SharedMemberWriter,
    copy_members,
    files_of_copies,
    shared_files,
)
from parenkf.storage.members import MemberFiles
from parenkf.storage.results import FieldFile, FieldWriter
from parenkf.storage.slab_states import StateArray
from parenkf.storage.sources import FileSource

ToWrite = tuple[ToSend, Writer]


def _slabs_like(source: FileSource, ensemble: Ensemble, size: int, fields: Sequence[Field] = ()) -> list[Slab]:
    """Return the present band's slabs, cut as the source's files are."""
    return ensemble.slabs_to_write(lambda field, columns: source.slabs(field, size, columns), fields)


class MemberOutput(Writer):
    """`targets` are copies of `sources` with new values. They are cut `like` the prior."""

    def __init__(
        self, like: FileSource, sources: MemberFiles, targets: MemberFiles, engine: Engine, fields: Sequence[Field] = ()
    ) -> None:
        """Collective: prepare to write the analysed variables, or else these `fields`."""
        self.like = like
        self.sources = sources
        self.targets = targets
        self.world = engine.world
        self._writers = engine.writers
        self._runs = targets.runs()
        ensemble = engine.ensemble
        self._fields = fields = fields or like.schema.fields
        self._alone = [MemberWriter(sources, targets, ensemble.scratch) for _ in self._runs]
        self._is_overlap = ensemble.is_overlap
        self._together: list[SharedMemberWriter | None] = []
        self._copies: dict[int, concurrent.futures.Future[None]] = {}
        self._copied_meanwhile = False
        # Compressed chunks of netCDF take a way round, which pays only if ranks would else be idle.
        self._in_blocks = all(stored.layout.in_blocks for stored in like.layouts.values())
        has_threads = self.world.largest(thread_count()) > 1
        pays = self._writers.insisted or self.world.size > len(self._runs) or has_threads or self._in_blocks
        # A stack has all members, so no file is written at one go.
        in_slabs = isinstance(ensemble, EnsembleInFiles) and ensemble.writes_stacks
        self._with_compression = in_slabs or (pays and not ensemble.in_bands)
        self._is_direct = in_slabs or self._writers.many

    @contextlib.contextmanager
    def copying_meanwhile(self) -> Iterator[None]:
        """While the block runs, make the copies, if they will have one writer each."""
        layouts = [stored.layout for stored in self.like.layouts.values()]
        is_worth_it = not self._is_direct or any(
            not layout.floating or (layout.compressed and not self._with_compression) for layout in layouts
        )
        ranks = assign_runs([1] * len(self._runs), self.world.size)
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            self._copied_meanwhile = bool(is_worth_it)
            for run, rank in zip(self._runs, ranks, strict=True) if is_worth_it else ():
                if rank == self.world.rank:
                    self._copies[run.start] = thread.submit(copy_members, self.sources, self.targets, run[:1])
            try:
                yield
            finally:
                thread.shutdown(cancel_futures=True)

    def _prepare(self, number: int, slabs: list[Slab]) -> SharedFiles | None:
        """Make the copy of one run's files. Return what any rank needs to write it, if any rank can."""
        first = self._runs[number].start
        shared = self._is_direct and shared_files(self.sources, self.targets, first, self._fields)
        if shared and shared.suit(slabs, self.targets.dimension, self._with_compression):
            shared.prepare(self._copied_meanwhile)
            return shared
        if not self._copied_meanwhile:
            copy_members(self.sources, self.targets, [first])
        return None

    def opening(self, ensemble: Ensemble, slab_size: int) -> Sequence[Task]:
        if self._copied_meanwhile:
            with self.world.together():
                for copy in self._copies.values():
                    copy.result()
        slabs = _slabs_like(self.like, ensemble, slab_size, self._fields)
        return [functools.partial(self._prepare, number, slabs) for number in range(len(self._runs))]

    def opened(self, results: Sequence[SharedFiles | None]) -> None:
        self._together = [shared and SharedMemberWriter(shared, self.targets, self._is_overlap) for shared in results]

    def streams(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        slabs = _slabs_like(self.like, ensemble, slab_size, self._fields)
        streams = []
        for run, alone, together in zip(self._runs, self._alone, self._together, strict=True):
            if together:
                streams.append(Stream(run, slabs, together, together.written, self._writers.many, Access.ANY_THREAD))
            else:
                copies = functools.partial(files_of_copies, self.sources, self.targets, run[:1])
                streams.append(Stream(run, slabs, alone, copies, False, Access.AT_ONE_GO))
        return streams

    def closing(self) -> Sequence[Task]:
        return [writer.files.finish for writer in self._together if writer]

    def closed(self, world: World, results: Sequence[None]) -> None:
        warn_of_repacking(world, set().union(*(sink.repacked for sink in self._alone)))


class FieldOutput(Writer):
    """A file of results on the members' grids. State k goes to the file's suffix k."""

    def __init__(self, engine: Engine, file: FieldFile, catalog: Callable[[], Catalog]) -> None:
        self.file = file
        self._shared = engine.writers.many
        self._sink = FieldWriter(file, engine.domain.schema, catalog, engine.ensemble.is_overlap)

    def opening(self, ensemble: Ensemble, slab_size: int) -> Sequence[Task]:
        return [self._sink.create]

    def opened(self, results: Sequence[dict[str, Extents]]) -> None:
        (self._sink.extents,) = results

    def streams(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        slabs = ensemble.slabs_to_write(lambda field, columns: cut(field, slab_size, None, columns))
        states = range(len(self.file.suffixes))
        return [Stream(states, slabs, self._sink, lambda: [self.file.path], self._shared, Access.ANY_THREAD)]


class SeriesOutput(FieldOutput):
    """The file of one statistic of a series. It is written several times, each time for some `records`."""

    def for_records(self, records: Sequence[int]) -> "SeriesOutput":
        """Let the next states go to these places along the series."""
        self._sink.records = records
        return self

    def opening(self, ensemble: Ensemble, slab_size: int) -> Sequence[Task]:
        return () if self._sink.extents else super().opening(ensemble, slab_size)

    def opened(self, results: Sequence[dict[str, Extents]]) -> None:
        if results:
            super().opened(results)

    def streams(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        states = range(len(self._sink.records))
        return [stream._replace(states=states) for stream in super().streams(ensemble, slab_size)]


class IncrementOutput(FieldOutput):
    """One member's posterior less its prior."""

    def __init__(self, engine: Engine, priors: FileSource, member: int, path: Path) -> None:
        super().__init__(
            engine, FieldFile(path, [""], {"title": "posterior less prior"}, engine.ensemble.dtype), priors.catalog
        )
        self.priors = priors
        self.member = member

    def streams(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        slabs = _slabs_like(self.priors, ensemble, slab_size)
        sink = IncrementWriter(self.priors.new_reader(), self._sink)
        return [Stream(range(self.member, self.member + 1), slabs, sink, lambda: [self.file.path], self._shared)]


def warn_of_repacking(world: World, repacked: set[str]) -> None:
    """Collective, with the variables that each rank has repacked."""
    names = sorted(set().union(*world.gather(repacked)))
    if names:
        warn(f"{listing(names)} outgrew the packed range, so some files have a new scale_factor and add_offset")


def catalog_at(catalog: Callable[[], Catalog], schema: Schema, moment: Moment) -> Catalog:
    """The members' catalog, for results that are valid at another time."""
    if schema.history:
        return with_later_history(catalog(), schema.names[0], schema.history, moment.seconds - schema.valid.seconds)
    return valid_at(catalog(), schema.names[0], moment)


def influence_file(path: Path, dtype: np.dtype) -> FieldFile:
    """The file for the two states of `Assimilation.map_influence`."""
    title = "degrees of freedom for signal, and number of observations, of each local analysis"
    return FieldFile(path, ["_dfs", "_observations"], {"title": title}, dtype, dimensionless=True)


def statistics_files(folder: Path, dtype: np.dtype) -> list[FieldFile]:
    """Return the files of the mean, the spread and the increment."""
    titles = {
        "mean": "posterior mean",
        "spread": "posterior standard deviation",
        "increment": "posterior mean less prior mean",
    }
    return [FieldFile(folder / f"{name}.nc", [""], {"title": title}, dtype) for name, title in titles.items()]


def statistics_in(
    folder: Path,
    engine: Engine,
    catalog: Callable[[], Catalog],
    moments: StateArray | None = None,
    increment: Floats | None = None,
) -> list[ToWrite]:
    """Collective: mean.nc and spread.nc; and increment.nc and inflation.nc, if there is what they need.

    `moments` are the states of the mean and the spread, if they are known.
    """
    ensemble = engine.ensemble
    if moments is None:
        moments = ensemble.mean_and_spread()
    states = moments[:1], moments[1:], increment
    files = [
        (file, values)
        for file, values in zip(statistics_files(folder, ensemble.dtype), states, strict=True)
        if values is not None
    ]
    adaptive = engine.pipeline.adaptive
    if adaptive is not None:
        attrs = {"title": "variance factors for the next analysis"}
        files.append(
            (FieldFile(folder / "inflation.nc", ["", "_sd"], attrs, adaptive.dtype, dimensionless=True), adaptive)
        )
    return [(provider_of(ensemble, values), FieldOutput(engine, file, catalog)) for file, values in files]
