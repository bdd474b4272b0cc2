"""Checkpoints on disk. They hold whole members, so any number of ranks can go on from one.

checkpoint/state.json            names the one folder that counts, and is replaced in one step
checkpoint/FOLDER/NAME.ROW.npy   some rows of an array of whole members, from row ROW
checkpoint/FOLDER/records.npz    the history, and other small arrays
"""

import contextlib
import secrets
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array
from parenkf.storage.output_folder import flush_to_disk, read_json, remove, write_json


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


def load_arrays(path: Path) -> dict[str, Array]:
    with _damage(path), np.load(path, allow_pickle=False) as stored:
        return dict(stored)


class Checkpoint(NamedTuple):
    folder: Path
    cycle: int
    settings: dict[str, Any]
    pieces: dict[str, list[list[int]]]  # by array, the first and the end row of each file

    @staticmethod
    def latest(output: Path) -> "Checkpoint | None":
        if not (path := output / "checkpoint" / "state.json").exists():
            return None
        state = read_json(path)
        with _damage(path):
            return Checkpoint(
                path.parent / Path(state["folder"]).name, int(state["cycle"]), state["settings"], state["pieces"]
            )

    @staticmethod
    def begin(output: Path, cycle: int, settings: dict[str, Any]) -> "Checkpoint":
        folder = output / "checkpoint" / f"{cycle:06d}-{secrets.token_hex(4)}"
        folder.mkdir(parents=True)
        return Checkpoint(folder, cycle, settings, {})

    def write_rows(self, name: str, first: int, rows: Array) -> None:
        np.save(path := self.folder / f"{name}.{first}.npy", rows)
        flush_to_disk(path)

    def read_rows(self, name: str, rows: range, out: Array) -> None:
        with _damage(self.folder):
            if not rows.stop <= max(end for _, end in self.pieces[name]):
                raise ValueError("it has fewer members than the run")
            for first, end in self.pieces[name]:
                if (low := max(first, rows.start)) < (high := min(end, rows.stop)):
                    stored = np.load(self.folder / f"{name}.{first}.npy", mmap_mode="r", allow_pickle=False)
                    out[low - rows.start : high - rows.start] = stored[low - first : high - first]

    def records(self) -> dict[str, Array]:
        return load_arrays(self.folder / "records.npz")

    def commit(self, records: Mapping[str, Array]) -> None:
        save_arrays(self.folder / "records.npz", records)
        flush_to_disk(self.folder)
        state = {"folder": self.folder.name, "cycle": self.cycle, "pieces": self.pieces, "settings": self.settings}
        write_json(self.folder.parent / "state.json", state)
        flush_to_disk(self.folder.parent)
        for other in self.folder.parent.iterdir():
            if other.is_dir() and other != self.folder:
                remove(other)
