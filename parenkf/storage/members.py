"""Finding the members among the files."""

import itertools
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from parenkf.config.schema import MOST_MEMBERS, Config
from parenkf.errors import InputError, listing, suggestion
from parenkf.state.catalog import Catalog
from parenkf.state.joining import join_catalogs
from parenkf.storage.netcdf import read_catalog, reading
from parenkf.storage.patterns import expand

MEMBER_NAMES = ("member", "members", "realization", "ensemble", "ens", "number", "ensemble_member", "nens")


class Member(NamedTuple):
    paths: tuple[Path, ...]  # more than one where a member is split by variable
    position: int = 0  # along the member dimension


@dataclass(frozen=True)
class MemberFiles:
    members: tuple[Member, ...]
    dimension: str | None = None
    mesh: Path | None = None

    def __len__(self) -> int:
        return len(self.members)

    @property
    def paths(self) -> list[Path]:
        return list(dict.fromkeys(path for member in self.members for path in member.paths))

    def label(self, member: int) -> str:
        paths, position = self.members[member]
        return f"{paths[0]}" + (f" ({self.dimension} index {position})" if self.dimension else "")

    def runs(self) -> list[range]:
        """The members that share their files."""
        starts = [k for k, member in enumerate(self.members) if member.position == 0]
        return [range(first, last) for first, last in itertools.pairwise([*starts, len(self)])]

    def copies(self) -> dict[Path, Path]:
        """Each file's path below the folder that all have in common."""
        common = os.path.commonpath([path.parent for path in self.paths])
        return {path: path.relative_to(common) for path in self.paths}

    def catalog(self) -> Catalog:
        own = join_catalogs([read_catalog(path, self.dimension) for path in self.members[0].paths])
        return (read_catalog(self.mesh) if self.mesh else {}) | own


def find_member_dimension(path: Path) -> str | None:
    with reading(path) as dataset:
        for variable in dataset.variables.values():
            if getattr(variable, "standard_name", "") == "realization" and variable.ndim == 1:
                return str(variable.dimensions[0])
        return next((dim for dim in dataset.dimensions if dim.lower() in MEMBER_NAMES), None)


def _variables_in(path: Path) -> set[str]:
    with reading(path) as dataset:
        return set(dataset.variables)


def _group_split_members(paths: list[Path], wanted: list[str]) -> list[tuple[Path, ...]]:
    """Match up the files of each member, where no file holds all the variables."""
    held = {path: _variables_in(path) for path in paths}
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
        for a, b, mine, theirs in zip(first, files, _member_numbers(first), _member_numbers(files), strict=True):
            if mine and theirs and mine != theirs:
                raise InputError(f"{a} and {b} would form one member, but their numbers differ; is a file missing?")
    return [tuple(dict.fromkeys(group)) for group in zip(*series, strict=True)]


def _member_numbers(files: Sequence[Path]) -> list[set[int]]:
    """The numbers in each path that are not the same in all."""
    numbers = [[int(n) for n in re.findall("[0-9]+", str(path))] for path in files]
    varying = [len(set(column)) > 1 for column in zip(*numbers, strict=False)]
    return [set(itertools.compress(row, varying)) for row in numbers]


def find_members(config: Config, patterns: Sequence[str] | None = None, setting: str = "ensemble.files") -> MemberFiles:
    told = config.ensemble
    paths: list[Path] = []
    for pattern in told.files if patterns is None else patterns:
        paths += (matches := expand(pattern, config.folder))
        if not matches:
            raise InputError(f"{setting}: no file matches {pattern!r} (from {config.folder})")
    if not paths:
        raise InputError(f"set {setting} to the member files")
    if len(paths) > 8 * MOST_MEMBERS:
        raise InputError(f"{setting} matches {len(paths):,} files; the limit is {MOST_MEMBERS:,} members")
    held = _variables_in(paths[0])
    wanted = told.variables + [name for name in told.auxiliary if not config.grid.file]
    groups = [(path,) for path in paths] if held >= set(wanted) else _group_split_members(paths, wanted)
    dimension = told.member_dimension if patterns is None else None
    if not (dimension := dimension or find_member_dimension(groups[0][0])):
        members = [Member(group) for group in groups]
    else:
        members = [Member(group, k) for group in groups for k in range(_count(group, dimension, told.variables))]
    if len(members) > MOST_MEMBERS:
        raise InputError(f"{setting} holds {len(members):,} members; the limit is {MOST_MEMBERS:,}")
    return MemberFiles(tuple(members), dimension, config.grid.file)


def _count(paths: Iterable[Path], dimension: str, variables: list[str]) -> int:
    counts = set()
    for path in paths:
        with reading(path) as dataset:
            if dimension not in dataset.dimensions:
                known = suggestion(dimension, dataset.dimensions)
                raise InputError(f"ensemble.member_dimension: {path} has no dimension {dimension!r}; {known}")
            for name in set(variables) & set(dataset.variables):
                if dimension not in dataset[name].dimensions:
                    raise InputError(f"{name} in {path} lacks the member dimension {dimension!r}")
            counts.add(len(dataset.dimensions[dimension]))
    if len(counts) > 1 or not 0 < min(counts) <= MOST_MEMBERS:
        raise InputError(
            f"{listing(paths)}: {listing(counts)} members along {dimension!r}; 1 to {MOST_MEMBERS:,} in each are needed"
        )
    return counts.pop()
