"""Finding the members among the files, and reading them."""

import itertools
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.schema import MOST_MEMBERS, Config
from parenkf.errors import InputError, listing, suggestion
from parenkf.numerics.arrays import Array
from parenkf.state import units
from parenkf.state.catalog import Catalog
from parenkf.state.fields import Field, Schema
from parenkf.state.joining import join_catalogs
from parenkf.storage.netcdf import is_numeric, member_index, read_catalog, read_values, reading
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


class MemberReader:
    """Reads members into flat vectors, and holds each to the first one's grid and units."""

    def __init__(self, files: MemberFiles, schema: Schema, catalog: Catalog) -> None:
        self.files, self.schema, self._catalog = files, schema, catalog

    def read(self, members: range, out: Array) -> None:
        """Fill `out` (members, full size), but for what exists only in memory."""
        wanted = [item for item in self.schema.by_name.values() if item.stored]
        for paths, run in itertools.groupby(members, lambda member: self.files.members[member].paths):
            rows, waiting = list(run), wanted
            for path in (*paths, *filter(None, [self.files.mesh])):
                if waiting:
                    with reading(path) as dataset:
                        here = [item for item in waiting if item.name in dataset.variables]
                        for member in rows:
                            self._read_one(dataset, path, member, here, out[member - members.start])
                    waiting = [item for item in waiting if item not in here]
            if waiting:
                raise InputError(f"{listing(paths)} has no variable {waiting[0].name}")
        self.schema.mask_missing(out[: len(members)])

    def _stored_as(self, name: str) -> tuple[str, tuple[str, ...]]:
        return self._catalog[name].stored_as or (name, self._catalog[name].dims)

    def _read_one(self, dataset: Any, path: Path, member: int, fields: list[Field], vector: Array) -> None:
        dimension, position = self.files.dimension, self.files.members[member].position
        where = f"{path}" + (f" ({dimension} index {position})" if dimension else "")
        for item in fields:
            variable = dataset[item.name]
            layout = [pair for pair in zip(variable.dimensions, variable.shape, strict=True) if pair[0] != dimension]
            if layout != (
                expected := list(zip(self._stored_as(item.name)[1], item.shape, strict=True))
            ) or not is_numeric(variable):
                raise InputError(f"{where} is on another grid: {item.name} has {dict(layout)}, not {dict(expected)}")
            theirs = str(getattr(variable, "units", item.units)).strip()
            if (
                item.units
                and theirs != item.units
                and not (units.convertible(theirs, item.units) and units.convert(1, theirs, item.units) == 1)
            ):
                raise InputError(f"{where} has {item.name} in {theirs!r}, but the first member in {item.units!r}")
            item.view(vector)[...] = read_values(variable, member_index(variable, dimension, position))
        dims = {dim for item in fields for dim in item.dims}
        for name in self.schema.coordinates:
            known = name in self._catalog and dims >= set(self._catalog[name].long_dims)
            variable = dataset.variables.get(self._stored_as(name)[0]) if known else None
            if variable is not None and (position == 0 or dimension in variable.dimensions):
                mine, first = (
                    read_values(variable, member_index(variable, dimension, position)),
                    self._catalog[name].values,
                )
                if mine.shape != first.shape or not (
                    np.array_equal(mine, first) or np.allclose(mine, first, rtol=3e-7, atol=1e-6, equal_nan=True)
                ):
                    raise InputError(f"{where} is on another grid: its {name} differs from the first member's")
