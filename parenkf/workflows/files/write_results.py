"""An ensemble's way out to files: each file is a stream, and all are written side by side."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

from parenkf.engine.decomposition.ensemble import Derived, Ensemble, Stored
from parenkf.engine.decomposition.writing import Stream
from parenkf.engine.reading.schedule import slab_values
from parenkf.errors import listing, warn
from parenkf.numerics.arrays import Floats
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.slabs import Slab, cut, member_slabs_of
from parenkf.storage.member_increments import IncrementWriter, increment_paths
from parenkf.storage.member_reader import MemberReader
from parenkf.storage.member_writer import MemberWriter
from parenkf.storage.members import MemberFiles
from parenkf.storage.results import FieldFile, FieldWriter
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import FileSource


def _slabs_like(source: FileSource, ensemble: Ensemble, dtype: np.dtype) -> tuple[list[Slab], int]:
    """Those of the band in hand, cut as the source's files are; and how many values one should have at most."""
    size = slab_values(ensemble.world, dtype)
    return [
        slab for field in source.schema.fields for slab in source.slabs(field, size, ensemble.columns_of(field))
    ], size


class MemberOutput:
    """`targets` get new values, and are first copied from any `sources`. They are cut `like` the prior."""

    def __init__(self, like: FileSource, sources: MemberFiles | None, targets: MemberFiles, scratch: Scratch) -> None:
        self.like = like
        self.targets = targets
        self._writers = [MemberWriter(sources, targets, scratch) for _ in targets.runs()]

    def streams(self, ensemble: Ensemble, members: Derived) -> list[Stream]:
        """One for each member, or for all that share their files."""
        slabs, size = _slabs_like(self.like, ensemble, members.dtype)
        runs = zip(self.targets.runs(), self._writers, strict=True)
        return [Stream(members, member_slabs_of(run, slabs, size), writer) for run, writer in runs]

    def conclude(self, world: World) -> None:
        """Collective."""
        warn_of_repacking(world, set().union(*(writer.repacked for writer in self._writers)))


class IncrementOutput:
    """A file in `folder` for each of the `priors`."""

    def __init__(self, priors: FileSource, folder: Path, ensemble: Ensemble) -> None:
        self.priors = priors
        catalog = functools.cache(priors.catalog)
        files = (
            FieldFile(path, [""], {"title": "posterior less prior"}, ensemble.dtype)
            for path in increment_paths(folder, priors.files)
        )
        self._writers = [
            IncrementWriter(
                MemberReader(priors.files, priors.first), FieldWriter(file, priors.schema, catalog, ensemble.in_bands)
            )
            for file in files
        ]

    def streams(self, ensemble: Ensemble, members: Derived) -> list[Stream]:
        """One for each member."""
        slabs, size = _slabs_like(self.priors, ensemble, members.dtype)
        return [
            Stream(members, member_slabs_of(range(k, k + 1), slabs, size), writer)
            for k, writer in enumerate(self._writers)
        ]


def warn_of_repacking(world: World, repacked: set[str]) -> None:
    """Collective, with the variables that each rank has repacked."""
    names = sorted(set().union(*world.gather(repacked)))
    if names:
        warn(f"{listing(names)} outgrew the packed range, so some files have a new scale_factor and add_offset")


def influence_file(path: Path, dtype: np.dtype) -> FieldFile:
    """The file for the two states of `Engine.map_influence`."""
    title = "degrees of freedom for signal, and number of observations, of each local analysis"
    return FieldFile(path, ["_dfs", "_observations"], {"title": title}, dtype, dimensionless=True)


class FieldOutput:
    """Files of results on the members' grids. One that is asked for again, for another band, is added to."""

    def __init__(self, catalog: Callable[[], Catalog]) -> None:
        self.catalog = catalog
        self._writers: dict[Path, FieldWriter] = {}

    def stream(self, ensemble: Ensemble, file: FieldFile, values: Derived) -> Stream:
        """State k of `values` goes to the file's suffix k."""
        schema = ensemble.domain.schema
        size = slab_values(ensemble.world, values.dtype)
        writer = self._writers.get(file.path) or FieldWriter(file, schema, self.catalog, ensemble.in_bands)
        if ensemble.in_bands:
            self._writers[file.path] = writer
        slabs = [slab for field in schema.fields for slab in cut(field, size, None, ensemble.columns_of(field))]
        return Stream(values, member_slabs_of(range(len(file.suffixes)), slabs, size), writer)

    def statistics(
        self,
        ensemble: Ensemble,
        folder: Path,
        adaptive: Floats | None,
        moments: Floats | None = None,
        increment: Floats | None = None,
    ) -> list[Stream]:
        """mean.nc and spread.nc; and increment.nc and inflation.nc, if there is what they need.

        Collective. `moments` are the states of the mean and the spread, if they are known.
        """
        if moments is None:
            moments = ensemble.new_states(2, seldom_used=True)
            for part in ensemble.slices():
                moments[:, part] = ensemble.moments(part)
        files = [("mean", "posterior mean", moments[:1]), ("spread", "posterior standard deviation", moments[1:])]
        if increment is not None:
            files.append(("increment", "posterior mean less prior mean", increment))
        streams = [
            self.stream(
                ensemble, FieldFile(folder / f"{name}.nc", [""], {"title": title}, state.dtype), Stored(ensemble, state)
            )
            for name, title, state in files
        ]
        if adaptive is not None:
            title = "variance factors for the next analysis"
            file = FieldFile(
                folder / "inflation.nc", ["", "_sd"], {"title": title}, np.dtype(float), dimensionless=True
            )
            streams.append(self.stream(ensemble, file, Stored(ensemble, adaptive)))
        return streams
