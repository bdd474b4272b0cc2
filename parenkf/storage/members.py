"""Finding the members among the files."""

import contextlib
import itertools
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import MOST_MEMBERS, Config
from parenkf.entry_points import MEMBER_FORMATS, warn_of_failures
from parenkf.errors import InputError, listing, suggestion, warn
from parenkf.state.catalog import Catalog, catalog_of
from parenkf.state.coordinates import is_latitude, is_longitude
from parenkf.state.joining import join_catalogs
from parenkf.state.valid_times import record_dimension
from parenkf.storage.carried import assign_to_members, member_numbers, variables_in, without_state
from parenkf.storage.file_views import FileView, at_latest_records, coordinate_along, latest_records
from parenkf.storage.formats.protocol import OpenCopy, OpenFile
from parenkf.storage.formats.registry import (
    catalog_in,
    companions_of,
    format_of,
    grid_files_beside,
    opened,
    stored_files,
)
from parenkf.storage.matching import as_wholes, members_matching
from parenkf.storage.pieces.names import as_the_model_names
from parenkf.storage.scratch import Scratch
from parenkf.storage.tiles import group_tiles, require_same_tiles, stack_tiles

MEMBER_NAMES = ("member", "members", "realization", "ensemble", "ens", "number", "ensemble_member", "nens")
_MOST_FILES_A_MEMBER = 32


class Member(NamedTuple):
    """The files of one member."""

    paths: tuple[Path, ...]  # more than one where a member is split by variable or into tiles
    position: int = 0  # along the member dimension
    carried: tuple[Path, ...] = ()  # files that hold none of its variables, and are only copied with it

    @property
    def files(self) -> tuple[Path, ...]:
        """All of them, the carried ones last."""
        return self.paths + self.carried

    def at(self, files: Iterable[Path]) -> "Member":
        """Return the same member with other `files`."""
        files = tuple(files)
        return self._replace(paths=files[: len(self.paths)], carried=files[len(self.paths) :])


@dataclass(frozen=True)
class MemberFiles:
    """Where each member of an ensemble is stored."""

    members: tuple[Member, ...]
    dimension: str | None = None
    grid_files: tuple[Path, ...] = ()
    record: str | None = None  # the dimension of which only the latest record is the state
    records: int = 1  # or the latest few
    orders: Mapping[Path, Sequence[int]] = field(default_factory=dict)  # for files that have the members in another
    is_repeated: bool = False  # all start from one state

    def __len__(self) -> int:
        return len(self.members)

    def of_members(self, members: Iterable[Member]) -> "MemberFiles":
        """Other files of the same kind, each member in its own."""
        return replace(self, members=tuple(members), dimension=None, orders={}, is_repeated=False)

    def repeated(self, members: int) -> "MemberFiles":
        """Return so many members that all start from this one state, unless there are so many already."""
        if len(self) == members:
            return self
        if len(self) > 1 or self.dimension:
            raise InputError(
                f"ensemble.members is {members}, so ensemble.files must name as many, or one state without a "
                f"member dimension; it has {len(self)}"
            )
        return replace(self, members=self.members * members, is_repeated=True)

    def shown_in(self, path: Path, file: OpenFile | None = None) -> dict[str, Sequence[int]]:
        """For a `FileView` of one of the files; nothing if it can be taken as it is."""
        shown = {self.dimension or "": self.orders[path]} if path in self.orders else {}
        if self.record:
            with contextlib.nullcontext(file) if file else opened(path) as file:
                count = file.dimensions.get(self.record, 1)
                if count > self.records:
                    shown[self.record] = latest_records(coordinate_along(file, self.record), count, self.records)
        return shown

    def open(self, path: Path) -> OpenFile:
        """Open one of the files to read."""
        file = format_of(path).open(path)
        shown = self.shown_in(path, file)
        return FileView(file, shown) if shown else file

    def edit(self, path: Path, copy: Path, scratch: Scratch) -> OpenCopy:
        """The copy of one of the files, to write."""
        shown = self.shown_in(path)
        file = format_of(path).edit(path, copy, scratch)
        return FileView(file, shown) if shown else file

    @property
    def paths(self) -> list[Path]:
        """Each file once."""
        return list(dict.fromkeys(path for member in self.members for path in member.paths))

    @property
    def carried(self) -> list[Path]:
        """Each carried file once."""
        return list(dict.fromkeys(path for member in self.members for path in member.carried))

    def stored_in(self) -> list[Path]:
        """All the files that hold their values. If the first member holds its own, the others are taken to."""
        carried = [file for path in self.carried for file in stored_files(path)]
        if all(format_of(path).files_of(path) == [path] for path in self.members[0].paths):
            return [file for path in self.paths for file in ([path] if path.exists() else stored_files(path))] + carried
        holders = {file: path for path in self.paths for file in format_of(path).files_of(path)}
        for file, path in holders.items():
            if not file.exists():  # HDF5 would give fill values in silence
                raise InputError(f"there is no file {file}, in which {path} has its values")
        return [*holders, *carried]

    def label(self, member: int) -> str:
        """A member's first file, for a message."""
        paths, position, _ = self.members[member]
        return f"{paths[0]}" + (f" ({self.dimension} index {position})" if self.dimension else "")

    def runs(self) -> list[range]:
        """The members that share their files."""
        starts = [k for k, member in enumerate(self.members) if member.position == 0]
        return [range(first, last) for first, last in itertools.pairwise([*starts, len(self)])]

    def copies(self) -> dict[Path, Path]:
        """Each file's path below the folder that all have in common."""
        paths = self.paths + self.carried
        common = os.path.commonpath([path.parent for path in paths])
        return {path: as_the_model_names(path).relative_to(common) for path in paths}

    def groups_of(self, paths: tuple[Path, ...]) -> list[tuple[Path, ...]]:
        """Where to look for a variable of the member with these files: each file, or each set of tiles."""
        return group_tiles(paths) + group_tiles(self.grid_files)

    def catalog(self) -> Catalog:
        """The variables of the first member and of the grid's files."""
        of_member = joined_catalog(self.members[0].paths, self.dimension, record=self.record, records=self.records)
        return with_grid(of_member, self.grid_files)


