"""The record of the files that runs have written in a folder. Only those are ever replaced or removed.

A path is recorded before it is written, so a run that is killed leaves nothing unaccounted for. Each process appends
to a file of its own, since the tasks of a job array share the folder, and appends are not safe across NFS.
"""

import contextlib
import functools
import itertools
import json
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from parenkf.config.tables import FORMAT_VERSION
from parenkf.errors import InputError
from parenkf.storage.disk import files_in, flush_all, flush_to_disk, naming
from parenkf.storage.unrecorded import plainly_ours

PRIVATE = ".parenkf"  # all below it is ours


class Ledger:
    """A name is a path from the folder, with a final / for a folder that we made."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.private = folder / PRIVATE
        self._own = self.private / f"written-{secrets.token_hex(8)}.jsonl"
        self.reload()

    def reload(self) -> None:
        """Read what all processes have recorded."""
        self._files = sorted(self.private.glob("written-*.jsonl"))
        self._names: set[str] = set()
        for file in self._files:
            with contextlib.suppress(FileNotFoundError):
                for line in file.read_bytes().splitlines():
                    with contextlib.suppress(ValueError, LookupError, TypeError):  # a kill may have cut the last line
                        self._names.update(map(str, json.loads(line)["written"]))
        self._adopted = set() if self._files else {self.name_of(path) for path in plainly_ours(self.folder)}
        self._adopted |= {f"{parent}/" for name in self._adopted for parent in Path(name).parents[:-1]}
        self._names |= self._adopted

    def name_of(self, path: Path) -> str:
        """Links to folders are followed, so that one made later cannot bring other files under our names."""
        return self.names_of([path])[0]

    def names_of(self, paths: Iterable[Path]) -> list[str]:
        """Return the names of many paths, such as the chunks of a store. Each of their folders is looked at once."""

        @functools.cache
        def real(folder: str) -> str:
            parent, name = os.path.split(folder)
            if name in ("", ".", "..") or os.path.islink(folder):
                return os.path.realpath(folder)
            return os.path.join(real(parent), name)

        within = os.path.join(real(str(self.folder)), "")
        return [os.path.join(real(os.path.dirname(path)), path.name).removeprefix(within) for path in paths]

    def holds(self, path: Path) -> bool:
        """Return whether a path is recorded as ours."""
        return self.name_of(path) in self._names

    def files(self, chosen: Callable[[str], bool] = bool) -> list[str]:
        """Return the recorded files that exist within the folder."""
        inside = (
            name for name in self._names if chosen(name) and not name.endswith("/") and not Path(name).is_absolute()
        )
        paths = {name: self.folder / name for name in inside}
        plain = {name: path for name, path in paths.items() if path.is_file() and not path.is_symlink()}
        return sorted(name for name, now in zip(plain, self.names_of(plain.values()), strict=True) if now == name)

    def check_free(self, paths: Iterable[Path]) -> None:
        """Refuse to go on if another's file is in the way of one of these."""

        @functools.cache
        def blocking_above(path: Path) -> tuple[Path, ...]:
            itself = (path,) if os.path.lexists(path) and not path.is_dir() else ()
            return itself if path == path.parent else itself + blocking_above(path.parent)

        for path in paths:
            blocking = list(blocking_above(path.parent))
            if os.path.lexists(path):
                # A member may be a folder. One of ours is free if all that is in it is ours.
                is_our_folder = path.is_dir() and not path.is_symlink() and f"{self.name_of(path)}/" in self._names
                files = files_in(path) if is_our_folder else [path]
                blocking += [file for file in files if not self.holds(file) or file.is_symlink() or not file.is_file()]
            if blocking:
                raise InputError(
                    f"{blocking[0]} is in the way of a result, and parenkf did not write it; "
                    "move it, or choose another output.directory"
                )

    def _append(self, names: set[str]) -> None:
        self.private.mkdir(parents=True, exist_ok=True)
        with naming(self._own), open(self._own, "a") as file:
            file.write(json.dumps({"format_version": FORMAT_VERSION, "written": sorted(names)}) + "\n")
        flush_to_disk(self._own)

    def claim(self, paths: Iterable[Path]) -> None:
        """Record files that are about to be written. None may be another's."""
        paths = [path for path in paths if self.private not in path.parents]
        self.check_free(paths)
        parents = {above for parent in {path.parent for path in paths} for above in (parent, *parent.parents)}
        absent = [parent for parent in parents if self.folder in parent.parents and not parent.exists()]
        names = {*self.names_of(paths), *(f"{name}/" for name in self.names_of(absent))}
        new = (names - self._names) | self._adopted
        if new:
            self._append(new)
            self._names |= new
            self._adopted = set()

    def claim_log(self, member: int) -> Path:
        """A member's log, under another name if a file that is not ours has the usual one."""
        for tag in itertools.chain([""], (f"-{k}" for k in itertools.count(2))):
            path = self.folder / "logs" / f"member{member + 1:04d}{tag}.log"
            if not os.path.lexists(path) or (self.holds(path) and not path.is_symlink()):
                break
        self.claim([path])
        path.parent.mkdir(parents=True, exist_ok=True)
        return path

    def temporary(self, name: str) -> Path:
        """Where to write a file that is then moved into its place."""
        folder = self.private / "temporary"
        folder.mkdir(parents=True, exist_ok=True)
        return folder / f"{secrets.token_hex(4)}-{name}"

    def publish(self, path: Path, write: Callable[[Path], object]) -> Path:
        """Have one file written, so that it appears whole or not at all."""
        self.check_free([path])
        partial = self.temporary(path.name)
        with naming(path):
            write(partial)
        self.move_in(partial, path)
        return path

    def move_in(self, partial: Path, path: Path) -> None:
        """Record a path, and move a finished file or folder to it."""
        self.move_all_in([(partial, path)])

    def move_all_in(self, moves: Sequence[tuple[Path, Path]]) -> None:
        """Do as `move_in` does for many files, with one entry in the record."""
        for partial, path in moves:
            if partial.is_dir() and path.is_dir():  # no rename replaces a folder that holds files
                self.check_free([path])
                shutil.rmtree(path)
        flush_all(*(partial for partial, _ in moves))
        self.claim(path / file.relative_to(partial) for partial, path in moves for file in files_in(partial))
        for partial, path in moves:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.replace(path)

    def remove(self, chosen: Callable[[str], bool]) -> None:
        """Remove some of our files, and those of our folders that are then empty. Hold the folder's lock."""
        self.reload()
        for name in self.files(chosen):
            (self.folder / name).unlink()
        for name in sorted(filter(chosen, self._names), reverse=True):
            if name.endswith("/") and f"{self.name_of(self.folder / name)}/" == name and not Path(name).is_absolute():
                with contextlib.suppress(OSError):
                    (self.folder / name).rmdir()
        self.forget(lambda name: chosen(name) and not os.path.lexists(self.folder / name))

    def forget(self, chosen: Callable[[str], bool]) -> None:
        """Take some names off the record, which is then one file again. Hold the folder's lock."""
        self.reload()
        self._names = {name for name in self._names if not chosen(name)}
        self._own = self.private / f"written-{secrets.token_hex(8)}.jsonl"
        self._adopted = set()
        if self._names:
            self._append(self._names)
        for file in self._files:
            file.unlink(missing_ok=True)
