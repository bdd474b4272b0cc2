"""Checkpoints on disk. They hold whole members, so any number of ranks can go on from one.

checkpoint/state.json            names the one folder that counts, and is replaced in one step
checkpoint/FOLDER/NAME.ROW.npy   some rows of an array of whole members, from row ROW
checkpoint/FOLDER/records.npz    the history, and other small arrays

Version 1 also kept the mask among the records. It is the same as that of the first member, and is not read.
"""

import contextlib
import secrets
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Array
from parenkf.state.slabs import Piece
from parenkf.storage.flat import FlatFile, NewFlatFile
from parenkf.storage.output_folder import flush_to_disk, read_json, remove, write_json

VERSION = 2


@contextlib.contextmanager
def _damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, EOFError, LookupError, TypeError, zipfile.BadZipFile) as error:
        raise InputError(f"{path} is damaged ({error})") from None


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    partial = path.with_name(f".{secrets.token_hex(4)}.npz")
    np.savez(partial, **arrays)
    flush_to_disk(partial)
    partial.replace(path)


def load_arrays(path: Path, names: Iterable[str]) -> dict[str, Array]:
    """Those of `names` that the file has."""
    with _damage(path), np.load(path, allow_pickle=False) as stored:
        return {name: stored[name] for name in names if name in stored}


class StoredRows(NamedTuple):
    """Whole members in .npy files, of which any rank can read any piece."""

    files: dict[range, Path]

    def read(self, piece: Piece, out: Array) -> None:
        found = 0
        for rows, path in self.files.items():
            if (low := max(rows.start, piece.rows.start)) < (high := min(rows.stop, piece.rows.stop)):
                with _damage(path), open(path, "rb") as file:
                    part = Piece(range(low, high), piece.slab).counted_from(rows.start)
                    FlatFile(file).read(part, out[low - piece.rows.start : high - piece.rows.start])
                found += high - low
        if found != len(piece.rows):
            raise InputError(f"{listing(self.files.values(), 1)} is damaged (it has fewer members than the run)")


class Checkpoint(NamedTuple):
    folder: Path
    cycle: int
    settings: dict[str, Any]
    pieces: dict[str, list[list[int]]]  # by array, the first and the end row of each file

    @staticmethod
    def latest(output: Path) -> "Checkpoint | None":
        if not (path := output / "checkpoint" / "state.json").exists():
            return None
        state = read_json(path, VERSION)
        with _damage(path):
            return Checkpoint(
                path.parent / Path(state["folder"]).name, int(state["cycle"]), state["settings"], state["pieces"]
            )

    @staticmethod
    def begin(output: Path, cycle: int, settings: dict[str, Any]) -> "Checkpoint":
        folder = output / "checkpoint" / f"{cycle:06d}-{secrets.token_hex(4)}"
        folder.mkdir(parents=True)
        return Checkpoint(folder, cycle, settings, {})

    def new_file(self, name: str, rows: range, size: int) -> NewFlatFile:
        self.pieces.setdefault(name, []).append([rows.start, rows.stop])
        return NewFlatFile(self.folder / f"{name}.{rows.start}.npy", rows, size)

    def rows_of(self, name: str) -> "StoredRows":
        with _damage(self.folder):
            return StoredRows(
                {range(first, end): self.folder / f"{name}.{first}.npy" for first, end in self.pieces[name]}
            )

    def records(self, *names: str) -> dict[str, Array]:
        found = load_arrays(path := self.folder / "records.npz", names)
        with _damage(path):
            return {name: found[name] for name in names}

    def commit(self, records: Mapping[str, Array]) -> None:
        save_arrays(self.folder / "records.npz", records)
        flush_to_disk(self.folder)
        state = {"folder": self.folder.name, "cycle": self.cycle, "pieces": self.pieces, "settings": self.settings}
        write_json(self.folder.parent / "state.json", {"format_version": VERSION, **state})
        flush_to_disk(self.folder.parent)
        for other in self.folder.parent.iterdir():
            if other.is_dir() and other != self.folder:
                remove(other)
