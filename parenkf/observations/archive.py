"""All the observations of a long run, of which only the window in use is in memory."""

import tempfile
import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Array, Indices, Mask
from parenkf.observations.extra_columns import conformed
from parenkf.observations.readers.in_parts import FileRead, read_in_parts
from parenkf.observations.screening import is_candidate
from parenkf.observations.table import NUMBERS, Labels, Outline, Status, Table
from parenkf.parallel.world import World
from parenkf.state.fields import Schema
from parenkf.storage.scratch import Scratch

MOST_IN_MEMORY = 100_000  # observations
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def identities(table: Table) -> Array:
    """A number for each observation as it was read, that does not depend on the files around it.

    Observations that are exactly alike are told apart by their order.
    """
    found = np.array([zlib.crc32(name.encode()) for name in table.kind.names], np.uint64)[table.kind.code]
    for column in (table.x, table.y, table.level, table.time, table.value):
        found = (found ^ np.where(np.isnan(column), np.nan, column + 0.0).astype(float).view(np.uint64)) * _MIXER
        found ^= found >> np.uint64(32)
    order = np.argsort(found, kind="stable")
    found[order] += (np.arange(len(found)) - np.searchsorted(found[order], found[order])).astype(np.uint64)
    return found


def _statistics_for(config: Config, members: int) -> dict[str, np.dtype]:
    """The columns of `Assimilation.statistics`, and the type of one row of each."""
    names = ["prior_mean", "prior_spread", "posterior_mean", "posterior_spread", "rank", "turn"]
    names += ["moderated_error_sd"] * bool(config.observations.k_factor) + ["dfs"] * config.output.influence
    names += ["prior_crps", "posterior_crps"] * config.observations.has_verifying + ["impact"] * config.output.impact
    names += ["bias"] * bool(config.observations.biases)
    columns = {name: np.dtype(np.float32 if name == "rank" else np.float64) for name in names}
    by_member = np.dtype((config.filter.precision, (members,)))
    return columns | dict.fromkeys(["prior_hx", "posterior_hx"] * config.output.hx, by_member)


class Archive:
    """Rank 0's. Its `columns` lie in scratch files, unless they are short."""

    def __init__(self, outline: Outline, scratch: Scratch, statistics: Mapping[str, np.dtype]) -> None:
        self.outline = outline
        self.scratch = scratch
        kinds: dict[str, Any] = NUMBERS | {
            "kind": np.int16,
            "units": np.int16,
            "status": np.int8,
            "identity": np.uint64,
        }
        kinds |= statistics
        on_disk = outline.rows > MOST_IN_MEMORY
        self.columns = {
            name: scratch.array((outline.rows, *np.dtype(kind).shape), np.dtype(kind).base, on_disk)
            for name, kind in kinds.items()
        }
        self._extra_columns = {
            name: scratch.array((outline.rows,), np.dtype(kind), on_disk)
            for name, kind in outline.extra_columns.items()
        }
        self.statistics = {name: self.columns[name] for name in statistics}
        self.put(slice(None), **{name: 0 if name == "dfs" else np.nan for name in statistics})

    def put(self, rows: Indices | slice, **columns: Any) -> None:
        """Set some rows of the columns that are named."""
        for name, values in columns.items():
            self.columns[name][rows] = values
            self.scratch.release()

    def put_table(self, rows: Indices | slice, table: Table) -> None:
        """Set some rows to those of a table."""
        kind = table.kind.codes_among(self.outline.kinds)
        units = table.units.codes_among(self.outline.units)
        self.put(rows, kind=kind, units=units, **{name: getattr(table, name) for name in NUMBERS})
        for name, column in conformed(table.extra_columns, len(table), self.outline.extra_columns).items():
            self._extra_columns[name][rows] = column

    def get(self, name: str, rows: Indices | slice) -> Array:
        """A slice gives a view of the file, which comes into memory as it is used."""
        values = self.columns[name][rows]
        self.scratch.release()
        return values

    def table(self, rows: Indices | slice) -> Table:
        """Return some of the rows."""
        kind = Labels(self.outline.kinds, self.get("kind", rows))
        units = Labels(self.outline.units, self.get("units", rows))
        extra_columns = {name: column[rows] for name, column in self._extra_columns.items()}
        return self.outline.table(kind, units, {name: self.get(name, rows) for name in NUMBERS}, {}, extra_columns)

    def fates(self) -> dict[str, Array]:
        """The columns that say what became of each observation."""
        return {name: self.columns[name] for name in ("identity", "status", *self.statistics)}

    def restore(self, rows: Indices, stored: Mapping[str, Array]) -> None:
        """Give some rows the `fates` that a run has stored. It may have had other files, in another order."""
        if "identity" in stored:
            order = np.argsort(stored["identity"])
            identity = self.get("identity", rows)
            is_known = np.isin(identity, stored["identity"])
            earlier: Indices = order[np.searchsorted(stored["identity"], identity[is_known], sorter=order)]
        else:
            is_known, earlier = self._in_the_same_order(rows, stored)
        self.put(rows[is_known], **{name: column[earlier] for name, column in stored.items()})
        late = rows[~is_known & is_candidate(self.get("status", rows))]
        if len(late):
            self.put(late, status=Status.OUTSIDE_WINDOW)
            warn(
                f"{len(late):,} observations belong to cycles that were over before they were given, "
                "so they are left out as outside_window"
            )

    def _in_the_same_order(self, rows: Indices, stored: Mapping[str, Array]) -> tuple[Mask, Indices]:
        """Older checkpoints name no observation. Returns which `rows` they had, and at which of their own rows."""
        if len(stored["status"]) == self.outline.rows:
            return np.ones(len(rows), bool), rows
        # Files were added or taken away. Those that stayed are in the same order, so the compared observations are.
        lost = (Status.OUTSIDE, Status.MASKED, Status.TERRAIN)
        compared = np.flatnonzero(~np.isnan(stored["prior_mean"]) | np.isin(stored["status"], lost))
        status = self.get("status", rows)
        is_known = is_candidate(status) | np.isin(status, lost)
        if len(compared) != np.count_nonzero(is_known):
            raise InputError(
                "the observation files of the cycles that are over have changed, and this checkpoint is too old to "
                "tell which; resume for one cycle with the files that it was made from"
            )
        return is_known, compared[np.argsort(np.argsort(rows[is_known]))]


