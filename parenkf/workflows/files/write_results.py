"""The writers of members, increments and fields. Each file has one stream, since several are unsafe on NFS."""

import concurrent.futures
import contextlib
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.transpose import Provider
from parenkf.engine.decomposition.writing import Stream, Writer
from parenkf.engine.engine import Engine
from parenkf.engine.reading.schedule import assign_runs
from parenkf.errors import listing, warn
from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.slabs import Slab, cut, member_slabs_of
from parenkf.storage.member_increments import IncrementWriter, increment_paths
from parenkf.storage.member_reader import MemberReader
from parenkf.storage.member_writer import MemberWriter, copy_members
from parenkf.storage.members import MemberFiles
from parenkf.storage.results import FieldFile, FieldWriter
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import FileSource

ToWrite = tuple[Provider, Writer]


def _slabs_like(source: FileSource, ensemble: Ensemble, size: int) -> list[Slab]:
    """Those of the band in hand, cut as the source's files are."""
    return [slab for field in source.schema.fields for slab in source.slabs(field, size, ensemble.columns_of(field))]


class MemberOutput(Writer):
    """`targets` are copies of `sources` with new values. They are cut `like` the prior."""

    def __init__(self, like: FileSource, sources: MemberFiles, targets: MemberFiles, scratch: Scratch) -> None:
        self.like = like
        self.sources = sources
        self.targets = targets
        self._sinks = [MemberWriter(sources, targets, scratch) for _ in targets.runs()]
        self._copies: list[concurrent.futures.Future[None]] | None = None

    def _firsts_of(self, world: World) -> list[int]:
        runs = self.targets.runs()
        ranks = assign_runs([1] * len(runs), world.size)
        return [run.start for run, rank in zip(runs, ranks, strict=True) if rank == world.rank]

    @contextlib.contextmanager
    def copying_meanwhile(self, world: World) -> Iterator[None]:
        """Make the copies while the block runs."""
        with concurrent.futures.ThreadPoolExecutor(1) as thread:
            self._copies = [
                thread.submit(copy_members, self.sources, self.targets, [k]) for k in self._firsts_of(world)
            ]
            try:
                yield
            finally:
                thread.shutdown(cancel_futures=True)

    def open(self, world: World) -> None:
        with world.together():
            if self._copies is None:
                copy_members(self.sources, self.targets, self._firsts_of(world))
            for copy in self._copies or ():
                copy.result()

    def side_by_side(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        slabs = _slabs_like(self.like, ensemble, slab_size)
        return [
            Stream(member_slabs_of(run, slabs, slab_size), sink, self.targets.members[run.start].paths)
            for run, sink in zip(self.targets.runs(), self._sinks, strict=True)
        ]

    def close(self, world: World) -> None:
        warn_of_repacking(world, set().union(*(sink.repacked for sink in self._sinks)))


class IncrementOutput(Writer):
    """A file in `folder` for each of the `priors`."""

    def __init__(self, priors: FileSource, folder: Path, ensemble: Ensemble) -> None:
        self.priors = priors
        self.paths = increment_paths(folder, priors.files)
        catalog = functools.cache(priors.catalog)
        files = (FieldFile(path, [""], {"title": "posterior less prior"}, ensemble.dtype) for path in self.paths)
        self._sinks = [
            IncrementWriter(
                MemberReader(priors.files, priors.first), FieldWriter(file, priors.schema, catalog, ensemble.in_bands)
            )
            for file in files
        ]

    def side_by_side(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        slabs = _slabs_like(self.priors, ensemble, slab_size)
        return [
            Stream(member_slabs_of(range(k, k + 1), slabs, slab_size), sink, [self.paths[k]])
            for k, sink in enumerate(self._sinks)
        ]


class FieldOutput(Writer):
    """A file of results on the members' grids. State k goes to the file's suffix k."""

    def __init__(self, ensemble: Ensemble, file: FieldFile, catalog: Callable[[], Catalog]) -> None:
        self.file = file
        self._sink = FieldWriter(file, ensemble.domain.schema, catalog, ensemble.in_bands)

    def side_by_side(self, ensemble: Ensemble, slab_size: int) -> list[Stream]:
        fields = ensemble.domain.schema.fields
        slabs = [slab for field in fields for slab in cut(field, slab_size, None, ensemble.columns_of(field))]
        return [Stream(member_slabs_of(range(len(self.file.suffixes)), slabs, slab_size), self._sink, [self.file.path])]


def warn_of_repacking(world: World, repacked: set[str]) -> None:
    """Collective, with the variables that each rank has repacked."""
    names = sorted(set().union(*world.gather(repacked)))
    if names:
        warn(f"{listing(names)} outgrew the packed range, so some files have a new scale_factor and add_offset")


def influence_file(path: Path, dtype: np.dtype) -> FieldFile:
    """The file for the two states of `Assimilation.map_influence`."""
    title = "degrees of freedom for signal, and number of observations, of each local analysis"
    return FieldFile(path, ["_dfs", "_observations"], {"title": title}, dtype, dimensionless=True)


def statistics_in(
    folder: Path,
    engine: Engine,
    catalog: Callable[[], Catalog],
    moments: Floats | None = None,
    increment: Floats | None = None,
) -> list[ToWrite]:
    """Collective: mean.nc and spread.nc; and increment.nc and inflation.nc, if there is what they need.

    `moments` are the states of the mean and the spread, if they are known.
    """
    ensemble = engine.ensemble
    if moments is None:
        moments = ensemble.new_states(2, seldom_used=True)
        for part in ensemble.slices():
            moments[:, part] = ensemble.moments(part)
    states = [("mean", "posterior mean", moments[:1]), ("spread", "posterior standard deviation", moments[1:])]
    if increment is not None:
        states.append(("increment", "posterior mean less prior mean", increment))
    files = [(FieldFile(folder / f"{name}.nc", [""], {"title": title}, one.dtype), one) for name, title, one in states]
    adaptive = engine.pipeline.adaptive
    if adaptive is not None:
        attrs = {"title": "variance factors for the next analysis"}
        files.append(
            (FieldFile(folder / "inflation.nc", ["", "_sd"], attrs, adaptive.dtype, dimensionless=True), adaptive)
        )
    return [(Stored(ensemble, values), FieldOutput(ensemble, file, catalog)) for file, values in files]
