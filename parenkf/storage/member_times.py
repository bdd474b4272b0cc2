"""Noticing a member from another time, such as the restart that a failed forecast left behind."""

import collections
import math

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import listing, warn
from parenkf.parallel.world import World
from parenkf.state.clock import date_text
from parenkf.state.fields import Schema
from parenkf.state.inference import date_of, is_time
from parenkf.storage.formats.registry import catalog_in
from parenkf.storage.members import MemberFiles


def share_one_time(config: Config) -> bool:
    """Whether the members are meant to be valid at one time, unlike an archive's."""
    along_time = is_time(config.ensemble.member_dimension or "", {})
    return not (config.ensemble.mixed_times or config.filter.scheme.static or along_time)


def _date_of_member(files: MemberFiles, member: int, variable: str) -> float:
    catalogs = (catalog_in(path, files.dimension) for path in files.members[member].paths)
    return next((date_of(catalog, variable) for catalog in catalogs if variable in catalog), math.nan)


def warn_of_other_times(world: World, files: MemberFiles, schema: Schema) -> None:
    """Collective."""
    firsts = [run.start for run in files.runs()]
    with world.together():
        own = [_date_of_member(files, member, schema.names[0]) for member in firsts[world.part_of(len(firsts))]]
    dates = {
        member: date
        for member, date in zip(firsts, np.concatenate(world.gather(own)).round(), strict=True)
        if date == date
    }
    usual = collections.Counter(dates.values()).most_common(1)
    others = [member for member, date in dates.items() if date != usual[0][0]]
    if others:
        said = listing((f"{files.label(m)} ({date_text(dates[m], schema.calendar)})" for m in others), 3)
        warn(
            f"the members are valid at {date_text(usual[0][0], schema.calendar)}, but for {said}; "
            "replace those, or set ensemble.mixed_times = true if that is meant"
        )
