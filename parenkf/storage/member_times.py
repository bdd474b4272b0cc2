"""Noticing a member from another time, such as the restart that a failed forecast left behind."""

import collections
from pathlib import Path

from parenkf.config.tables import Config
from parenkf.errors import listing, warn
from parenkf.parallel.world import World
from parenkf.state.clock import Moment
from parenkf.state.fields import Schema
from parenkf.state.valid_times import is_time, moment_of
from parenkf.storage.members import MemberFiles, joined_catalog
from parenkf.storage.tiles import group_tiles


def share_one_time(config: Config) -> bool:
    """Whether the members are meant to be valid at one time, unlike an archive's."""
    along_time = is_time(config.ensemble.member_dimension or "", {})
    return not (config.ensemble.mixed_times or config.filter.traits.static or along_time)


def moments_of(files: MemberFiles, member: int, schema: Schema) -> dict[Path, Moment]:
    """When each of a member's files is valid, of those that hold an analysed variable and say so."""
    found = {}
    for path, *_ in group_tiles(files.members[member].paths):
        catalog = joined_catalog([path], files.dimension, record=files.record)
        for name in [name for name in schema.names if name in catalog][:1]:
            found[path] = moment_of(catalog, name)
    return {path: moment for path, moment in found.items() if moment.is_known}


def warn_of_other_times(world: World, files: MemberFiles, schema: Schema) -> None:
    """Collective. The files of a coupled model's components must agree too."""
    if not schema.valid.is_known and len(group_tiles(files.members[0].paths)) == 1:
        return
    firsts = [run.start for run in files.runs()]
    with world.together():
        own = [moments_of(files, member, schema) for member in firsts[world.part_of(len(firsts))]]
    moments = {path: moment for theirs in world.gather(own) for member in theirs for path, moment in member.items()}
    for is_dated in (True, False):
        alike = {path: moment for path, moment in moments.items() if moment.dated == is_dated}
        for usual, _ in collections.Counter(alike.values()).most_common(1):
            others = [f"{path} ({own.text(schema.calendar)})" for path, own in alike.items() if own.differs_from(usual)]
            if others:
                warn(
                    f"the members are valid at {usual.text(schema.calendar)}, but for {listing(others, 3)}; "
                    "replace those, or set ensemble.mixed_times = true if that is meant"
                )
