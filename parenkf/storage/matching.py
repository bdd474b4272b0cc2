"""The members' files that a pattern matches. The pieces of a file, or a file with its companions, count as one."""

import fnmatch
import os
import re
from collections.abc import Iterable
from pathlib import Path

from parenkf.storage.formats.registry import PIECES, companions_of, is_member
from parenkf.storage.patterns import expand, natural
from parenkf.storage.pieces.names import PieceName, path_of_set, pieces_in


def kind_of(path: Path) -> str:
    """Return a file's name without its numbers. The same file of each member is usually of one kind."""
    return re.sub("[0-9]+", "#", path.name)


class _Sets:
    """Tells the pieces of a file from whole files with numbers in their names, and opens few files to do so."""

    def __init__(self) -> None:
        self._known: dict[tuple[Path, str], bool] = {}
        self._whole_kinds: set[str] = set()

    def has(self, folder: Path, whole: str) -> bool:
        if (folder, whole) not in self._known:
            paths = [folder / "".join(name) for name in pieces_in(folder).get(whole, [])[:2]]
            is_like_the_whole = len(paths) == 1 and kind_of(paths[0]) in self._whole_kinds
            self._known[folder, whole] = not is_like_the_whole and PIECES.are_pieces(paths)
            self._whole_kinds.update(map(kind_of, paths[:1] if not self._known[folder, whole] else ()))
        return self._known[folder, whole]

    def whole_of(self, path: Path) -> Path:
        name = PieceName.of(path.name)
        return path_of_set(path.parent, name.whole) if name and self.has(path.parent, name.whole) else path


def as_wholes(paths: Iterable[Path]) -> list[Path]:
    """Return the same files without their companions, and with one path for all the pieces of a file."""
    paths = list(paths)
    companions = {other for path in paths for other in companions_of(path)}
    sets = _Sets()
    return list(dict.fromkeys(sets.whole_of(path) for path in paths if path not in companions))


def _sets_named(pattern: str, folder: Path) -> list[Path]:
    """Return the files in pieces that the pattern would match if they were whole."""
    parent, name = os.path.split(os.path.expanduser(pattern))
    sets = _Sets()
    return [
        inner / whole
        for inner in expand(parent or ".", folder, os.path.isdir)
        for whole in pieces_in(inner)
        if whole == name or (fnmatch.fnmatchcase(whole, name) and not whole.startswith("."))
        if not os.path.lexists(inner / whole) and sets.has(inner, whole)
    ]


def members_matching(pattern: str, folder: Path) -> list[Path]:
    """Return what a pattern matches, in natural order. It may match any piece of a file, or the name of the whole."""
    return sorted({*as_wholes(expand(pattern, folder, is_member)), *_sets_named(pattern, folder)}, key=natural)
