"""All ranks share the reading: each takes some of the files, or some rows of a large one."""

import itertools
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from parenkf.config import tables
from parenkf.config.tables import Config, Observations
from parenkf.errors import InputError, listing, warn, warn_of_idle_setting
from parenkf.observations.readers.columns import ReaderOptions
from parenkf.observations.readers.files import observation_paths, read_observation_file
from parenkf.observations.readers.gzipped import unpacked
from parenkf.observations.readers.placing import on_the_grid
from parenkf.observations.readers.registry import READERS_SETTINGS, all_formats, format_of
from parenkf.observations.readers.shares import PartRead, Share
from parenkf.observations.table import Surface, Table
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.storage.watch import Watch

Kept = TypeVar("Kept")
Order = tuple[int, int, int]  # of a table: its file, its variable within that, and its share of the variable

# Bytes
SMALLEST_PART = 1 << 20
LARGEST_PART = 16 << 20


class FileRead(NamedTuple):
    """What `check` says of one file."""

    path: Path
    format: str
    observations: int


class _Part(NamedTuple):
    number: int  # of its file
    path: Path
    format: str
    share: Share


def _share_out(paths: list[Path], ranks: int, may_split: bool) -> list[list[_Part]]:
    """Consecutive parts for each rank, of about equal bytes."""
    sizes = [path.stat().st_size for path in paths]
    total = sum(sizes)
    usual = min(max(total // ranks, SMALLEST_PART), LARGEST_PART)
    by_rank: list[list[_Part]] = [[] for _ in range(ranks)]
    before = 0
    for number, (path, size) in enumerate(zip(paths, sizes, strict=True)):
        form = format_of(path)
        count = max(round(size / usual), 1) if may_split and all_formats()[form].read_part else 1
        for share in (Share(k, count) for k in range(count)):
            own = share.of(size)
            middle = before + (own.start + own.stop) // 2
            by_rank[middle * ranks // (total + 1)].append(_Part(number, path, form, share))
        before += size
    return by_rank


def _try_part(part: _Part, config: Config, schema: Schema) -> PartRead | None:
    read_part = all_formats()[part.format].read_part
    assert read_part
    try:
        with np.errstate(all="ignore"), unpacked(part.path) as plain:
            found = read_part(plain, ReaderOptions.of(config, schema), part.share)
        if not found or any(table.surface == Surface.LINE for table in found.tables):
            return None  # only all the places together tell whether they are fractions of the line
        return found._replace(
            tables=[on_the_grid(f"{part.path}", table, schema, config.observations) for table in found.tables]
        )
    except (InputError, OSError):
        return None  # reading the whole file will name the fault, and its line


def _in_doubt(outcomes: Iterable[tuple[Path, PartRead | None]]) -> set[Path]:
    """The files whose parts, which come in order, might not add up to what one reader would make of the whole."""
    doubtful = set()
    assumed: dict[tuple[Path, int], object] = {}
    reached: dict[Path, int] = {}
    for path, found in outcomes:
        if found is None:
            doubtful.add(path)
            continue
        if any(
            guess is not None and assumed.setdefault((path, k), guess) != guess for k, guess in enumerate(found.assumed)
        ):
            doubtful.add(path)
        if found.follows:
            if found.follows[0] != reached.get(path, 0):
                doubtful.add(path)
            reached[path] = found.follows[1]
    return doubtful


def _warn_of_idle_settings(formats: set[str], settings: tables.Observations) -> None:
    used = {key for form in formats for key in all_formats()[form].uses}
    for key in READERS_SETTINGS if formats else ():
        name, _, role = key.partition(".")
        is_set = role in settings.columns if role else getattr(settings, name) != getattr(Observations(), name)
        if is_set and key not in used:
            users = " or ".join(form for form in all_formats() if key in all_formats()[form].uses)
            warn_of_idle_setting(f"observations.{key}", f"no file is {users}")


def _report_skipped(path: Path, messages: list[tuple[int, str]], observations: int) -> None:
    """Warn of the messages of a file that were left out, by reason; or refuse a file that has nothing else."""
    by_reason: dict[str, list[int]] = {}
    for number, reason in messages:
        by_reason.setdefault(reason, []).append(number)
    for reason, numbers in by_reason.items():
        if not observations:
            raise InputError(f"{path} has no observation that can be read; of its message {numbers[0]}, {reason}")
        warn(f"{len(numbers):,} of the messages of {path} are left out ({listing(numbers, 10)}); of each, {reason}")


def read_in_parts(
    world: World, config: Config, schema: Schema, keep: Callable[[Table], Kept]
) -> tuple[dict[Order, Kept], list[FileRead]]:
    """Collective: what `keep` makes of this rank's tables, each by its place in the order of all; and the files."""
    paths = world.from_root(lambda: observation_paths(config))
    may_split = not config.observations.winds  # a speed and its direction may lie far apart in a file
    watch, by_rank = world.from_root(lambda: (Watch(paths), _share_out(paths, world.size, may_split)))
    kept: dict[_Part, list[Kept]] = {}
    rows: dict[_Part, int] = {}
    skipped: dict[_Part, list[tuple[int, str]]] = {}
    outcomes: list[tuple[Path, PartRead | None]] = []

    def take(part: _Part, found: list[Table]) -> None:
        kept[part] = [keep(table) for table in found]
        rows[part] = sum(map(len, found))
        skipped[part] = [message for table in found for message in table.skipped]

    with world.together():
        for part in by_rank[world.rank]:
            if part.share.parts == 1:
                take(part, [read_observation_file(part.path, config, schema)])
            elif (part.path, None) not in outcomes:
                found = _try_part(part, config, schema)
                outcomes.append((part.path, found._replace(tables=[]) if found else None))
                take(part, found.tables if found else [])
    doubtful = _in_doubt(itertools.chain(*world.gather(outcomes)))
    with world.together():
        for part in by_rank[world.rank]:
            if part.path in doubtful:
                take(part, [] if part.share.number else [read_observation_file(part.path, config, schema)])
    world.from_root(watch.require_unchanged)
    counts: dict[tuple[Path, str], int] = {}
    for part, count in itertools.chain(*world.gather(list(rows.items()))):
        counts[part.path, part.format] = counts.get((part.path, part.format), 0) + count
    left_out: dict[Path, list[tuple[int, str]]] = {}
    for part, messages in itertools.chain(*world.gather(list(skipped.items()))):
        left_out.setdefault(part.path, []).extend(messages)
    for (path, _), count in counts.items():
        _report_skipped(path, left_out[path], count)
    _warn_of_idle_settings({form for _, form in counts}, config.observations)
    mine = {(part.number, k, part.share.number): one for part, some in kept.items() for k, one in enumerate(some)}
    return mine, [FileRead(*file, count) for file, count in counts.items()]
