"""Where each piece of a file lies in the whole grid, by what the pieces say of themselves.

FMS: each axis that is cut has `domain_decomposition`, with its first and last index in the whole and in the piece.
NEMO: the attributes DOMAIN_* give the piece's first index and its halos. Pieces of land only are not counted.
ROMS: `partition` is the piece's column and row, and the counts of both (CROCO); or its number, the count of pieces,
and its first indices (UCLA). These pieces do not overlap.
MITgcm's netCDF: `tile_number` counts rows of tiles, each of `sNx` by `sNy` cells. Neighbours share their edges.
Indices count from 1 in the files, and from 0 here.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

AXIS_ATTRIBUTE = "domain_decomposition"
GLOBAL_ATTRIBUTES = (
    *("NumFilesInSet", "partition", "tile_number", "sNx", "sNy", "Nx", "Ny"),
    *("DOMAIN_number", "DOMAIN_number_total", "DOMAIN_dimensions_ids", "DOMAIN_size_global", "DOMAIN_size_local"),
    *("DOMAIN_position_first", "DOMAIN_halo_size_start", "DOMAIN_halo_size_end"),
)


class Claims(NamedTuple):
    """What one file says of its place."""

    dimensions: Mapping[str, int]
    attrs: Mapping[str, tuple[int, ...]]  # those of GLOBAL_ATTRIBUTES that it has
    axes: Mapping[str, tuple[int, ...]]  # the AXIS_ATTRIBUTE, by dimension


def whole_numbers(attrs: Mapping[str, Any]) -> dict[str, tuple[int, ...]]:
    """Return those of some attributes that hold whole numbers."""
    arrays = {name: np.ravel(value) for name, value in attrs.items()}
    return {name: tuple(values.tolist()) for name, values in arrays.items() if values.dtype.kind in "iu"}


class Span(NamedTuple):
    """Where a piece lies along one dimension of the whole."""

    first: int
    stop: int
    inner_first: int  # what lies outside these two is a halo: a copy of a neighbour's values
    inner_stop: int

    @staticmethod
    def plain(first: int, count: int) -> "Span":
        """Return a span that has no halo."""
        return Span(first, first + count, first, first + count)


class Cut(NamedTuple):
    """How a file is cut into the pieces that are there."""

    sizes: Mapping[str, int]  # of the whole, along the dimensions that are cut
    spans: Sequence[Mapping[str, Span]]  # by piece
    absent_are_land: bool = False  # the model vouches for it


class Incomplete(Exception):
    """Pieces are absent without which the others cannot be used."""

    def __init__(self, total: int) -> None:
        self.total = total


def _sizes_agreed(sizes: Sequence[Mapping[str, int]]) -> Mapping[str, int]:
    if any(other != sizes[0] for other in sizes):
        raise ValueError("they differ on the size of the whole grid")
    return sizes[0]


def _is_of_fms(claims: Claims) -> bool:
    return any(len(ends) == 4 and ends[:2] != ends[2:] for ends in claims.axes.values())


def _cut_by_fms(pieces: Sequence[Claims]) -> Cut:
    sizes = _sizes_agreed([{dim: ends[1] - ends[0] + 1 for dim, ends in piece.axes.items()} for piece in pieces])
    spans = []
    for piece in pieces:
        spans.append({dim: Span.plain(ends[2] - ends[0], ends[3] - ends[2] + 1) for dim, ends in piece.axes.items()})
    return Cut(sizes, spans)


def _is_of_nemo(claims: Claims) -> bool:
    local, whole = (claims.attrs.get(f"DOMAIN_size_{kind}") for kind in ("local", "global"))
    # Some tools that join the pieces leave the first one's attributes in the result.
    is_as_stated = bool(local and set(local) <= set(claims.dimensions.values()))
    return is_as_stated and local != whole and claims.attrs.get("DOMAIN_number_total", (1,))[0] > 1


def _nemo_axes(claims: Claims) -> dict[str, int]:
    """Return 0 for each dimension along x, and 1 along y. XIOS's numbers of the two are not to be relied on."""
    named = {dim: "xy".index(dim[0]) for dim in claims.dimensions if dim.partition("_")[0] in ("x", "y")}
    dims = list(claims.dimensions)
    return named or {dims[number - 1]: axis for axis, number in enumerate(claims.attrs["DOMAIN_dimensions_ids"])}


def _nemo_span(claims: Claims, axis: int) -> Span:
    first = claims.attrs["DOMAIN_position_first"][axis] - 1
    stop = first + claims.attrs["DOMAIN_size_local"][axis]
    size = claims.attrs["DOMAIN_size_global"][axis]
    before, after = (claims.attrs.get(f"DOMAIN_halo_size_{end}", (0, 0))[axis] for end in ("start", "end"))
    # At the edge of the whole grid there is no neighbour to have the halo's values.
    return Span(first, stop, first + before if first > 0 else 0, stop - after if stop < size else size)


