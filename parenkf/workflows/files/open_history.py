"""The members' histories for one analysis, for groups that run their model by scripts of their own."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError, listing, warn_of_idle_setting
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.screening import Screened, is_candidate
from parenkf.observations.table import Status, Table
from parenkf.observations.validity import require_times
from parenkf.parallel.world import World
from parenkf.storage.carried import assign_to_members
from parenkf.storage.histories import HistoryReader, RecordTimes, StateHistory, Wanted, read_history
from parenkf.storage.matching import members_matching
from parenkf.storage.member_reader import FirstMember
from parenkf.storage.members import MemberFiles
from parenkf.storage.sources import FileSource


def history_paths(config: Config, files: MemberFiles) -> list[list[Path]]:
    """Return each member's files of `model.history`. A pattern counts from its own folder, or from the config's."""
    groups = [member.paths for member in files.members]
    folders = [Path(os.path.commonpath([path.parent for path in paths])) for paths in groups]
    found: list[list[Path]] = [[] for _ in groups]
    for pattern in config.model.history:
        by_member = (
            [members_matching(pattern, folder) for folder in folders] if len(set(folders)) == len(groups) else []
        )
        if not any(by_member) or len({tuple(paths) for paths in by_member if paths}) < sum(map(bool, by_member)):
            matches = members_matching(pattern, config.folder)
            by_member = list(map(list, assign_to_members(dict.fromkeys(matches), groups)[0]))
        for paths, more in zip(found, by_member, strict=True):
            paths += more
    return found


class Histories(NamedTuple):
    """Times are those of the observations. Between two `edges`, the same record of every variable is the nearest."""

    by_member: Mapping[int, StateHistory]
    first: FirstMember
    edges: Floats
    limits: tuple[float, float]  # beyond these, no record is near

    def slot_of(self, time: Floats) -> Indices:
        """Return a number that is the same for the times that meet the same records."""
        return np.searchsorted(self.edges, np.nan_to_num(time), "right").astype(np.int32)

    def in_slot(self, slot: int) -> HistoryReader:
        """Return the members as the observations of one slot see them."""
        ends = np.concatenate([self.edges[:1] - 1, self.edges, self.edges[-1:] + 1]) if len(self.edges) else np.zeros(2)
        return HistoryReader(self.by_member, self.first, float(ends[slot : slot + 2].mean()))

    def within_limits(self, screened: Screened) -> Screened:
        """Return the same observations, of which those that no record is near are left out."""
        time = screened.table.time
        is_far = is_candidate(screened.status) & ~((time >= self.limits[0]) & (time <= self.limits[1]))
        return screened._replace(status=np.where(is_far, Status.OUTSIDE_WINDOW, screened.status).astype(np.int8))


def _times_of(state: StateHistory) -> dict[str, list[float]]:
    return {name: [record.time for record in records] for name, records in state.history.items()}


def _require_same_times(states: Sequence[StateHistory], source: FileSource) -> None:
    first = _times_of(states[0])
    for member, times in enumerate(map(_times_of, states)):
        for name in first.keys() | times.keys():
            theirs, ours = times.get(name, []), first.get(name, [])
            if len(theirs) != len(ours) or not np.allclose(theirs, ours, rtol=1e-9, atol=1e-6):
                raise InputError(
                    f"model.history: {source.label(member)} has {name} at other times than the first member"
                )


def open_histories(world: World, config: Config, source: FileSource, table: Table) -> Histories | None:
    """Collective: find the histories of the members, if the config names any, for the observations of a `table`."""
    if not config.model.history:
        return None
    paths = world.from_root(lambda: history_paths(config, source.files))
    if config.model.command and not any(paths):
        warn_of_idle_setting("model.history", "the members have no such files, and `analyze` runs no model")
        return None
    lacking = [source.label(member) for member, files in enumerate(paths) if not files]
    if lacking or source.files.dimension:
        whose = f"{listing(lacking, 3)} has none" if lacking else "these members share theirs"
        raise InputError(f"model.history needs files for each member, in its folder or with its number; {whose}")
    if config.ensemble.background or config.filter.priors == "recomputed" or config.localization.vertical_modes:
        raise InputError(
            "model.history cannot be used in `analyze` with ensemble.background, filter.priors = 'recomputed' or "
            "localization.vertical_modes, which see only the members themselves"
        )
    require_times(table, table.dated, "model.history")

    def clock(times: RecordTimes, path: Path) -> Floats:
        """Plain times of observations count hours, if the history's have a unit."""
        found = times.dates if table.dated else np.fmax(times.seconds / 3600, times.numbers)
        if np.isnan(found).all():
            raise InputError(
                f"model.history: {path} does not give {'dates' if table.dated else 'times'} to its records"
            )
        return found

    wanted = world.from_root(lambda: Wanted.of(source.first, source.catalog()))
    files = source.files
    with world.together():
        found = [
            StateHistory(read_history(paths[k], wanted, clock), files.of_members(files.members[k : k + 1]))
            for k in range(len(files))[world.part_of(len(files))]
        ]
    states = [state for theirs in world.gather(found) for state in theirs]
    _require_same_times(states, source)
    series = list(map(np.array, _times_of(states[0]).values()))
    edges = np.unique(np.concatenate([(times[1:] + times[:-1]) / 2 for times in series]))
    reach = max(np.diff(times).max(initial=0) for times in series) or np.inf
    limits = min(times[0] for times in series) - reach, max(times[-1] for times in series) + reach
    return Histories(dict(enumerate(states)), source.first, edges, limits)
