"""Copies of member files in which only the analysed values differ."""

import concurrent.futures
import contextlib
import itertools
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from parenkf.errors import InputError, RunError
from parenkf.numerics.arrays import Floats
from parenkf.state.clock import decode_times, names_a_date
from parenkf.state.conventions.registry import stale_attributes
from parenkf.state.slabs import MemberSlab
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.netcdf import (
    Coding,
    box_index,
    is_numeric,
    open_to_write,
    refuse_overflow,
    without_chunk_cache,
    write_errors,
    writing,
)
from parenkf.storage.scratch import Scratch
from parenkf.storage.tiles import by_tile, group_tiles

_REPACKED_AT_ONCE = 1 << 20  # values


def copies_in(folder: Path, files: MemberFiles) -> MemberFiles:
    """Where the copies of `files` go. A file that is listed twice gets a second name."""
    relative = files.copies()
    seen = dict[tuple[Path, ...], int]()
    members = []
    for paths, position in files.members:
        seen[paths] = seen.get(paths, 0) + (position == 0)
        tag = f".{seen[paths]}" if seen[paths] > 1 else ""
        members.append(Member(tuple(folder / relative[p].with_stem(p.stem + tag) for p in paths), position))
    return MemberFiles(tuple(members), files.dimension, files.grid_files)


def _copy_in_kernel(source: Path, target: Path) -> bool:
    """Where the system can: a file server then copies by itself, and some file systems only share the blocks."""
    with open(source, "rb") as old, open(target, "wb") as new, contextlib.suppress(AttributeError, OSError):
        while os.copy_file_range(old.fileno(), new.fileno(), 1 << 30):
            pass
        return os.fstat(new.fileno()).st_size == os.fstat(old.fileno()).st_size
    return False


def _copy(source: Path, target: Path) -> None:
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        if not _copy_in_kernel(source, target):
            shutil.copyfile(source, target)
    except OSError as error:
        raise RunError(f"cannot copy {source} to {target}: {error.strerror}") from None


def copy_files(sources: MemberFiles, targets: MemberFiles) -> None:
    """Copy every member's files, each once."""
    for run in sources.runs():
        for source, target in zip(sources.members[run.start].paths, targets.members[run.start].paths, strict=True):
            _copy(source, target)


@contextlib.contextmanager
def copying_meanwhile(
    sources: MemberFiles, targets: MemberFiles, runs: Iterable[range]
) -> Iterator[Callable[[], None]]:
    """Copy some members' files while the block runs. It gets a function that waits for them, and may raise."""
    with concurrent.futures.ThreadPoolExecutor(1) as thread:
        copies = [
            thread.submit(_copy, source, target)
            for run in runs
            for source, target in zip(sources.members[run.start].paths, targets.members[run.start].paths, strict=True)
        ]

        def wait() -> None:
            for copy in copies:
                copy.result()

        try:
            yield wait
        finally:
            thread.shutdown(cancel_futures=True)


def advance_clocks(paths: Iterable[Path], hours: float) -> None:
    """Move on the date at which these files are valid."""
    for path in paths:
        with writing(path, "a") as dataset:
            for variable in dataset.variables.values():
                dated = (
                    variable.size == 1 and is_numeric(variable) and names_a_date(str(getattr(variable, "units", "")))
                )
                if dated and getattr(variable, "standard_name", "time") == "time":
                    many = 1e9  # of its units, so that their length keeps its digits beside the origin
                    zero, last = decode_times(
                        np.array([0, many]), variable.units, getattr(variable, "calendar", "")
                    ).values
                    variable[...] = later = variable[...] + hours * 3600 * many / (last - zero)
                    if variable.dtype.kind != "f" and (variable[...] != later).any():
                        raise InputError(
                            f"{variable.name} in {path.name} counts whole {variable.units}, "
                            f"so it cannot move on by {hours:g} hours"
                        )


class _Waiting(NamedTuple):
    """A slab of a variable that is stored as integers. Its packing must first fit all the new values."""

    box: tuple[Any, ...]
    lowest: float
    highest: float
    position: int  # in the spool


