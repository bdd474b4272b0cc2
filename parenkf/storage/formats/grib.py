"""Members in GRIB files, of edition 1 or 2. A message whose values do not change is copied to the byte."""

import contextlib
import functools
import itertools
import os
import secrets
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from parenkf.errors import InputError, RunError, warn
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog, File, Variable
from parenkf.storage.disk import naming, write_at
from parenkf.storage.extents import box_of
from parenkf.storage.formats.grib_handle import Handle
from parenkf.storage.formats.grib_index import GribIndex, forget_indexes, index_of, seconds_at
from parenkf.storage.formats.grib_packing import MOST_BITS, packed, rounded_for, values_in
from parenkf.storage.formats.grib_sections import join_fields
from parenkf.storage.formats.netcdf_values import ROUND_OFF, Rounding
from parenkf.storage.formats.protocol import Advance, Index, Layout, OpenCopy, OpenFile
from parenkf.storage.scratch import Scratch

_HEAD_BYTES = 256  # a bulletin's header may come before the first message
_LONG_HEAD_BYTES = 1 << 16  # or an index, as in HIRLAM's files; that is looked past only if the name says GRIB
_COPIED_AT_ONCE = 1 << 24


def _replace_fields(index: GribIndex, lengths: Mapping[int, int], content: Callable[[int], bytes]) -> None:
    """Give some fields of a file a new `content`, of these `lengths`. Whatever lies between the messages stays."""
    path = index.path
    messages = index.messages
    if all(len(messages[k].numbers) == 1 and messages[k].length == length for k, length in lengths.items()):
        with open(path, "r+b") as file:
            for number in lengths:
                write_at(file.fileno(), memoryview(content(number)), messages[number].offset)
    else:
        partial = path.with_name(f".{secrets.token_hex(4)}-{path.name}")
        with open(path, "rb") as old, open(partial, "xb") as new:
            for number in sorted({messages[k].numbers.start for k in lengths}):
                offset, length, numbers = messages[number][:3]
                while old.tell() < offset:
                    new.write(old.read(min(offset - old.tell(), _COPIED_AT_ONCE)))
                new.write(join_fields([content(k) if k in lengths else index.content(k) for k in numbers]))
                old.seek(length, os.SEEK_CUR)
            shutil.copyfileobj(old, new)
        partial.replace(path)
    forget_indexes()


class _OpenFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.index = index = index_of(path)
        self._all: dict[str, Any] = {**index.coordinates, **index.fields}
        self.names = self._all.keys()
        self.dimensions = {
            dim: n for field in self._all.values() for dim, n in zip(field.dims, field.shape, strict=True)
        }

    def layout(self, name: str) -> Layout:
        field = self._all[name]
        leading = field.messages.ndim if name in self.index.fields else 0
        return Layout(
            field.dims, field.shape, field.attrs, False, (*[1] * leading, *field.shape[leading:]), compressed=True
        )

    def values_of(self, number: int, shape: tuple[int, ...], content: bytes | None = None) -> Floats:
        with self.index.opened(number, content) as handle:
            return values_in(handle).reshape(shape)

    def parts(self, name: str, index: Index, values: Floats) -> Iterator[tuple[int, tuple[int, ...], Index, Floats]]:
        """For each message that `index` meets: its number, its shape, the part of it, and a view of `values` there."""
        field = self.index.fields[name]
        if field.problem:
            raise InputError(field.problem)
        leading = field.messages.ndim
        numbers = np.asarray(field.messages[index[:leading]])
        for place, number in np.ndenumerate(numbers):
            yield int(number), field.shape[leading:], index[leading:], values[place]

    def read(self, name: str, index: Index, out: Floats) -> None:
        if name in self.index.coordinates:
            out[...] = self.index.coordinates[name].values[index]
            return
        for number, shape, part, piece in self.parts(name, index, out):
            piece[...] = self.values_of(number, shape)[part]

    def close(self) -> Any:
        """Nothing is kept open."""


