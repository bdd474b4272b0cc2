"""The folder in which one member's forecast runs: links to a template's files, its namelists, and the member."""

import fnmatch
import os
import shutil
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from parenkf.config import tables
from parenkf.errors import InputError, listing
from parenkf.storage.formats.registry import PIECES
from parenkf.storage.matching import members_matching
from parenkf.storage.pieces.names import PieceName

MOST_FILES = 100_000
LARGEST_NAMELIST = 16 << 20  # bytes
_SHOWN_FILES = 3
_SHOWN_BYTES = 2000


def read_namelist(template: Path, name: str) -> str:
    """Read a namelist so that its bytes can be written back unchanged, whatever its encoding and line ends."""
    try:
        with open(template / name, "rb") as file:
            raw = file.read(LARGEST_NAMELIST + 1)
    except (OSError, ValueError):
        raise InputError(f"model.namelists: cannot read {template / name}") from None
    if len(raw) > LARGEST_NAMELIST or b"\0" in raw:
        raise InputError(
            f"model.namelists: {template / name} is not plain text of at most {LARGEST_NAMELIST >> 20} MiB"
        )
    return raw.decode(errors="surrogateescape")


def inside(folder: Path, name: str, setting: str) -> Path:
    """The path of a name that must not lead out of the folder."""
    if os.path.isabs(name) or ".." in Path(name).parts or "\0" in name or not Path(name).parts:
        raise InputError(f"{setting}: {name!r} must be a path within the member's folder")
    return folder / name


class Template:
    """`files` are paths from its folder. A link to a folder counts as one file."""

    def __init__(self, model: tables.ModelSettings, output: Path) -> None:
        self.folder = model.template
        self._copied = model.copy
        self.files: list[str] = []
        self.folders: list[str] = []
        self.namelists: dict[str, str] = {}
        if not self.folder:
            return
        if not self.folder.is_dir():
            raise InputError(f"model.template: there is no folder {self.folder}")
        if output.resolve().is_relative_to(self.folder.resolve()):
            raise InputError(f"model.template holds the output folder {output}; give the template a folder of its own")
        for parent, folders, files in os.walk(self.folder):
            for name in (*folders, *files):
                path = Path(parent, name)
                is_folder = name in folders and not path.is_symlink()
                (self.folders if is_folder else self.files).append(str(path.relative_to(self.folder)))
            if len(self.files) + len(self.folders) > MOST_FILES:
                raise InputError(f"model.template: {self.folder} holds more than {MOST_FILES:,} files")
        for name in model.namelists:
            inside(self.folder, name, "model.namelists")
            self.namelists[os.path.normpath(name)] = read_namelist(self.folder, name)

    def linked(self) -> list[Path]:
        """The files that a program could change through their links."""
        paths = [self.folder / name for name in self.files if self.folder and not self._is_own(name)]
        return [path for path in paths if path.is_file()]

    def _is_own(self, name: str) -> bool:
        return name in self.namelists or any(fnmatch.fnmatch(name, pattern) for pattern in self._copied)

    def _matches(self, name: str, patterns: Collection[str]) -> bool:
        """Return whether one of the files matches a pattern, or is a piece of a file that does."""
        assert self.folder
        if any(fnmatch.fnmatch(name, pattern) for pattern in patterns):
            return True
        piece = PieceName.of(name)
        is_named_so = piece is not None and any(fnmatch.fnmatch(piece.whole, pattern) for pattern in patterns)
        return is_named_so and PIECES.are_pieces([self.folder / name])

    def lay_out(
        self, folder: Path, fill: Callable[[str], str], reserved: Collection[str], companions: Collection[str]
    ) -> None:
        """Fill a run's folder. The member's own files are left out, so that none is written through its link.

        They are those that match the patterns `reserved`, the pieces of such files, and their `companions`.
        """
        for name in self.folders:
            (folder / name).mkdir()
        for name in self.files:
            assert self.folder
            if any(pattern.startswith(f"{name}/") for pattern in reserved):
                raise InputError(f"model.template: {name} is a link, so the member's files cannot go into it")
            if name in companions or self._matches(name, reserved):
                continue
            if name in self.namelists:
                (folder / name).write_bytes(fill(self.namelists[name]).encode(errors="surrogateescape"))
                shutil.copymode(self.folder / name, folder / name)
            elif self._is_own(name):
                shutil.copy(self.folder / name, folder / name)
            else:
                (folder / name).symlink_to((self.folder / name).absolute())


def find_output(folder: Path, pattern: str) -> Path | str:
    """Return the one file that matches, whole or in pieces; or what is wrong."""
    matches = members_matching(pattern, folder)
    if len(matches) > 1:
        return f"wrote {listing((os.path.relpath(path, folder) for path in matches), 4)}, which all match model.output"
    return matches[0] if matches else f"wrote no output file {pattern}"


def last_words(folder: Path, passed_over: Sequence[str]) -> bytes:
    """The ends of the newest text files that a program has written, since models keep logs of their own."""
    files = [path for path in folder.iterdir() if path.is_file() and not path.is_symlink()]
    ends = []
    for path in sorted(files, key=lambda path: path.stat().st_mtime_ns):
        with open(path, "rb") as file:
            file.seek(max(path.stat().st_size - _SHOWN_BYTES, 0))
            end = file.read()
        if end.strip() and b"\0" not in end and path.name not in passed_over and path.suffix != ".nc":
            ends.append(b"\n==> the end of %s\n%s" % (os.fsencode(path.name), end))
    return b"".join(ends[-_SHOWN_FILES:])
