"""Checkpoints on disk. They hold whole members, so any number of ranks can go on from one.

checkpoint/state.json            names the folder that counts and the one before, and is replaced in one step
checkpoint/FOLDER/index.json     the cycle, the settings, and each file's checksum
checkpoint/FOLDER/NAME.STATE.npy   some states of an array of whole members, from state STATE
checkpoint/FOLDER/records.npz    the history, and other small arrays

In version 1 state.json was the index too, there were no checksums, and the records held the mask, which is not read.
"""

import contextlib
import json
import re
import secrets
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.loading import json_ready
from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Array, Floats
from parenkf.state.slabs import MemberSlab
from parenkf.storage.disk import flush_to_disk, naming
from parenkf.storage.flat import FlatFile, NewFlatFile, checksum_of
from parenkf.storage.ledger import Ledger
from parenkf.storage.output_folder import write_json
from parenkf.storage.unrecorded import FOLDER_NAME

VERSION = 2


_RECORDS = "records.npz"
_INDEX = "index.json"


class Damage(InputError):
    """A stored file is not as it was written."""


@contextlib.contextmanager
def _damage(path: Path) -> Iterator[None]:
    try:
        yield
    except Damage:
        raise
    except (OSError, ValueError, EOFError, LookupError, TypeError, RecursionError, zipfile.BadZipFile) as error:
        raise Damage(f"{path} is damaged ({getattr(error, 'strerror', None) or error})") from None


def _read_stored(path: Path) -> dict[str, Any]:
    with _damage(path):
        content = dict(json.loads(path.read_bytes()))
        version = int(content["format_version"])
    if version > VERSION:
        raise InputError(f"{path} has format_version {version}, which this parenkf does not read; upgrade it")
    return content


def _digest(index: Mapping[str, Any]) -> int:
    return zlib.crc32(json.dumps(json_ready([index[key] for key in Checkpoint._fields[1:]]), sort_keys=True).encode())


def verify_file(path: Path, checksum: int) -> None:
    """Raise `Damage` unless a file has this CRC-32."""
    with _damage(path):
        if checksum_of(path) != checksum:
            raise ValueError("its checksum differs")


def save_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Write an .npz file, through to the disk."""
    with naming(path):
        np.savez(path, **arrays)
    flush_to_disk(path)


def load_arrays(path: Path, names: Iterable[str] | None = None) -> dict[str, Array]:
    """Load those of `names` that the file has; by default, all its arrays."""
    with _damage(path), np.load(path, allow_pickle=False) as stored:
        return {name: stored[name] for name in (stored if names is None else names) if name in stored}


class StoredStates(NamedTuple):
    """Whole members in .npy files, of which any rank can read any slab."""

    files: dict[range, Path]

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Fill `out` (states, planes, columns) from the files that hold those states."""
        found = 0
        for states, path in self.files.items():
            low = max(states.start, member_slab.states.start)
            high = min(states.stop, member_slab.states.stop)
            if low < high:
                with _damage(path), open(path, "rb") as file:
                    part = MemberSlab(range(low, high), member_slab.slab).counted_from(states.start)
                    FlatFile(file).read(part, out[low - member_slab.states.start : high - member_slab.states.start])
                found += high - low
        if found != len(member_slab.states):
            raise Damage(f"{listing(self.files.values(), 1)} is damaged (it has fewer members than the run)")