def _cut_by_nemo(pieces: Sequence[Claims]) -> Cut:
    axes = _nemo_axes(pieces[0])
    sizes = [{dim: piece.attrs["DOMAIN_size_global"][axis] for dim, axis in axes.items()} for piece in pieces]
    totals = {piece.attrs["DOMAIN_number_total"][0] for piece in pieces}
    if len(totals) > 1:
        raise ValueError("they differ on the number of pieces")
    if len(pieces) < min(totals):
        raise Incomplete(min(totals))
    spans = [{dim: _nemo_span(piece, axis) for dim, axis in axes.items()} for piece in pieces]
    return Cut(_sizes_agreed(sizes), spans, absent_are_land=True)


def _is_of_roms(claims: Claims) -> bool:
    partition = claims.attrs.get("partition", ())
    return len(partition) == 4 and partition not in ((0, 0, 1, 1), (0, 1, 1, 1))


def _cut_by_roms(pieces: Sequence[Claims]) -> Cut:
    partitions = [piece.attrs["partition"] for piece in pieces]
    column, row, columns, rows = partitions[0]
    is_of_croco = len({partition[2:] for partition in partitions}) == 1 and column < columns and row < rows
    total = columns * rows if is_of_croco else partitions[0][1]
    places = [partition[:2] if is_of_croco else partition[2:] for partition in partitions]
    lines = [sorted({place[axis] for place in places}) for axis in range(2)]
    # The sizes of an absent piece are known only from others in its row and its column.
    if len(lines[0]) * len(lines[1]) < total if is_of_croco else len(pieces) < total:
        raise Incomplete(total)
    sizes = {}
    spans: list[dict[str, Span]] = [{} for _ in pieces]
    for axis, prefix in enumerate(("xi_", "eta_")):
        for dim in (dim for dim in pieces[0].dimensions if dim.startswith(prefix)):
            counts = {place[axis]: piece.dimensions[dim] for place, piece in zip(places, pieces, strict=True)}
            *firsts, sizes[dim] = itertools.accumulate((counts[line] for line in lines[axis]), initial=0)
            first_of = dict(zip(lines[axis], firsts, strict=True))
            if not is_of_croco and dim.endswith("_rho") and any(line != k + 1 for line, k in first_of.items()):
                raise ValueError(f"their sizes along {dim} do not lead to the first indices in `partition`")
            for place, of_piece in zip(places, spans, strict=True):
                of_piece[dim] = Span.plain(first_of[place[axis]], counts[place[axis]])
    return Cut(sizes, spans, absent_are_land=not is_of_croco)


def _is_of_mitgcm(claims: Claims) -> bool:
    attrs = claims.attrs
    is_described = {"tile_number", "sNx", "sNy", "Nx", "Ny"} <= attrs.keys()
    # The tools that join tiles keep these attributes, so the dimensions must be a tile's too.
    tile = [(claims.dimensions.get(axis.upper()), attrs.get(f"sN{axis}", (0,))[0]) for axis in "xy"]
    is_a_tile = all(size in (None, stated) for size, stated in tile) and any(size for size, _ in tile)
    return is_described and is_a_tile and (attrs["sNx"], attrs["sNy"]) != (attrs["Nx"], attrs["Ny"])


def _cut_by_mitgcm(pieces: Sequence[Claims]) -> Cut:
    sizes, spans = [], []
    for piece in pieces:
        stated = {name: values[0] for name, values in piece.attrs.items()}
        row, column = divmod(stated["tile_number"] - 1, stated["Nx"] // stated["sNx"])
        along = {"X": ("x", column), "Xp1": ("x", column), "Y": ("y", row), "Yp1": ("y", row)}
        along = {dim: place for dim, place in along.items() if dim in piece.dimensions}
        sizes.append({dim: stated[f"N{axis}"] + dim.endswith("p1") for dim, (axis, _) in along.items()})
        spans.append(
            {dim: Span.plain(k * stated[f"sN{axis}"], piece.dimensions[dim]) for dim, (axis, k) in along.items()}
        )
    return Cut(_sizes_agreed(sizes), spans)


_MODELS: list[tuple[Callable[[Claims], bool], Callable[[Sequence[Claims]], Cut]]] = [
    (_is_of_fms, _cut_by_fms),
    (_is_of_nemo, _cut_by_nemo),
    (_is_of_roms, _cut_by_roms),
    (_is_of_mitgcm, _cut_by_mitgcm),
]


def is_a_piece(claims: Claims) -> bool:
    """Return whether a file says that it holds only a part of a grid."""
    return any(recognizes(claims) for recognizes, _ in _MODELS)


def cut_of(pieces: Sequence[Claims]) -> Cut:
    """Place the pieces of one file. Raises `Incomplete`, or a `ValueError` whose text says why they do not fit."""
    try:
        return next(place for recognizes, place in _MODELS if recognizes(pieces[0]))(pieces)
    except (LookupError, ZeroDivisionError) as error:
        raise ValueError(f"one does not say where it lies ({error})") from None
