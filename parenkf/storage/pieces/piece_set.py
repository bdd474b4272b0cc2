"""The pieces of one file, placed in their grid and checked against each other."""

import contextlib
import functools
import hashlib
import itertools
import math
import os
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Mask
from parenkf.storage.formats.protocol import MemberFormat, OpenFile
from parenkf.storage.netcdf import read_errors
from parenkf.storage.pieces.headers import header_of
from parenkf.storage.pieces.joined import Arrangement, JoinedVariable
from parenkf.storage.pieces.names import PieceName, pieces_of
from parenkf.storage.pieces.placement import Cut, Incomplete, Span, cut_of, is_a_piece

FormatOf = Callable[[Path], MemberFormat]

MOST_PIECES = 200_000
_MOST_COLUMNS = 1 << 31
_CLOCK = re.compile(r"\w*time\w*|kt|t|iter", re.I)
_LONGEST_CLOCK = 1000


def _opened(format_of: FormatOf, path: Path) -> contextlib.closing[OpenFile]:
    return contextlib.closing(format_of(path).open(path))


class PieceSet:
    """No file stays open. `format` is that of each piece."""

    def __init__(self, whole: Path, names: Sequence[PieceName], format_of: FormatOf) -> None:
        self.whole = whole
        self.names = names
        self.paths = [name.within(whole) for name in names]
        self.format = format_of(self.paths[0])
        self._opened = functools.partial(_opened, format_of)
        self._texts = tuple(map(str, self.paths))
        self._headers = [header_of(self.format, path, name.mark) for path, name in zip(self.paths, names, strict=True)]
        self.cut = self._place()
        self.dimensions = {**self._headers[0].claims.dimensions, **self.cut.sizes}
        self._variables: dict[str, JoinedVariable] = {}
        self._covered: dict[tuple[str, ...], Mask] = {}
        self._check_fit()
        self._check_times()

    def _place(self) -> Cut:
        claims = [header.claims for header in self._headers]
        for path, of_piece in zip(self.paths, claims, strict=True):
            if not is_a_piece(of_piece):
                raise InputError(f"{path} is named as a piece of {self.whole.name}, but does not say that it is one")
        try:
            return cut_of(claims)
        except Incomplete as error:
            absent = listing(self._names_between(-1, min(error.total, MOST_PIECES)), 3)
            raise InputError(
                f"{self.whole} was written in {error.total:,} pieces, and has only {len(claims):,}; it lacks {absent}"
            ) from None
        except ValueError as error:
            raise InputError(f"the pieces of {self.whole} do not fit together, since {error}") from None

    def _check_fit(self) -> None:
        first = self._headers[0]
        dims = {name: stored.dims for name, stored in first.variables.items()}
        if (
            min(self.cut.sizes.values(), default=0) < 1
            or math.prod(sorted(self.cut.sizes.values())[-2:]) > _MOST_COLUMNS
        ):
            raise InputError(f"the pieces of {self.whole} give its grid the sizes {dict(self.cut.sizes)}")
        for path, header, spans in zip(self.paths, self._headers, self.cut.spans, strict=True):
            expected = first.claims.dimensions | {dim: span.stop - span.first for dim, span in spans.items()}  # type: ignore[operator]
            is_inside = all(0 <= s.inner_first < s.inner_stop <= self.cut.sizes[dim] for dim, s in spans.items())
            if header.claims.dimensions != expected or not is_inside:
                raise InputError(
                    f"{path} does not fit its place among the pieces: it has {dict(header.claims.dimensions)}, "
                    f"where {expected} within {dict(self.cut.sizes)} were expected"
                )
            if {name: stored.dims for name, stored in header.variables.items()} != dims:
                raise InputError(f"{path} has other variables than the piece {self.paths[0].name}")
        self._refuse_overlaps()

    def _refuse_overlaps(self) -> None:
        """Refuse pieces that hold the same cells, as those do that an earlier run with another layout left behind."""
        cut = (
            tuple(dim for dim in stored.dims if dim in self.cut.sizes) for stored in self._headers[0].variables.values()
        )
        kinds = [dims for dims in dict.fromkeys(cut) if len(dims) == 2]
        # Neighbours may both hold the edge between them, so the cells are those of the smallest grid.
        for dims in sorted(kinds, key=lambda dims: sum(map(self.cut.sizes.__getitem__, dims)))[:1]:
            holder = np.full([self.cut.sizes[dim] for dim in dims], -1, np.int32)
            for piece, spans in enumerate(self.cut.spans):
                # Its first row and column may be shared even so, if the file has only staggered variables.
                sides = (spans[dim] for dim in dims)
                cells = holder[tuple(slice(min(s.inner_first + 1, s.inner_stop - 1), s.inner_stop) for s in sides)]
                if cells.max() >= 0:
                    raise InputError(
                        f"{self.paths[piece]} and {self.paths[cells.max()].name} hold the same part of the grid; "
                        "remove the pieces that an earlier run has left"
                    )
                cells[...] = piece

    def _check_times(self) -> None:
        for name, stored in self._headers[0].variables.items():
            shape = [self.dimensions[dim] for dim in stored.dims]
            is_uncut = not self.cut.sizes.keys() & set(stored.dims)
            if _CLOCK.fullmatch(name) and is_uncut and 0 < math.prod(shape) <= _LONGEST_CLOCK:
                times = self.variable(name).read_all_pieces()
                for path in itertools.compress(self.paths, (np.nan_to_num(times) != np.nan_to_num(times[0])).any(1)):
                    raise InputError(
                        f"{path} has another {name} than the piece {self.paths[0].name}, so one of the two is left "
                        "from an earlier run"
                    )

    @property
    def variable_names(self) -> Sequence[str]:
        """The numeric variables."""
        return list(self._headers[0].variables)

    def dims_of(self, name: str) -> tuple[str, ...]:
        """Return a variable's dimensions."""
        return self._headers[0].variables[name].dims

    @functools.cached_property
    def _spans(self) -> dict[str, np.ndarray]:
        """By dimension: (pieces, 4). Along a dimension that is not cut, each piece has everything."""
        whole = {dim: np.tile(Span.plain(0, size), (len(self.paths), 1)) for dim, size in self.dimensions.items()}
        return whole | {dim: np.array([spans[dim] for spans in self.cut.spans]) for dim in self.cut.sizes}

    @functools.cached_property
    def seams(self) -> dict[str, Sequence[int]]:
        """By dimension that is cut: the indices at which a piece begins, but for 0."""
        return {dim: sorted({spans[dim].inner_first for spans in self.cut.spans} - {0}) for dim in self.cut.sizes}

    def variable(self, name: str) -> JoinedVariable:
        """Return one of the `variable_names`."""
        if name not in self._variables:
            dims = self.dims_of(name)
            shape = tuple(self.dimensions[dim] for dim in dims)
            spans = np.array([self._spans[dim] for dim in dims], int).reshape(len(dims), len(self.paths), 4)
            stored = [header.variables[name] for header in self._headers]
            key = hashlib.blake2b(repr(shape).encode() + spans.tobytes() + b"".join(one.key for one in stored))
            arrangement = Arrangement(key.digest(), shape, spans.swapaxes(0, 1), stored)
            self._variables[name] = JoinedVariable(name, self._texts, arrangement, self._opened)
        return self._variables[name]

    def covered(self, dims: Sequence[str]) -> Mask:
        """Return where a variable with these dimensions lies in some piece. It is 1 long where they are not cut."""
        dims = tuple(dim if dim in self.cut.sizes else "" for dim in dims)
        if dims not in self._covered:
            self._covered[dims] = covered = np.zeros([self.cut.sizes.get(dim, 1) for dim in dims], bool)
            for spans in self.cut.spans:
                covered[tuple(slice(*spans[dim][2:]) if dim else slice(None) for dim in dims)] = True
        return self._covered[dims]

    def _number_of(self, name: PieceName) -> int:
        """Return a piece's place in the order of rows, counted as its name does. MITgcm gives a column and a row."""
        numbers = [int(digits) for digits in re.findall("[0-9]+", name.mark)]
        return numbers[0] if len(numbers) == 1 else (numbers[1] - 1) * self._columns + numbers[0] - 1

    @functools.cached_property
    def _columns(self) -> int:
        """The pieces in a row, if all have the size of the first. The last dimension that is cut runs along rows."""
        dim = max((stored.dims for stored in self._headers[0].variables.values()), key=len)[-1]
        return max(self.dimensions[dim] // self._headers[0].claims.dimensions[dim], 1)

    def _names_between(self, before: int, after: int) -> list[str]:
        """Return the names of the absent pieces whose numbers lie between two."""
        model = self.names[0]
        there = set(map(self._number_of, self.names))
        absent = [number for number in range(before + 1, after) if number not in there]
        if model.mark.count(".") == 2:
            return [model.numbered(number % self._columns + 1, number // self._columns + 1) for number in absent]
        return [model.numbered(number) for number in absent if number or "t" not in model.mark]

    def absent_at(self, point: Mapping[str, int]) -> str:
        """Name the absent piece that would hold a point of the grid, or the few that could."""
        point = {dim: index for dim, index in point.items() if dim in self.cut.sizes}
        before, after = [-1], list[int]()
        for name, spans in zip(self.names, self.cut.spans, strict=True):
            # Pieces are numbered row by row. This compares rows first, and then columns.
            sides = (
                (index >= spans[dim].inner_stop) - (index < spans[dim].inner_first) for dim, index in point.items()
            )
            (before if next(filter(None, sides), 0) > 0 else after).append(self._number_of(name))
        stated = self._headers[0].claims.attrs.get("NumFilesInSet", (0,))[0]
        names = self._names_between(max(before), min(after, default=max(max(before) + 2, min(stated, MOST_PIECES))))
        where = ", ".join(f"{dim} {index + 1}" for dim, index in point.items())
        return f"the piece at {where}" + (f" ({' or '.join(names[:3])}{', ...' * (len(names) > 3)})" if names else "")


@functools.lru_cache(maxsize=64)
def _piece_set(whole: Path, format_of: FormatOf, versions: tuple[tuple[PieceName, int, int, int], ...]) -> PieceSet:
    return PieceSet(whole, [name for name, *_ in versions], format_of)


def piece_set(whole: Path, format_of: FormatOf) -> PieceSet:
    """Return the pieces that a path stands for. They are described again only if one has changed."""
    names = pieces_of(whole)
    if not 0 < len(names) <= MOST_PIECES:
        raise InputError(f"{whole} has {len(names):,} pieces; 1 to {MOST_PIECES:,} are needed")
    with read_errors(whole):
        states = [os.stat(os.path.join(whole.parent, "".join(name))) for name in names]
    versions = zip(names, states, strict=True)
    return _piece_set(whole, format_of, tuple((name, s.st_ino, s.st_size, s.st_ctime_ns) for name, s in versions))