def joined_catalog(
    paths: Iterable[Path],
    dimension: str | None = None,
    is_grid: bool = False,
    record: str | None = None,
    records: int = 1,
) -> Catalog:
    """Return the catalog of one member's files. `record` and `records` are as in `MemberFiles`."""

    def of_file(path: Path) -> Catalog:
        return at_latest_records(catalog_in(path, dimension, is_grid), record, records)

    groups = group_tiles(paths)
    return join_catalogs([stack_tiles(list(map(of_file, group))) for group in groups])


def with_grid(of_member: Catalog, grid_files: Sequence[Path]) -> Catalog:
    """A name that both have is the member's. True coordinates that this would hide get another."""
    grid = joined_catalog(grid_files, is_grid=True) if grid_files else {}
    hidden = [
        replace(variable, name=f"{name}_grid")
        for name, variable in grid.items()
        if name in of_member and len(of_member[name].long_dims) < len(variable.long_dims)
        if is_longitude(variable) or is_latitude(variable)
    ]
    return grid | catalog_of(*hidden) | of_member


def find_member_dimension(path: Path) -> str | None:
    """Return the dimension along which a file holds several members, if it has one."""
    with opened(path) as file:
        for layout in map(file.layout, file.names):
            if str(layout.attrs.get("standard_name")) == "realization" and len(layout.dims) == 1:
                return layout.dims[0]
        return next((dim for dim in file.dimensions if dim.lower() in MEMBER_NAMES), None)


def _dimensions_in(path: Path) -> set[str]:
    with opened(path) as file:
        return set(file.dimensions)


def _group_split_members(tiled: list[tuple[Path, ...]], wanted: list[str]) -> list[tuple[Path, ...]]:
    """Match up the files of each member, where no file holds all the variables. A set of tiles counts as one."""
    tiles_of = {group[0]: group for group in tiled}
    paths = [group[0] for group in tiled]
    held = {path: variables_in(path) for path in paths}
    series: dict[tuple[Path, ...], str] = {}
    for name in wanted:
        holders = tuple(path for path in paths if name in held[path])
        if not holders:
            known = sorted(set().union(*held.values()))
            raise InputError(f"ensemble.variables: no file has a variable {name!r}; {suggestion(name, known)}")
        series.setdefault(holders, name)
    (first, name), *others = series.items()
    for files, other in others:
        if len(files) != len(first):
            odd = listing(set(first) ^ set(files), 3) if set(first) & set(files) else f"{first[0]} and {files[0]} on"
            raise InputError(f"{len(first)} files hold {name}, but {len(files)} hold {other}; see {odd}")
        for a, b, mine, theirs in zip(first, files, member_numbers(first), member_numbers(files), strict=True):
            if mine and theirs and mine != theirs:
                raise InputError(f"{a} and {b} would form one member, but their numbers differ; is a file missing?")
    for files in series:
        require_same_tiles([tiles_of[path] for path in files])
    members = (dict.fromkeys(group) for group in zip(*series, strict=True))
    return [tuple(tile for path in member for tile in tiles_of[path]) for member in members]


def _matching(patterns: Iterable[str], folder: Path, setting: str) -> list[Path]:
    paths: list[Path] = []
    sets: set[Path] = set()
    for pattern in patterns:
        matches = members_matching(pattern, folder)
        if not matches:
            raise InputError(f"{setting}: no file matches {pattern!r} (from {folder})")
        # A whole file may be listed twice. The pieces of one are listed one by one.
        paths += [path for path in matches if path not in sets]
        sets.update(path for path in matches if not path.exists())
    companions = {other for path in paths if path not in sets for other in companions_of(path)}
    return [path for path in paths if path not in companions]


def _refuse_joined_beside_pieces(paths: Sequence[Path], setting: str) -> None:
    named = set(paths)
    for path in paths:
        if path != as_the_model_names(path) in named:
            raise InputError(f"{setting} matches both {as_the_model_names(path)} and its pieces; name one of the two")


