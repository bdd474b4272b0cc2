"""How the pieces of a file are named. A name only suggests a piece; what the file says of itself decides.

| Model | The whole | A piece |
|---|---|---|
| FMS | MOM.res.nc | MOM.res.nc.0003 |
| NEMO | restart.nc | restart_0003.nc |
| ROMS | rst.nc | rst.3.nc |
| MITgcm | pickup.ckptA.data, or pickup.ckptA.nc | pickup.ckptA.002.001.data, or pickup.ckptA.t002.nc |
"""

import functools
import os
import re
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from parenkf.storage.patterns import natural

_PATTERNS = (
    re.compile(r"(?P<before>.+\.nc4?)(?P<mark>\.\d+)(?P<after>)"),
    re.compile(r"(?P<before>.+)(?P<mark>(\.t|[._])\d+)(?P<after>\.(nc4?|cdf))"),
    re.compile(r"(?P<before>.+)(?P<mark>\.\d{3,}\.\d{3,})(?P<after>\.data)"),
)
_APART = " (in pieces)"  # ends the name of a set whose usual name is that of another file
_SETTLED_NS = 2_000_000_000  # a folder's time may not show a change that comes sooner after the last


class PieceName(NamedTuple):
    """A piece's name: that of the whole, with a mark that holds the piece's number."""

    before: str
    mark: str
    after: str

    @staticmethod
    def of(name: str) -> "PieceName | None":
        """Take a name apart, if it could be that of a piece."""
        found = next(filter(None, (pattern.fullmatch(name) for pattern in _PATTERNS)), None)
        return PieceName(found["before"], found["mark"], found["after"]) if found else None

    @property
    def whole(self) -> str:
        """The name of the whole file."""
        return self.before + self.after

    def within(self, whole: Path) -> Path:
        """Return the path of the same piece of another whole."""
        whole = as_the_model_names(whole)
        return whole.with_name(whole.stem + self.mark + whole.suffix if self.after else whole.name + self.mark)

    def numbered(self, *numbers: int) -> str:
        """Return the name of the piece whose mark has these numbers."""
        given = iter(numbers)
        return self.before + re.sub(r"\d+", lambda old: f"{next(given):0{len(old[0])}}", self.mark) + self.after


def _list_folder(folder: Path) -> Mapping[str, list[PieceName]]:
    by_whole: dict[str, list[PieceName]] = {}
    for name in filter(None, map(PieceName.of, os.listdir(folder))):
        by_whole.setdefault(name.whole, []).append(name)
    return {whole: sorted(names, key=lambda name: natural(Path(name.mark))) for whole, names in by_whole.items()}


@functools.lru_cache(maxsize=8)
def _list_settled_folder(folder: Path, *version: int) -> Mapping[str, list[PieceName]]:
    return _list_folder(folder)


def pieces_in(folder: Path) -> Mapping[str, list[PieceName]]:
    """Return the names in a folder that could be those of pieces, by the name of their whole."""
    try:
        status = folder.stat()
        if time.time_ns() - status.st_ctime_ns > _SETTLED_NS:  # one folder may hold the pieces of all members
            return _list_settled_folder(folder, status.st_ino, status.st_ctime_ns)
        return _list_folder(folder)
    except (OSError, ValueError):
        return {}


def pieces_of(whole: Path) -> list[PieceName]:
    """Return the pieces that a path stands for. A path that exists stands for itself, and has none."""
    return [] if os.path.lexists(whole) else pieces_in(whole.parent).get(as_the_model_names(whole).name, [])


def path_of_set(folder: Path, whole: str) -> Path:
    """Return the path that stands for the pieces of a file, even if the joined file lies beside them."""
    return folder / (whole + _APART * os.path.lexists(folder / whole))


def as_the_model_names(path: Path) -> Path:
    """Return the path of the whole file, for any result of `path_of_set`."""
    return path.with_name(path.name.removesuffix(_APART)) if path.name.endswith(_APART) else path


def without_marks(names: Sequence[str], files: Sequence[Path]) -> list[str]:
    """Return the names that a user gives to some `files`. Any that has a piece's mark, or `*` for it, loses that."""
    marks = {name.mark for file in files for name in pieces_of(file)}
    marks |= {re.sub(number, "*", mark) for mark in marks for number in ("[0-9]+", "[0-9].*")}
    wholes: list[str] = []
    for name in names:
        stem, suffix = os.path.splitext(name)
        unmarked = [stem] if suffix in marks else [stem[:k] + suffix for k in range(1, len(stem)) if stem[k:] in marks]
        if not unmarked or unmarked[0] not in wholes:
            wholes.append(unmarked[0] if unmarked else name)
    return wholes
