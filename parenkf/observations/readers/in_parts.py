"""All ranks share the reading: each takes some of the files, or some lines of a large CSV."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from parenkf.config import tables
from parenkf.config.tables import Config, Observations
from parenkf.errors import InputError, warn_of_idle_setting
from parenkf.observations.readers.columns import Request
from parenkf.observations.readers.delimited import Spelling, read_csv_part
from parenkf.observations.readers.files import observation_paths, read_observation_file
from parenkf.observations.readers.placing import on_the_grid
from parenkf.observations.readers.registry import CSV, format_of
from parenkf.observations.table import Table
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.storage.watch import Watch

Kept = TypeVar("Kept")

# Bytes
SMALLEST_PART = 1 << 20
LARGEST_PART = 16 << 20


class FileRead(NamedTuple):
    """What `check` says of one file."""

    path: Path
    format: str
    observations: int


class _Part(NamedTuple):
    path: Path
    format: str
    start: int  # in bytes
    end: int
    whole: bool


def _share_out(paths: list[Path], ranks: int) -> list[list[_Part]]:
    """Consecutive parts for each rank, of about equal bytes."""
    formats = [format_of(path) for path in paths]
    sizes = [path.stat().st_size for path in paths]
    usual = min(max(sum(sizes) // ranks, SMALLEST_PART), LARGEST_PART)
    by_rank: list[list[_Part]] = [[] for _ in range(ranks)]
    before = 0
    for path, form, size in zip(paths, formats, sizes, strict=True):
        count = max(round(size / usual), 1) if form == CSV else 1
        for start, end in itertools.pairwise(size * k // count for k in range(count + 1)):
            middle = before + (start + end) // 2
            by_rank[middle * ranks // (sum(sizes) + 1)].append(_Part(path, form, start, end, count == 1))
        before += size
    return by_rank


def _try_part(part: _Part, settings: tables.Observations, schema: Schema) -> tuple[Table, Spelling] | None:
    try:
        with np.errstate(all="ignore"):
            found = read_csv_part(part.path, Request.of(settings, schema), part.start, part.end)
        return (on_the_grid(f"{part.path}", found[0], schema, settings), found[1]) if found else None
    except (InputError, OSError):
        return None  # reading the whole file will name the fault, and its line


def _in_doubt(spellings: list[tuple[Path, Spelling | None]]) -> set[Path]:
    """The files whose parts might not add up to what one reader would make of the whole."""
    doubtful = {path for path, found in spellings if found is None}
    shown: dict[tuple[Path, int], object] = {}
    for path, found in spellings:
        for k, spelling in enumerate(found or ()):
            if spelling is not None and shown.setdefault((path, k), spelling) != spelling:
                doubtful.add(path)
    return doubtful


def _warn_of_idle_settings(formats: set[str], settings: tables.Observations) -> None:
    for key, is_set, form in (
        ("encoding", settings.encoding, CSV),
        ("decimal", settings.decimal, CSV),
        ("min_quality", settings.min_quality != Observations().min_quality, "GHRSST"),
    ):
        if is_set and form not in formats:
            warn_of_idle_setting(f"observations.{key}", f"no file is {form}")


def read_in_parts(
    world: World, config: Config, schema: Schema, keep: Callable[[Table], Kept]
) -> tuple[list[Kept], list[FileRead]]:
    """Collective: what `keep` makes of this rank's tables, which follow those of the ranks before; and the files."""
    paths = world.from_root(lambda: observation_paths(config))
    watch, by_rank = world.from_root(lambda: (Watch(paths), _share_out(paths, world.size)))
    read: dict[_Part, tuple[Kept, int]] = {}
    spellings: list[tuple[Path, Spelling | None]] = []

    def read_whole(part: _Part) -> None:
        table = read_observation_file(part.path, config, schema)
        read[part] = keep(table), len(table)

    with world.together():
        for part in by_rank[world.rank]:
            if part.whole:
                read_whole(part)
            elif (part.path, None) not in spellings:
                found = _try_part(part, config.observations, schema)
                spellings.append((part.path, found[1] if found else None))
                if found:
                    read[part] = keep(found[0]), len(found[0])
    doubtful = _in_doubt(list(itertools.chain(*world.gather(spellings))))
    with world.together():
        for part in by_rank[world.rank]:
            if part.path in doubtful:
                read.pop(part, None)
                if part.start == 0:
                    read_whole(part)
    world.from_root(watch.require_unchanged)
    mine = [part for part in by_rank[world.rank] if part in read]
    counts: dict[tuple[Path, str], int] = {}
    for part, count in itertools.chain(*world.gather([(part, read[part][1]) for part in mine])):
        counts[part.path, part.format] = counts.get((part.path, part.format), 0) + count
    _warn_of_idle_settings({form for _, form in counts}, config.observations)
    return [read[part][0] for part in mine], [FileRead(*file, count) for file, count in counts.items()]
