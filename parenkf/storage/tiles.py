"""Members whose files are the tiles of one grid, as FV3 writes the six faces of its cubed sphere."""

import functools
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from parenkf.errors import InputError, listing
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import TILE, Catalog, Variable

_NUMBER = re.compile(r"(?<![a-z])tile_?(\d+)(?!\d)", re.I)


def group_tiles(paths: Iterable[Path]) -> list[tuple[Path, ...]]:
    """Files whose names differ only in the number after "tile" go together, in the order of that number."""
    groups: list[dict[int, Path]] = []
    latest: dict[Path, dict[int, Path]] = {}
    for path in paths:
        found = _NUMBER.search(path.name)
        key = path.with_name(_NUMBER.sub("tile", path.name))
        number = int(found[1]) if found else 0
        if key not in latest or number in latest[key]:  # a file may be listed twice
            latest[key] = {}
            groups.append(latest[key])
        latest[key][number] = path
    return [tuple(group[number] for number in sorted(group)) for group in groups]


def require_same_tiles(groups: Sequence[tuple[Path, ...]]) -> None:
    """Refuse members of which one lacks a tile."""
    numbers = [[found[1] for path in group for found in _NUMBER.finditer(path.name)] for group in groups]
    fullest = max(numbers, key=len)
    for group, of_group in zip(groups, numbers, strict=True):
        if of_group != fullest and max(map(len, groups)) > 1:
            raise InputError(
                f"{group[0]} has the tiles {listing(of_group) or 'none'}, but others have {listing(fullest)}"
            )


def is_tiled(shape: Sequence[int]) -> bool:
    """Return whether a variable of this shape differs from tile to tile. Axes and coefficients are the same on all."""
    return sum(size > 1 for size in shape) > 1


def _stacked(tiles: Sequence[Variable]) -> Floats:
    return np.stack([tile.load() for tile in tiles])


def _stacked_box(tiles: Sequence[Variable], box: tuple[slice, ...]) -> Floats:
    return np.stack([tile.read_box(box[1:]) for tile in tiles[box[0]] if tile.read_box])


def stack_tiles(parts: Sequence[Catalog]) -> Catalog:
    """One catalog, in which each tiled variable has the tile as its first dimension."""
    if len(parts) == 1:
        return parts[0]
    stacked = dict(parts[0])
    for name, first in parts[0].items():
        if is_tiled(first.shape):
            for part in parts:
                if name not in part or (part[name].dims, part[name].shape) != (first.dims, first.shape):
                    other = next(iter(part.values())).file.path if part else "another tile"
                    raise InputError(f"{other} lacks the {name} {first.shape} that the tile {first.file.path} has")
            tiles = [part[name] for part in parts]
            stacked[name] = Variable(
                name,
                (TILE, *first.dims),
                (len(parts), *first.shape),
                first.attrs,
                load=functools.partial(_stacked, tiles),
                read_box=functools.partial(_stacked_box, tiles),
                file=first.file._replace(tiles=len(parts)),
            )
    return stacked


def by_tile(box: tuple[slice, ...], values: Floats, files: int) -> list[tuple[int, tuple[slice, ...], Floats]]:
    """For a box of a variable that lies in so many files: each one's number, its box, and its part of the values."""
    if files == 1:
        return [(0, box, values)]
    return [(tile, box[1:], part) for tile, part in zip(range(files)[box[0]], values, strict=True)]
