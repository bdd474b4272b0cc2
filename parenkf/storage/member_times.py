"""Noticing a member from another time, such as the restart that a failed forecast left behind."""

import collections
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from parenkf.config.tables import Config
from parenkf.errors import listing, warn
from parenkf.parallel.world import World
from parenkf.state.catalog import Catalog
from parenkf.state.clock import Moment
from parenkf.state.fields import Schema
from parenkf.state.valid_times import dated_coordinate, is_time, moment_of
from parenkf.storage.members import MemberFiles, joined_catalog
from parenkf.storage.tiles import group_tiles

_ADVICE = "replace those, or set ensemble.mixed_times = true if that is meant"


def share_one_time(config: Config) -> bool:
    """Return whether the members are meant to be valid at one time, unlike an archive's."""
    along_time = is_time(config.ensemble.member_dimension or "", {})
    return not (config.ensemble.mixed_times or config.filter.traits.static or along_time)


def _catalogs_of(files: MemberFiles, member: int) -> Iterator[tuple[Path, Catalog]]:
    for path, *_ in group_tiles(files.members[member].paths):
        yield path, joined_catalog([path], files.dimension, record=files.record)


def moments_of(files: MemberFiles, member: int, schema: Schema) -> dict[Path, Moment]:
    """When each of a member's files is valid, of those that hold an analysed variable and say so."""
    found = {}
    for path, catalog in _catalogs_of(files, member):
        for name in [name for name in schema.names if name in catalog][:1]:
            found[path] = moment_of(catalog, name)
    return {path: moment for path, moment in found.items() if moment.is_known}


class _Timing(NamedTuple):
    """When one member's variables are valid, and over what periods."""

    moments: dict[str, Moment]  # by file, and for each further time in it
    periods: dict[tuple[str, Path], str]  # CF's cell_methods, by variable and file


def _timing_of(files: MemberFiles, member: int, schema: Schema) -> _Timing:
    timing = _Timing({}, {})
    for path, catalog in _catalogs_of(files, member):
        names = [name for name in schema.names if name in catalog]
        timing.periods.update({(name, path): catalog[name].text("cell_methods") for name in names})
        by_axis = {getattr(dated_coordinate(catalog, catalog[name]), "name", ""): name for name in reversed(names)}
        for name in names[:1]:
            first = timing.moments[f"{path}"] = moment_of(catalog, name)
            others = {f"{other} in {path}": moment_of(catalog, other) for other in by_axis.values() if other != name}
            timing.moments.update({label: moment for label, moment in others.items() if moment.differs_from(first)})
    return timing


def _warn_of_moments(moments: dict[str, Moment], calendar: str) -> None:
    for is_dated in (True, False):
        alike = {label: moment for label, moment in moments.items() if moment.is_known and moment.dated == is_dated}
        for usual, _ in collections.Counter(alike.values()).most_common(1):
            others = [
                f"{label} ({moment.text(calendar)})" for label, moment in alike.items() if moment.differs_from(usual)
            ]
            if others:
                warn(f"the members are valid at {usual.text(calendar)}, but for {listing(others, 3)}; {_ADVICE}")


def _warn_of_periods(periods: dict[tuple[str, Path], str]) -> None:
    by_name: dict[str, dict[Path, str]] = {}
    for (name, path), period in periods.items():
        if period:
            by_name.setdefault(name, {})[path] = period
    for name, by_path in by_name.items():
        ((usual, _),) = collections.Counter(by_path.values()).most_common(1)
        others = [f"{path} ({moment!r})" for path, moment in by_path.items() if moment != usual]
        if others:
            warn(f"the members' {name} is {usual!r}, but for {listing(others, 3)}; {_ADVICE}")


def warn_of_other_times(world: World, files: MemberFiles, schema: Schema) -> None:
    """Collective. The files of a coupled model's components must agree too, and so must a file's variables."""
    if not schema.valid.is_known and len(group_tiles(files.members[0].paths)) == 1:
        return
    firsts = [run.start for run in files.runs()]
    with world.together():
        own = [_timing_of(files, member, schema) for member in firsts[world.part_of(len(firsts))]]
    timings = [timing for theirs in world.gather(own) for timing in theirs]
    _warn_of_moments({label: moment for timing in timings for label, moment in timing.moments.items()}, schema.calendar)
    _warn_of_periods({key: period for timing in timings for key, period in timing.periods.items()})
