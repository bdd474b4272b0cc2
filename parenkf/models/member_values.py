"""A state's values on their way into a program's files, and back out of those that it has written."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from parenkf.errors import InputError
from parenkf.kernels.arrays.sums import ABSURD
from parenkf.models.increment_file import write_increment
from parenkf.models.run_files import Failure
from parenkf.numerics.arrays import Floats
from parenkf.state.clock import Moment
from parenkf.state.slabs import MemberSlab, Slab, cut
from parenkf.storage.absent_pieces import absent_piece_at
from parenkf.storage.flat import Store
from parenkf.storage.member_reader import MemberReader
from parenkf.storage.member_times import moments_of
from parenkf.storage.member_writer import MemberWriter
from parenkf.storage.members import Member, MemberFiles
from parenkf.storage.scratch import Scratch
from parenkf.storage.sources import FileSource

_SLAB_VALUES = 1 << 20


class MemberValues:
    """Each method takes the one state `place` of a `store`, slab by slab."""

    def __init__(self, source: FileSource, scratch: Scratch) -> None:
        self._source = source
        self._schema = source.schema
        self._scratch = scratch
        self._slabs = [slab for field in self._schema.by_name.values() for slab in source.slabs(field, _SLAB_VALUES)]
        self._analysed = [slab for slab in self._slabs if slab.field in self._schema.fields]

    def _files(self, member: Member) -> MemberFiles:
        return self._source.files.of_members([member])

    def moments(self, member: Member) -> dict[Path, Moment]:
        """Return when each of a member's files is valid, of those that say so."""
        return moments_of(self._files(member), 0, self._schema)

    def parameters(self, store: Store, place: range) -> dict[str, float]:
        """Return the state's values of [parameters]."""
        values = {}
        value = np.empty((1, 1, 1), store.dtype)
        for field in self._schema.parameters:
            store.read(MemberSlab(place, cut(field, 1)[0]), value)
            values[field.name] = value.item()
        return values

    def write(self, store: Store, place: range, latest: Member, copy: Member) -> None:
        """Put the analysed variables into a `copy` of the member's `latest` files."""
        with contextlib.closing(MemberWriter(self._files(latest), self._files(copy), self._scratch)) as writer:
            for slab in self._analysed:
                values = np.empty((1, *slab.shape), store.dtype)
                store.read(MemberSlab(place, slab), values)
                writer.write(MemberSlab(range(1), slab), values)

    def write_increment(self, store: Store, place: range, latest: Member, path: Path, date: Any) -> None:
        """Write what the state differs by from the member's `latest` files."""
        write_increment(path, self._files(latest), self._source.first, self._analysed, store, place, date)

    def _read(self, made: Member, store: Store, place: range) -> Iterator[tuple[Slab, Floats]]:
        """Yield the slabs of a program's output, if they are sound. A model may write what it likes on land."""
        with contextlib.closing(MemberReader(self._files(made), self._source.first)) as reader:
            for slab in self._slabs:
                before, values = np.empty((2, 1, *slab.shape), store.dtype)
                try:
                    if slab is self._slabs[0]:
                        reader.check_grid(0)
                    reader.read(MemberSlab(range(1), slab), values)
                except InputError as error:
                    raise Failure(f"wrote an unusable file ({error})") from None
                if slab.field in self._schema.fields:
                    store.read(MemberSlab(place, slab), before)
                    land = np.isnan(before)
                    if (is_unsound := ~((np.abs(values) < ABSURD) | land)).any():
                        is_finite = np.isfinite(values[is_unsound]).all()
                        what = f"blown up, with values beyond {ABSURD:g}" if is_finite else "NaN or infinity"
                        absent = absent_piece_at(self._files(made), slab, is_unsound[0])
                        raise Failure(absent or f"has {what} in {slab.field.name}")
                    values[land] = np.nan
                yield slab, values

    def take(self, store: Store, place: range, made: Member, all_or_none: bool) -> None:
        """Replace the state by a program's output. With `all_or_none`, that is first read through and checked."""
        for _ in self._read(made, store, place) if all_or_none else ():
            pass
        for slab, values in self._read(made, store, place):
            store.write(MemberSlab(place, slab), values)