class _Spooled(NamedTuple):
    outline: Outline
    position: int
    carrying: dict[int, set[str]]  # by number of members: the types that carry their own H(x)


class Archived(NamedTuple):
    """What every rank knows once the files have been read."""

    archive: Archive | None  # on rank 0
    outline: Outline
    carrying: set[str]
    files: list[FileRead]


def archive_observations(world: World, config: Config, schema: Schema, members: int) -> Archived:
    """Collective. Ranks set aside each part as they read it, and then hand them to rank 0 one by one."""
    scratch = Scratch(config)
    with tempfile.SpooledTemporaryFile(64 * MOST_IN_MEMORY, dir=str(scratch.folder)) as spool:

        def set_aside(table: Table) -> _Spooled:
            carrying = {
                count: {table.kind.names[k] for k in np.unique(table.kind.code[rows])}
                for count, (rows, _) in table.external.items()
            }
            spooled = _Spooled(table.outline(), spool.tell(), carrying)
            for column in (
                table.kind.code,
                table.units.code,
                *(getattr(table, name) for name in NUMBERS),
                *table.extra_columns.values(),
            ):
                with scratch.keeping(column.nbytes):
                    np.save(spool, column)
            return spooled

        def take_back(part: _Spooled) -> Table:
            spool.seek(part.position)
            kind = Labels(part.outline.kinds, np.load(spool))
            units = Labels(part.outline.units, np.load(spool))
            numbers = {name: np.load(spool) for name in NUMBERS}
            extra_columns = {name: np.load(spool) for name in part.outline.extra_columns}
            return part.outline.table(kind, units, numbers, {}, extra_columns)

        mine, files = read_in_parts(world, config, schema, set_aside)
        every = {key: (rank, part) for rank, theirs in enumerate(world.gather(mine)) for key, part in theirs.items()}
        parts = [every[key] for key in sorted(every) if every[key][1].outline.rows]
        outline = Outline.joined([part.outline for _, part in parts])
        first = 0
        with world.together():
            archive = Archive(outline, scratch, _statistics_for(config, members)) if world.is_root else None
        for rank, part in parts:
            tables = world.gather_at_root(take_back(part) if rank == world.rank else None)
            if archive:
                archive.put_table(slice(first, first + part.outline.rows), tables[rank])  # type: ignore[arg-type]
            first += part.outline.rows
    carrying = set[str]().union(*(part.carrying.get(members, ()) for _, part in parts))
    return Archived(archive, outline, carrying, files)