class _OpenCopy(_OpenFile):
    """New messages wait in a scratch file, since their lengths may differ from the old ones'."""

    def __init__(self, path: Path, scratch: Scratch) -> None:
        super().__init__(path)
        self._scratch = scratch
        self._spool: IO[bytes] | None = None
        self._waiting: dict[int, tuple[int, int]] = {}  # by message: its position there, and its length
        self._rounding = Rounding()

    def content(self, number: int) -> bytes:
        if self._spool is None or number not in self._waiting:
            return self.index.content(number)
        self._spool.seek(self._waiting[number][0])
        return self._spool.read(self._waiting[number][1])

    def replace(self, number: int, content: bytes) -> None:
        self._spool = self._spool or self._scratch.file()
        self._waiting[number] = self._spool.seek(0, os.SEEK_END), len(content)
        with self._scratch.keeping(len(content)):
            self._spool.write(content)

    def _repacked(self, name: str, number: int, old: Floats, new: Floats) -> tuple[bytes, Floats]:
        """A message with `new` values, and what it then holds. The library's packers can go wrong in silence."""
        for is_simple, has_most_bits in itertools.product((False, True), repeat=2):
            with self.index.opened(number, self.content(number)) as handle:
                packing = handle.get("packingType", "")
                values, bits, step = rounded_for(handle, old, new)
                # With the message's own bits, the values must come back as they are, or those unchanged would move.
                allowed = step if has_most_bits else step / 100
                with contextlib.suppress(handle.eccodes.GribInternalError, InputError):
                    if is_simple:
                        warn(
                            f"ecCodes cannot store some new values of {name} as {packing}, so they have simple packing"
                        )
                        handle.set(packingType="grid_simple")
                    content = packed(handle, values, MOST_BITS if has_most_bits else bits)
                    stored = self.values_of(number, new.shape, content)
                    allowed += 2 * ROUND_OFF * np.nanmax(np.abs(values))
                    if np.allclose(stored, values, rtol=0, atol=allowed, equal_nan=True):
                        return content, stored
        raise RunError(f"ecCodes cannot store the new values of {name} in message {number + 1} of {self.path.name}")

    def write(self, name: str, index: Index, values: Floats) -> None:
        for number, shape, part, piece in self.parts(name, index, values):
            old = self.values_of(number, shape, self.content(number))
            new = old.copy()
            np.copyto(new[part], piece, where=~np.isnan(piece))
            if (np.abs(new - old) > ROUND_OFF * np.abs(old)).any():
                content, stored = self._repacked(name, number, old, new)
                self._rounding.note(name, old, new, stored)
                self.replace(number, content)

    def close(self) -> list[str]:
        if self._spool is None:
            return []
        with naming(self.path), self._spool:
            _replace_fields(self.index, {number: length for number, (_, length) in self._waiting.items()}, self.content)
        self._spool = None
        self._rounding.warn()
        return []


def _load(path: Path, name: str, member_dimension: str | None, box: tuple[slice, ...] | None = None) -> Floats:
    file = _OpenFile(path)
    layout = file.layout(name)
    index = layout.index_of(member_dimension, 0, box)
    sides = zip(box_of(index, layout.shape), layout.dims, strict=True)
    values = np.empty([len(side) for side, dim in sides if dim != member_dimension])
    file.read(name, index, values)
    return values


def _require_whole_minutes(hours: float) -> None:
    if abs(3600 * hours - 60 * round(60 * hours)) > 1e-3:
        raise InputError(f"GRIB counts whole minutes, so its date cannot move on by {hours:g} hours")


def _later(handle: Handle, hours: float) -> bytes:
    """The message with a later reference time, and the same step from it."""
    seconds = seconds_at(handle.get("dataDate", 0), handle.get("dataTime", 0)) + 3600 * hours
    _require_whole_minutes(hours)
    moment = np.datetime64(round(seconds), "s").item()
    end_step = handle.get("endStep", 0)
    handle.set(dataDate=int(f"{moment:%Y%m%d}"), dataTime=int(f"{moment:%H%M}"))
    if handle.get("yearOfEndOfOverallTimeInterval", 0):  # edition 2 also states the date at which a period ends
        handle.set(endStep=end_step)
    return handle.content()


class Grib:
    """The `MemberFormat`."""

    def recognizes(self, path: Path) -> bool:
        if not (os.path.isfile(path) and os.access(path, os.R_OK)):
            return False
        with open(path, "rb") as file:
            head = file.read(_LONG_HEAD_BYTES if path.suffix.lower().startswith((".grb", ".grib")) else _HEAD_BYTES)
        start = head.find(b"GRIB")
        return (
            start >= 0 and head[start + 7 : start + 8] in (b"\1", b"\2") and not head.startswith((b"CDF", b"\x89HDF"))
        )

    def catalog(self, path: Path, member_dimension: str | None, is_grid: bool) -> Catalog:
        opened = _OpenFile(path)
        file = File(path, is_grid=is_grid)
        catalog = {}
        for name in opened.names:
            dims, shape, attrs, *_ = opened.layout(name)
            sizes = {dim: size for dim, size in zip(dims, shape, strict=True) if dim != member_dimension}
            load = functools.partial(_load, path, name, member_dimension)
            problem = opened.index.fields[name].problem if name in opened.index.fields else ""
            catalog[name] = Variable(name, tuple(sizes), tuple(sizes.values()), attrs, load, None, load, file, problem)
        return catalog

    def open(self, path: Path) -> OpenFile:
        return _OpenFile(path)

    def files_of(self, path: Path) -> list[Path]:
        return [path]

    def copy(self, source: Path, target: Path) -> None:
        shutil.copyfile(source, target)

    def edit(self, source: Path, target: Path, scratch: Scratch) -> OpenCopy:
        return _OpenCopy(target, scratch)

    def check_advance(self, hours: float) -> None:
        """Refuse a forecast length that a message's date cannot express."""
        _require_whole_minutes(hours)

    def advance_clock(self, path: Path, advance: Advance) -> None:
        """Each message has a date of its own, so those that were not forecast keep theirs."""
        index = index_of(path)
        lengths: dict[int, int] = {}
        for field in (index.fields[name] for name in advance.names if name in index.fields):
            numbers = field.messages
            if advance.record in field.dims:
                numbers = numbers.take(range(-advance.records, 0), field.dims.index(advance.record))
            lengths |= {number: index.messages[number].length for number in numbers.ravel().tolist()}

        def later(number: int) -> bytes:
            with index.opened(number) as handle:
                content = _later(handle, advance.hours)
            assert len(content) == lengths[number] or len(index.messages[number].numbers) > 1
            return content

        with naming(path):
            _replace_fields(index, lengths, later)
