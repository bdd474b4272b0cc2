"""Files that go with a member and hold none of its variables, such as the text file in which MOM6 keeps its date."""

import itertools
import os
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

from parenkf.errors import InputError
from parenkf.storage.formats.registry import opened
from parenkf.storage.matching import kind_of

_SUFFIXES_OF_STATES = {".nc", ".nc4", ".cdf", ".h5", ".grib", ".grib2", ".grb", ".grb2"}


def variables_in(path: Path) -> set[str]:
    """Return the names of a file's numeric variables."""
    with opened(path) as file:
        return set(file.names)


def member_numbers(files: Sequence[Path]) -> list[set[int]]:
    """Return the numbers in each path that are not the same in all."""
    numbers = [[int(n) for n in re.findall("[0-9]+", str(path))] for path in files]
    varying = [len(set(column)) > 1 for column in zip(*numbers, strict=False)]
    return [set(itertools.compress(row, varying)) for row in numbers]


def _by_kind(paths: Iterable[Path]) -> list[list[Path]]:
    kinds: dict[str, list[Path]] = {}
    for path in paths:
        kinds.setdefault(kind_of(path), []).append(path)
    return list(kinds.values())


def without_state(paths: Sequence[Path], wanted: Collection[str] | None) -> dict[Path, InputError | None]:
    """Return the files of each kind of which none has a `wanted` variable; each with the reason if it cannot be read.

    If `wanted` is None, any variable will do.
    A damaged member is not among them, since it has the kind of a sound one. Or it has the suffix, and is refused.
    """
    kinds = _by_kind(paths)
    found: dict[Path, InputError | None] = {}
    for files in kinds if len(kinds) > 1 else ():
        of_kind: dict[Path, InputError | None] = {}
        for path in files:
            try:
                if any(wanted is None or name in wanted for name in variables_in(path)):
                    break
                of_kind[path] = None
            except InputError as error:
                of_kind[path] = error
        else:
            found |= of_kind
    suffixes = _SUFFIXES_OF_STATES | {path.suffix for path in paths if path not in found}
    for path, reason in found.items():
        if reason and path.suffix in suffixes:
            raise reason
    return found if len(found) < len(set(paths)) else {}


def assign_to_members(
    stateless: dict[Path, InputError | None], members: Sequence[tuple[Path, ...]]
) -> tuple[list[tuple[Path, ...]], list[Path]]:
    """Return the files that go with each member, and those that go with none.

    A file goes with the member in whose own folder it lies. Otherwise each member needs one of its kind.
    """
    carried: list[list[Path]] = [[] for _ in members]
    folders = {Path(os.path.commonpath([path.parent for path in paths])): k for k, paths in enumerate(members)}
    owners = folders if len(folders) == len(members) else {}
    firsts = [paths[0] for paths in members]
    strays = []
    for files in _by_kind(stateless):
        by_folder = [next((owners[parent] for parent in path.parents if parent in owners), None) for path in files]
        numbers = zip(member_numbers(files), member_numbers(firsts), strict=False)
        is_one_each = len(files) == len(members) and all(mine == theirs for mine, theirs in numbers)
        for k, (path, owner) in enumerate(zip(files, by_folder, strict=True)):
            if owner is not None or is_one_each:
                carried[k if owner is None else owner].append(path)
            elif error := stateless[path]:
                raise error
            else:
                strays.append(path)
    return list(map(tuple, carried)), strays