class MemberWriter:
    """Writes slabs, in which NaN means no change, to `targets`. These begin as copies of `sources`, if given."""

    def __init__(self, sources: MemberFiles | None, targets: MemberFiles, scratch: Scratch) -> None:
        self.sources = sources
        self.targets = targets
        self.scratch = scratch
        self.repacked: set[str] = set()
        self._copied: set[tuple[Path, ...]] = set()
        self._datasets: dict[Path, Any] = {}
        self._groups: list[tuple[Path, ...]] = []
        self._waiting: dict[tuple[Path, str], list[_Waiting]] = {}
        self._spool: IO[bytes] | None = None

    def write(self, member_slab: MemberSlab, values: Floats) -> None:
        """Take `values` (members, planes, columns)."""
        name = member_slab.slab.field.name
        for member, slab in zip(member_slab.states, values, strict=True):
            paths, position = self.targets.members[member]
            if paths != tuple(self._datasets):
                self._open(member)
            tiles = next((group for group in self._groups if name in self._datasets[group[0]].variables), None)
            if tiles is None:  # it was read from the grid's file, or the member has been replaced
                raise InputError(f"{name} cannot be written, since {paths[0].name} has no such variable")
            for number, box, part in by_tile(member_slab.slab.stored_box, member_slab.slab.as_stored(slab), len(tiles)):
                with write_errors(tiles[number]):
                    self._write_box(tiles[number], name, position, box, part)

    def _write_box(self, path: Path, name: str, position: int, box: tuple[slice, ...], values: Floats) -> None:
        variable = self._datasets[path][name]
        for stale in stale_attributes().intersection(variable.ncattrs()):
            variable.delncattr(stale)
        index = box_index(variable, self.targets.dimension, position, box)
        if variable.dtype.kind == "f":
            _store(variable, index, values)
        else:
            self._hold_back(path, name, index, values)

    def _open(self, member: int) -> None:
        self.close()
        paths = self.targets.members[member].paths
        self._groups = group_tiles(paths)
        if self.sources and paths not in self._copied:
            self._copied.add(paths)
            for source, path in zip(self.sources.members[member].paths, paths, strict=True):
                _copy(source, path)
        for path in paths:
            with write_errors(path):
                self._datasets[path] = dataset = open_to_write(path, "a")
                for variable in dataset.variables.values():
                    without_chunk_cache(variable)

    def _hold_back(self, path: Path, name: str, index: tuple[Any, ...], values: Floats) -> None:
        if np.isnan(values).all():
            return
        self._spool = self._spool or self.scratch.file()
        waiting = _Waiting(index, float(np.nanmin(values)), float(np.nanmax(values)), self._spool.tell())
        self._waiting.setdefault((path, name), []).append(waiting)
        with self.scratch.keeping(values.nbytes):
            np.save(self._spool, values)

    def _store_waiting(self, variable: Any, slabs: list[_Waiting]) -> None:
        assert self._spool
        if _make_room(variable, min(slab.lowest for slab in slabs), max(slab.highest for slab in slabs)):
            self.repacked.add(variable.name)
        for slab in slabs:
            self._spool.seek(slab.position)
            _store(variable, slab.box, np.load(self._spool))

    def close(self) -> None:
        """Finish the files that are open. Writing may go on afterwards."""
        for (path, name), slabs in self._waiting.items():
            with write_errors(path):
                self._store_waiting(self._datasets[path][name], slabs)
        self._waiting.clear()
        if self._spool:
            self._spool.close()
            self._spool = None
        while self._datasets:
            path, dataset = self._datasets.popitem()
            with write_errors(path):
                dataset.close()


def _store(variable: Any, index: Any, values: Floats) -> None:
    refuse_overflow(variable.name, values, variable.dtype)
    plain = variable.dtype.kind == "f" and not {"scale_factor", "add_offset"} & set(variable.ncattrs())
    if plain and not np.isnan(values.min()):
        variable[index] = values
    else:
        variable[index] = Coding(variable).encode(values, variable[index])


def _boxes(shape: tuple[int, ...]) -> list[tuple[Any, ...]]:
    """Indices that cover a whole variable, a bounded part at a time."""
    axis = next(k for k in range(len(shape) + 1) if math.prod(shape[k:]) <= _REPACKED_AT_ONCE) - 1
    if axis < 0:
        return [(...,)]
    step = _REPACKED_AT_ONCE // math.prod(shape[axis + 1 :])
    runs = [slice(first, min(first + step, shape[axis])) for first in range(0, shape[axis], step)]
    return list(itertools.product(*map(range, shape[:axis]), runs))


def _make_room(variable: Any, lowest: float, highest: float) -> bool:
    """Widen the packing of integers that could not hold these values, instead of wrapping around."""
    old = Coding(variable)
    first, last = old.code_range()
    ends = sorted((first * old.scale + old.offset, last * old.scale + old.offset))
    if ends[0] - abs(old.scale) / 2 <= lowest and highest <= ends[1] + abs(old.scale) / 2:
        return False
    if not old.packed:
        raise InputError(
            f"{variable.name} is stored as {old.dtype}, which cannot hold {lowest:g} to {highest:g}; set [bounds]"
        )
    for box in _boxes(variable.shape):
        values = old.decode(variable[box])
        lowest = float(np.nanmin(values, initial=lowest))
        highest = float(np.nanmax(values, initial=highest))
    kind = np.asarray(getattr(variable, "scale_factor", 1.0)).dtype
    kind = kind if kind.kind == "f" else np.dtype(float)
    margin = 1e-3 * (highest - lowest) + 4 * float(np.finfo(kind).eps) * max(abs(lowest), abs(highest))
    scale = (highest - lowest + 2 * margin) / (last - first)
    variable.setncatts({"scale_factor": kind.type(scale), "add_offset": kind.type(lowest - margin - first * scale)})
    for box in _boxes(variable.shape):
        raw = variable[box]
        variable[box] = Coding(variable).encode(old.decode(raw), raw)
    return True