def grid_paths(config: Config, member: Sequence[Path] = ()) -> tuple[Path, ...]:
    """Return the files of `grid.file`, and the grid's files that their format keeps beside them.

    Without that setting, those beside the files of a `member` count.
    """
    named = config.grid.file or []
    paths = _matching([named] if isinstance(named, str) else named, config.folder, "grid.file")
    beside = as_wholes(dict.fromkeys(other for path in paths or member for other in grid_files_beside(path)))
    return (*paths, *(path for path in beside if path not in paths))


def find_members(config: Config, patterns: Sequence[str] | None = None, setting: str = "ensemble.files") -> MemberFiles:
    """Find the members of `ensemble.files`, or of the `patterns` of another `setting`."""
    settings = config.ensemble
    warn_of_failures(MEMBER_FORMATS)
    paths = _matching(settings.files if patterns is None else patterns, config.folder, setting)
    if not paths:
        raise InputError(f"set {setting} to the member files")
    if len(paths) > _MOST_FILES_A_MEMBER * MOST_MEMBERS:
        raise InputError(f"{setting} matches {len(paths):,} files; the limit is {MOST_MEMBERS:,} members")
    _refuse_joined_beside_pieces(paths, setting)
    wanted = settings.variables + [name for name in settings.auxiliary if not config.grid.file]
    first = paths[0]
    stateless = without_state(paths, wanted)
    paths = [path for path in paths if path not in stateless]
    groups = group_tiles(paths)
    is_split = not variables_in(paths[0]) >= set(wanted)
    if is_split:
        groups = _group_split_members(groups, wanted)
    else:
        require_same_tiles(groups)
    carried, strays = assign_to_members(stateless, groups)
    if strays and first not in stateless and not is_split:
        raise InputError(f"{strays[0]} has no variable {wanted[0]}, and lies with no one member; {setting} matches it")
    if strays:
        warn(f"{setting} matches {listing(strays, 3)}, which no member's variable lies in; that is left out")
    dimension = settings.member_dimension
    if patterns is not None and (setting != "ensemble.static" or dimension not in _dimensions_in(paths[0])):
        dimension = None
    dimension = dimension or find_member_dimension(groups[0][0])
    if not dimension:
        members = [Member(group, 0, others) for group, others in zip(groups, carried, strict=True)]
    else:
        members = [
            Member(group, k, others)
            for group, others in zip(groups, carried, strict=True)
            for k in range(_count(group, dimension, settings.variables))
        ]
    if len(members) > MOST_MEMBERS:
        raise InputError(f"{setting} holds {len(members):,} members; the limit is {MOST_MEMBERS:,}")
    orders = {path: order for group in groups if dimension for path, order in _orders_in(group, dimension)}
    return MemberFiles(tuple(members), dimension, grid_paths(config, groups[0]), orders=orders)


def with_record(files: MemberFiles, config: Config) -> tuple[MemberFiles, Catalog]:
    """The files with their dimension of records, if only the latest is the state; and their catalog."""
    catalog = files.catalog()
    files = replace(files, record=record_dimension(catalog, config), records=config.model.time_levels)
    return files, files.catalog() if files.record else catalog


def _orders_in(paths: Sequence[Path], dimension: str) -> Iterator[tuple[Path, list[int]]]:
    """Return the order of each file whose members, by their labels, are in another order than the first file's."""
    labels = {}
    for path in paths if len(paths) > 1 else ():
        with opened(path) as file:
            labels[path] = coordinate_along(file, dimension)
    labelled = [(path, of_file) for path, of_file in labels.items() if of_file is not None]
    for path, of_file in labelled[1:]:
        first_path, first = labelled[0]
        ranks = np.argsort(np.argsort(first, kind="stable"))
        order = np.argsort(of_file, kind="stable")[ranks]
        is_in_order = (order == np.arange(len(order))).all()
        if np.array_equal(of_file[order], first) and not is_in_order:
            yield path, order.tolist()
        elif not is_in_order or np.ptp(of_file - first):  # one file may count from 0, and another from 1
            warn(f"{path} and {first_path} have different labels along {dimension}; members are matched in their order")


def _count(paths: Iterable[Path], dimension: str, variables: list[str]) -> int:
    counts = set()
    for path in paths:
        with opened(path) as file:
            if dimension not in file.dimensions:
                known = suggestion(dimension, file.dimensions)
                raise InputError(f"ensemble.member_dimension: {path} has no dimension {dimension!r}; {known}")
            for name in set(variables) & set(file.names):
                if dimension not in file.layout(name).dims:
                    raise InputError(f"{name} in {path} lacks the member dimension {dimension!r}")
            counts.add(file.dimensions[dimension])
    if len(counts) > 1 or not 0 < min(counts) <= MOST_MEMBERS:
        raise InputError(
            f"{listing(paths)}: {listing(counts)} members along {dimension!r}; 1 to {MOST_MEMBERS:,} in each are needed"
        )
    return counts.pop()
