"""What a format of member files must offer. A member's "file" may be a folder."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, runtime_checkable

from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog
from parenkf.storage.scratch import Scratch

Index = tuple[Any, ...]  # a number or a slice for each dimension, or (...,) for a variable that has none


class Layout(NamedTuple):
    """How a file holds a variable."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    floating: bool = True  # it holds any value as it is, unlike integers or floats that the library rounds
    chunk: tuple[int, ...] | None = None  # the box that is read as a whole
    compressed: bool = False
    in_blocks: bool = False  # each chunk is a file; the members that share one are read and written together
    itemsize: int = 8  # of the floats that it is stored in
    seams: Mapping[str, Sequence[int]] = {}  # by dimension: the indices at which another of the file's pieces begins

    def index_of(self, member_dimension: str | None, member: int, box: Iterable[slice] | None = None) -> Index:
        """The index of one member's values: all, or those within a `box` along the other dimensions."""
        sides = itertools.repeat(slice(None)) if box is None else iter(box)
        return tuple(member if dim == member_dimension else next(sides) for dim in self.dims) or (...,)


class Advance(NamedTuple):
    """How a forecast has moved on the date at which a file is valid."""

    hours: float
    names: Collection[str]  # the variables that it has written
    record: str | None = None  # the dimension of the file's times, of which only the latest are the state
    records: int = 1  # how many those are


class OpenFile(Protocol):
    """A file that is being read. Its failures are `InputError`s that name it."""

    @property
    def dimensions(self) -> Mapping[str, int]:
        """Return the length of each dimension."""

    @property
    def names(self) -> Collection[str]:
        """Return the names of the numeric variables."""

    def layout(self, name: str) -> Layout:
        """Return a variable's dimensions, shape and chunks."""

    def read(self, name: str, index: Index, out: Floats) -> None:
        """Fill `out` with unpacked values, and with NaN where they are missing."""

    def close(self) -> object:
        """Let go of the file. Reading may go on afterwards."""


class DirectVariable(Protocol):
    """A variable that any thread of any rank can read, without its format's library. It can be pickled."""

    def can_read(self, index: Index) -> bool:
        """Return whether reading these values so is quick."""

    def read(self, index: Index, out: Floats, keep_fill: bool) -> float:
        """Fill `out` as `OpenFile.read` does, and return NaN.

        With `keep_fill` it may instead leave the stored values as they are, and return the one that means missing.
        """


@runtime_checkable
class OffersDirect(Protocol):
    """What an `OpenFile` may offer as well."""

    def direct(self, names: Collection[str]) -> dict[str, DirectVariable]:
        """Return those of these variables that can be read directly."""


@runtime_checkable
class HasAttributes(Protocol):
    """What an `OpenFile` offers if the file itself has attributes."""

    def attributes(self, names: Collection[str]) -> dict[str, Any]:
        """Return those of these attributes that the file has."""


class OpenCopy(Protocol):
    """A copy of a member's file that is being given new values. Its failures are `RunError`s that name it."""

    @property
    def names(self) -> Collection[str]:
        """Return the names of the numeric variables."""

    def layout(self, name: str) -> Layout:
        """Return a variable's dimensions, shape and chunks."""

    def write(self, name: str, index: Index, values: Floats) -> None:
        """Store `values`. Where they are NaN, the stored ones stay."""

    def close(self) -> Collection[str]:
        """Finish the file. Returns the variables whose packing had to change."""


class SharedCopy(Protocol):
    """A copy of a member's file of which different ranks write different slabs. Every value is written.

    One rank makes it, and sends it to the others. Threads may write different files at once.
    """

    compressed: bool  # if so, a slab must be whole chunks

    def prepare(self, is_copied: bool) -> None:
        """On one rank, first: make the copy, unless `MemberFormat.copy` has."""

    def write(self, name: str, index: Index, values: Floats, again: bool) -> None:
        """On any rank: as `OpenCopy.write`. `again` says that these very values have been written before."""

    def layout(self, name: str) -> Layout:
        """Return a variable's dimensions, shape and chunks."""

    def close(self) -> None:
        """On each rank that has written."""

    def written(self) -> list[Path]:
        """Return the files that this rank has written, and may send on to the disk before `finish`."""

    def finish(self) -> None:
        """On one rank, last."""


class MemberFormat(Protocol):
    """No method is collective."""

    def recognizes(self, path: Path) -> bool:
        """Return whether a file or a folder is in this format."""

    def catalog(self, path: Path, member_dimension: str | None, is_grid: bool) -> Catalog:
        """Return a file's variables, as its first member has them. Values are read when they are asked for."""

    def open(self, path: Path) -> OpenFile:
        """Open it to read."""

    def files_of(self, path: Path) -> list[Path]:
        """All the files that its values lie in. A run watches these, and never replaces one."""

    def copy(self, source: Path, target: Path) -> None:
        """Begin a result as a copy of its prior. This may be called in a thread, while the analysis runs."""

    def edit(self, source: Path, target: Path, scratch: Scratch) -> OpenCopy:
        """Open that copy to write. Nothing that is written may reach the `source`."""

    def advance_clock(self, path: Path, advance: Advance) -> None:
        """Move on the date at which an edited copy is valid."""


@runtime_checkable
class OffersSharing(Protocol):
    """What a `MemberFormat` may offer as well, so that many ranks can write one file."""

    def share(self, source: Path, target: Path, names: Collection[str]) -> SharedCopy | None:
        """In place of `copy` and `edit`: a copy in which many ranks can write these variables, if there can be one."""


@runtime_checkable
class HasCompanions(Protocol):
    """What a `MemberFormat` offers if one member is several files side by side."""

    def moves(self, path: Path, target: Path) -> list[tuple[Path, Path]]:
        """Return each of the member's files, with the path that it gets when the member goes to `target`."""


@runtime_checkable
class KnowsItsGrid(Protocol):
    """What a `MemberFormat` offers if its model keeps the grid in files of known names."""

    def grid_files(self, path: Path) -> list[Path]:
        """Return those that lie beside this file."""


@runtime_checkable
class LimitsDates(Protocol):
    """What a `MemberFormat` offers if it cannot state every date."""

    def check_advance(self, hours: float) -> None:
        """Refuse a forecast whose end it could not state."""