class Checkpoint(NamedTuple):
    """All that a cycling run needs to go on after one cycle."""

    folder: Path
    cycle: int
    settings: dict[str, Any]
    pieces: dict[str, list[list[int]]]  # by array, the first and the end state of each file
    checksums: dict[str, int]  # by file

    @staticmethod
    def at(folder: Path) -> "Checkpoint":
        """From its index. `verify` reads the rest."""
        path = folder.parent / "state.json"
        if not (folder / _INDEX).exists() and path.exists():
            state = _read_stored(path)
            if state["format_version"] == 1 and state.get("folder") == folder.name:
                with _damage(path):
                    return Checkpoint(folder, int(state["cycle"]), dict(state["settings"]), dict(state["pieces"]), {})
        index = _read_stored(folder / _INDEX)
        with _damage(folder / _INDEX):
            if index["checksum"] != _digest(index):
                raise ValueError("its checksum differs")
            return Checkpoint(folder, *(index[key] for key in Checkpoint._fields[1:]))

    def verify(self, names: Iterable[str]) -> None:
        """Read these of its files. Without checksums, as in version 1, only a loss or a cut shows."""
        for name in names:
            if name in self.checksums:
                verify_file(self.folder / name, self.checksums[name])
            elif name == _RECORDS:
                self.records("shape")
            else:
                with _damage(self.folder / name):
                    np.load(self.folder / name, mmap_mode="r")

    def files(self, array: str | None = None, states: Collection[int] = ()) -> list[str]:
        """All; or the records, and those that hold some states of one array."""
        return [_RECORDS] + [
            f"{name}.{first}.npy"
            for name, runs in self.pieces.items()
            for first, end in runs
            if array is None or (name == array and any(first <= state < end for state in states))
        ]

    def new_file(self, name: str, states: range, size: int) -> NewFlatFile:
        """For some states of the array `name`, each of `size` values."""
        self.pieces.setdefault(name, []).append([states.start, states.stop])
        return NewFlatFile(self.folder / f"{name}.{states.start}.npy", states, size)

    def states_of(self, name: str) -> "StoredStates":
        """A reader of the array `name`."""
        with _damage(self.folder):
            return StoredStates(
                {range(first, end): self.folder / f"{name}.{first}.npy" for first, end in self.pieces[name]}
            )

    def records(self, *names: str, optional: Collection[str] = ()) -> dict[str, Array]:
        """Load the records. Those in `optional` may be absent from a checkpoint of an earlier release."""
        path = self.folder / _RECORDS
        found = load_arrays(path, names)
        with _damage(path):
            return {name: found[name] for name in names if name in found or name not in optional}

    def all_records(self) -> dict[str, Array]:
        """Every one, by name."""
        return load_arrays(self.folder / _RECORDS)

    def warnings(self) -> list[str]:
        """Return the warnings that the run had given. Older checkpoints keep none."""
        return [str(line) for line in load_arrays(self.folder / _RECORDS, ["warnings"]).get("warnings", [])]

    @staticmethod
    def begin(ledger: Ledger, cycle: int, settings: dict[str, Any]) -> "Checkpoint":
        """An empty one, out of sight until `commit`."""
        folder = ledger.temporary("checkpoint")
        folder.mkdir()
        return Checkpoint(folder, cycle, settings, {}, {})

    def commit(self, ledger: Ledger, records: Mapping[str, Array], previous: "Checkpoint | None") -> "Checkpoint":
        """Put it in its place, and remove those before `previous`."""
        save_arrays(self.folder / _RECORDS, records)
        self.checksums[_RECORDS] = checksum_of(self.folder / _RECORDS)
        index = {key: getattr(self, key) for key in self._fields[1:]}
        write_json(self.folder / _INDEX, {"format_version": VERSION, **index, "checksum": _digest(index)})
        flush_to_disk(self.folder)
        placed = self._replace(folder=ledger.folder / "checkpoint" / f"{self.cycle:06d}-{secrets.token_hex(4)}")
        ledger.claim(placed.folder / path.name for path in self.folder.iterdir())
        placed.folder.parent.mkdir(exist_ok=True)
        self.folder.replace(placed.folder)
        placed.make_current(ledger, previous)
        kept = {placed.folder.name, "state.json", *([previous.folder.name] if previous else [])}
        ledger.remove(lambda name: name.startswith("checkpoint/") and name.split("/")[1] not in kept | {""})
        return placed

    def make_current(self, ledger: Ledger, previous: "Checkpoint | None" = None) -> None:
        """Name it in state.json, in one step, with the one to fall back on."""
        state = {"format_version": VERSION, "folder": self.folder.name, "cycle": self.cycle}
        state["previous"] = previous and previous.folder.name
        ledger.publish(self.folder.parent / "state.json", lambda path: write_json(path, state))
        flush_to_disk(self.folder.parent)


def checkpoint_folders(output: Path) -> tuple[list[Path], Damage | None]:
    """Return the checkpoints that a run may go on from, the best first; and any fault of state.json."""
    path = output / "checkpoint" / "state.json"
    present = [folder for folder in path.parent.glob("*-*") if re.fullmatch(FOLDER_NAME, folder.name)]
    if not present and not path.exists():
        return [], None
    try:
        state = _read_stored(path)
        with _damage(path):
            return [path.parent / Path(name).name for name in (state["folder"], state.get("previous")) if name], None
    except Damage as damage:
        return sorted(present, key=lambda folder: (int(folder.name.partition("-")[0]), folder.stat().st_mtime))[
            ::-1
        ], damage


def current_checkpoint(output: Path) -> Checkpoint | None:
    """The one that state.json names, unread."""
    folders, damage = checkpoint_folders(output)
    if damage:
        raise damage
    return Checkpoint.at(folders[0]) if folders else None
