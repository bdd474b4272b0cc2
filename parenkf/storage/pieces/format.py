"""A file in pieces, as a format of members."""

import contextlib
import dataclasses
import functools
from collections.abc import Collection
from pathlib import Path

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog
from parenkf.storage.formats.protocol import (
    Advance,
    DirectVariable,
    HasCompanions,
    Index,
    KnowsItsGrid,
    Layout,
    OpenCopy,
    SharedCopy,
)
from parenkf.storage.pieces.copies import EditedPieces, SharedPieces
from parenkf.storage.pieces.headers import claims_of
from parenkf.storage.pieces.joined import JoinedVariable
from parenkf.storage.pieces.names import pieces_of
from parenkf.storage.pieces.piece_set import FormatOf, PieceSet, piece_set
from parenkf.storage.pieces.placement import AXIS_ATTRIBUTE, GLOBAL_ATTRIBUTES, is_a_piece
from parenkf.storage.scratch import Scratch


class OpenPieces:
    """The `OpenFile`. The attributes of its variables are those in the first piece."""

    def __init__(self, pieces: PieceSet) -> None:
        self.pieces = pieces
        self.dimensions = pieces.dimensions
        self.names = dict.fromkeys(pieces.variable_names).keys()

    @functools.cached_property
    def layouts(self) -> dict[str, Layout]:
        """Return the layouts of all variables, as if the file were whole."""
        with contextlib.closing(self.pieces.format.open(self.pieces.paths[0])) as first:
            return {name: self._widened(first.layout(name)) for name in self.names}

    def _widened(self, layout: Layout) -> Layout:
        chunk = None
        if layout.compressed and layout.chunk:  # other pieces have their chunks elsewhere, so slabs are whole planes
            chunk = tuple(self.pieces.cut.sizes.get(dim, n) for dim, n in zip(layout.dims, layout.chunk, strict=True))
        shape = tuple(self.dimensions[dim] for dim in layout.dims)
        return layout._replace(shape=shape, chunk=chunk, seams={} if chunk else self.pieces.seams)

    def layout(self, name: str) -> Layout:
        return self.layouts[name]

    def direct(self, names: Collection[str]) -> dict[str, DirectVariable]:
        return {name: self.pieces.variable(name) for name in names if self.pieces.variable(name).arrangement.is_direct}

    def read(self, name: str, index: Index, out: Floats) -> None:
        self.pieces.variable(name).read(index, out)

    def close(self) -> None:
        """No piece is kept open."""


def _load_axis(variable: JoinedVariable) -> Floats:
    """Read an axis. Where a whole row or column of pieces is absent, there is only land, and it goes on evenly."""
    from scipy.interpolate import make_interp_spline

    values = variable.read_box(None)
    known = np.flatnonzero(~np.isnan(values))
    if 1 < len(known) < len(values):
        lacking = np.flatnonzero(np.isnan(values))
        values[lacking] = make_interp_spline(known, values[known], k=1)(lacking)
    return values


class Pieces:
    """The `MemberFormat` of a path that does not exist, but whose pieces do. `format_of` gives that of a piece."""

    def __init__(self, format_of: FormatOf) -> None:
        self._format_of = format_of

    def recognizes(self, path: Path) -> bool:
        return bool(pieces_of(path))

    def are_pieces(self, paths: list[Path]) -> bool:
        """Return whether files with the names of one set's pieces say that they lie in different parts of a grid."""
        claims = []
        for path in paths[:2]:
            try:
                with contextlib.closing(self._format_of(path).open(path)) as file:
                    claims.append(claims_of(file))
            except InputError:  # it will be refused when it is read
                continue
            if not is_a_piece(claims[-1]):
                return False
        return bool(claims) and claims[:1] != claims[1:]

    def catalog(self, path: Path, member_dimension: str | None, is_grid: bool) -> Catalog:
        pieces = piece_set(path, self._format_of)
        catalog = pieces.format.catalog(pieces.paths[0], member_dimension, is_grid)
        names = set(pieces.variable_names)
        for name, first in catalog.items():
            attrs = {key: value for key, value in first.file.attrs.items() if key not in GLOBAL_ATTRIBUTES}
            catalog[name] = dataclasses.replace(first, file=first.file._replace(path=path, attrs=attrs))
            if name in names:
                variable = pieces.variable(name)
                read_box = functools.partial(variable.read_box, member_dimension)
                has_gaps = first.dims == (name,) and not pieces.covered(first.dims).all()
                catalog[name] = dataclasses.replace(
                    catalog[name],
                    shape=tuple(pieces.dimensions[dim] for dim in first.dims),
                    attrs={key: value for key, value in first.attrs.items() if key != AXIS_ATTRIBUTE},
                    load=functools.partial(_load_axis, variable) if has_gaps else read_box,
                    read_box=read_box,
                )
        return catalog

    def open(self, path: Path) -> OpenPieces:
        return OpenPieces(piece_set(path, self._format_of))

    def _pairs(self, path: Path, target: Path) -> list[tuple[Path, Path]]:
        return [(name.within(path), name.within(target)) for name in pieces_of(path)]

    def moves(self, path: Path, target: Path) -> list[tuple[Path, Path]]:
        pairs = self._pairs(path, target)
        form = self._format_of(pairs[0][0])
        return [move for pair in pairs for move in form.moves(*pair)] if isinstance(form, HasCompanions) else pairs

    def grid_files(self, path: Path) -> list[Path]:
        first = pieces_of(path)[0].within(path)
        form = self._format_of(first)
        return form.grid_files(first) if isinstance(form, KnowsItsGrid) else []

    def files_of(self, path: Path) -> list[Path]:
        return [file for file, _ in self.moves(path, path)]

    def copy(self, source: Path, target: Path) -> None:
        pairs = self._pairs(source, target)
        form = self._format_of(pairs[0][0])
        for pair in pairs:
            form.copy(*pair)

    def edit(self, source: Path, target: Path, scratch: Scratch) -> OpenCopy:
        file = self.open(source)
        return EditedPieces(file.pieces, target, file.layouts, scratch)

    def share(self, source: Path, target: Path, names: Collection[str]) -> SharedCopy | None:
        file = self.open(source)
        if not file.names >= set(names):
            return None
        shared = SharedPieces(file.pieces, target, {name: file.layout(name) for name in names})
        return shared if shared.is_possible() else None

    def advance_clock(self, path: Path, advance: Advance) -> None:
        for piece, _ in self._pairs(path, path):
            self._format_of(piece).advance_clock(piece, advance)
