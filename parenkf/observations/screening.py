"""Everything that can be decided about observations before the model is looked at."""

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.plugins import resolve
from parenkf.config.tables import Config
from parenkf.errors import InputError, listing, warn
from parenkf.numerics.arrays import Array, Floats, Indices, Integers, Mask
from parenkf.observations.biases import Biases, predictors_of
from parenkf.observations.idle_settings import count_uses, warn_of_idle_settings
from parenkf.observations.matching import for_types, match_fields, names_observed, warn_of_other_meanings
from parenkf.observations.model_units import in_model_units
from parenkf.observations.operators import HeldValues, Precomputed, Sources
from parenkf.observations.places import Coast, Wet
from parenkf.observations.proxies import Proxy
from parenkf.observations.quantities.registry import quantities_in
from parenkf.observations.quantities.stations import at_the_surface, require_columns
from parenkf.observations.quantities.usual_names import usual_quantity
from parenkf.observations.retrievals import require_layers
from parenkf.observations.rules import Rules
from parenkf.observations.series import analysis_numbers
from parenkf.observations.table import (
    ASSIMILATED,
    EVALUATED,
    FLAGGED_BAD,
    NUMBERS,
    SERIES_NUMBER,
    WITHHELD,
    Labels,
    Status,
    Table,
)
from parenkf.observations.thinning import SlotOf, average, box_key, duplicates, repeat_key, slots_among, thin
from parenkf.observations.validity import Losses, is_invalid, placed_types, time_limits
from parenkf.observations.withholding import is_withheld
from parenkf.parallel.sharing import collect, join, made_once
from parenkf.parallel.world import World
from parenkf.state.clock import date_text
from parenkf.state.fields import Schema
from parenkf.storage.member_times import share_one_time

_FAR_DAYS = 20  # more than half of a monthly mean's month


def is_candidate(status: Integers) -> Mask:
    """Return whether an observation goes on to H."""
    return (status == ASSIMILATED) | is_verifying(status)


def is_verifying(status: Integers) -> Mask:
    """Return whether an observation is compared with the analysis without being part of it."""
    return (status == EVALUATED) | (status == WITHHELD)


class Screened(NamedTuple):
    """Observations in the model's units. The candidates go on to H."""

    table: Table
    status: Integers
    sources: Sources

    def take(self, rows: Indices) -> "Screened":
        """Return some of the rows."""
        return Screened(self.table.take(rows), self.status[rows], self.sources)

    def candidates(self) -> Indices:
        """The rows that go on to H."""
        return np.flatnonzero(is_candidate(self.status)).astype(np.int32)


def _external(table: Table, sourceless: Mask, members: int) -> Precomputed | None:
    """The H(x) that came in the observation files, for the types that have no other source."""
    unmatched = sourceless[table.kind.code]
    for count, (rows, _) in table.external.items():
        if count != members and unmatched[rows].any():
            warn(f"some observations carry H(x) for {count} members, which {members} members cannot use")
    if members not in table.external:
        return None
    rows, values = table.external[members]
    return HeldValues(rows[unmatched[rows]], values[unmatched[rows]]) if unmatched[rows].any() else None


def _unknown_types(kinds: list[str], schema: Schema) -> str:
    usual = [f'{kind} = "{usual_quantity(kind)}"' for kind in kinds if usual_quantity(kind)]
    offer = f"derive them with observations.quantities = {{ {', '.join(usual[:20])} }}, " if usual else ""
    return (
        f"observations of {listing(map(repr, kinds), 8)} match none of the variables ({listing(schema.by_name)}); "
        f"{offer}map them in observations.variables, or leave them out with observations.skip_unknown = true"
    )


def _reject(status: Integers, rows: Mask, fate: Status) -> None:
    status[rows & (status == Status.ASSIMILATED)] = fate


class Screening:
    """Takes tables with the same types, one after another. Every method is collective, and ranks share the rows."""

    def __init__(
        self,
        world: World,
        kinds: tuple[str, ...],
        schema: Schema,
        config: Config,
        wet: Wet | None = None,
        slot_of: SlotOf | None = None,
    ) -> None:
        times = next((field.times for field in schema.fields if field.times), None)
        self._slot_of = slot_of or (slots_among(times.values) if times else None)
        self.world = world
        self.kinds = kinds
        self.schema = schema
        self.config = config
        operators = config.observations.operators
        with world.together():
            functions = {
                k: resolve(operators[name], config.folder, f"observations.operators.{name}")
                for k, name in enumerate(kinds)
                if name in operators
            }
            proxies = config.observations.proxies
            self._proxies = {k: Proxy(name, proxies[name], schema) for k, name in enumerate(kinds) if name in proxies}
            functions |= self._proxies
            by_type = quantities_in(config.observations)
            quantities = {k: by_type[name] for k, name in enumerate(kinds) if name in by_type}
            field = match_fields(kinds, schema, config.observations)
            observed = names_observed(kinds, field, schema, config.observations)
            warn_of_other_meanings(kinds, field, schema)
            retrievals = frozenset(k for k, name in enumerate(kinds) if name in config.observations.retrievals)
            self.sources = Sources(field, functions, quantities, observed, retrievals=retrievals)
        self.sourceless = (self.sources.field < 0) & ~np.isin(np.arange(len(kinds)), [*functions, *quantities])
        self._coast = Coast(world, schema, self.sources, wet)
        self._rejecting = Rules("reject_where", config.observations.reject_where, observed, schema)
        self._withholding = Rules("withhold_where", config.observations.withhold_where, observed, schema)
        self._losses = Losses(self.sources, schema)
        self._withheld = 0
        self._counts = np.zeros((3, len(kinds)), np.int64)  # of unknown values, of known values, and of errors
        self._uses = count_uses(Table.of(Labels(kinds, np.empty(0, np.int16))))
        self._repeated = 0
        self._untimely = 0
        self._latest = np.full(2, -np.inf)  # the negative of the earliest time, and the latest

    def _row_by_row(self, part: Table, unknown: Mask, limits: list[tuple[float, float]], is_placed: Mask) -> Indices:
        kind = part.kind.code
        has_value = ~np.isnan(part.value)
        for counts, rows in zip(
            self._counts, (unknown & has_value, ~unknown & has_value, ~np.isnan(part.error_sd)), strict=True
        ):
            counts += np.bincount(kind[rows], minlength=len(counts))
        status = np.zeros(len(part), np.int8)
        _reject(status, unknown, Status.UNKNOWN_VARIABLE)
        _reject(
            status, is_invalid(part, self.sources, self.schema, self.config.localization, is_placed), Status.INVALID
        )
        if self.config.series.by:
            _reject(status, part.extra_columns[SERIES_NUMBER] < 0, Status.INVALID)
        self._losses.add(part, status)
        _reject(status, part.qc == FLAGGED_BAD, Status.QUALITY_CONTROL)
        if self.config.observations.max_qc is not None:
            _reject(status, part.qc > self.config.observations.max_qc, Status.QUALITY_CONTROL)
        for first, last in limits:
            _reject(status, ~((part.time >= first) & (part.time <= last)), Status.OUTSIDE_WINDOW)
        is_one_time = not (limits or self.config.cycle.count or self.config.series.by or self.config.model.history)
        if part.dated and is_one_time:
            times = part.time[(status == Status.ASSIMILATED) & np.isfinite(part.time)]
            self._latest = np.maximum(self._latest, [np.max(-times, initial=-np.inf), np.max(times, initial=-np.inf)])
        if (
            part.dated
            and not (limits or self.config.cycle.count or self.config.series.by)
            and share_one_time(self.config)
        ):
            is_far = np.abs(part.time - self.schema.date) > _FAR_DAYS * 86400
            self._untimely += int(np.count_nonzero(is_far & (status == Status.ASSIMILATED)))
        return status

    def _meeting_here(self, key: Floats, eligible: Mask) -> Indices:
        """The rows of the whole table that this rank compares: rows with one key meet on one rank."""
        if self.world.size == 1:
            return np.flatnonzero(eligible)
        mixed = (key + 0.0).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32)
        home = np.where(eligible, mixed.astype(np.int64) % self.world.size, -1).astype(np.int32)
        return np.flatnonzero(join(self.world, home) == self.world.rank)

    def _at_home(self, table: Table, rows: Indices, values: Array, blank: Any) -> Array:
        """What any rank found for some `rows`, on this rank's part of the table."""
        return collect(self.world, len(table), rows, values, blank)[self.world.part_of(len(table))]

    def _marked(self, table: Table, rows: Indices) -> Mask:
        return self._at_home(table, rows, np.ones(len(rows), bool), False)

    def _with_part(self, table: Table, part: Table) -> Table:
        """The table with the columns that some rank has changed in its own part."""
        before = table.take(self.world.part_of(len(table)))
        changed = [not np.array_equal(getattr(before, n), getattr(part, n), equal_nan=True) for n in NUMBERS]
        names = itertools.compress(NUMBERS, self.world.sum(changed))
        columns: dict[str, Any] = {name: join(self.world, np.array(getattr(part, name))) for name in names}
        return dataclasses.replace(table, external={}, **columns)

    def _thin_out(self, table: Table, status: Integers, is_precomputed: Mask, is_hidden: Mask) -> Table:
        settings = self.config.observations
        part = table.take(self.world.part_of(len(table)))
        with np.errstate(all="ignore"):
            spherical = bool(self.schema.space and self.schema.space.spherical)
            rows = self._meeting_here(repeat_key(part, spherical), status == Status.ASSIMILATED)
            repeated = duplicates(table, rows, spherical)
        if settings.duplicates == "drop":
            _reject(status, self._marked(table, repeated), Status.DUPLICATE)
        else:
            self._repeated += len(repeated)
        if settings.withhold:
            is_hidden = is_hidden | is_withheld(part, settings.withhold, self.sources.observed, spherical)
        # Before thinning, so that none is lost to it, or averaged into one that is assimilated
        _reject(status, is_hidden, Status.WITHHELD)
        self._withheld += int(np.count_nonzero(status == WITHHELD))
        if settings.nearest_wet_km:
            part = self._coast.moved_to_the_sea(part, is_candidate(status) & ~is_precomputed, settings.nearest_wet_km)
            table = self._with_part(table, part)
        if not (settings.thin or settings.average):
            return table
        with np.errstate(all="ignore"):
            key = box_key(part, self.schema, settings)
        # One that H cannot see must not take a good one with it.
        fates = self._coast.fates(part.kind.code, part.x, part.y)
        np.copyto(status, fates, where=(status == Status.ASSIMILATED) & ~is_precomputed)
        if settings.thin:
            rows = self._meeting_here(key, status == Status.ASSIMILATED)
            _reject(
                status, self._marked(table, thin(table, rows, self.schema, settings, self._slot_of)), Status.THINNED
            )
        if not settings.average:
            return table
        # These have an H of their own, such as an angle or a kernel, so their values cannot be averaged.
        with_angles = [k for k, quantity in self.sources.quantities.items() if quantity.columns]
        with_biases = [
            k for k, name in enumerate(self.kinds) if name in settings.biases and predictors_of(settings.biases[name])
        ]
        kept_apart = sorted({*with_angles, *self.sources.retrievals, *with_biases})
        if kept_apart:
            warn(
                f"observations.average leaves {listing(self.kinds[k] for k in kept_apart)} as they are, since each "
                "such observation has an angle, a kernel or a bias of its own; observations.thin serves them too"
            )
        is_unique = np.isin(part.kind.code, kept_apart)
        rows = self._meeting_here(key, (status == Status.ASSIMILATED) & ~is_precomputed & ~is_unique)
        firsts, means, others = average(table, rows, self.schema, settings, self._slot_of)
        is_lost = self._coast.fates(table.kind.code[firsts], means["x"], means["y"]) != Status.ASSIMILATED
        for name in ("x", "y"):  # round a cape, their middle may lie on land
            means[name] = np.where(is_lost, getattr(table, name)[firsts], means[name])
        _reject(status, self._marked(table, others), Status.AVERAGED)
        is_mean = self._marked(table, firsts)
        columns: dict[str, Any] = {
            name: np.where(is_mean, self._at_home(table, firsts, values, 0), getattr(part, name))
            for name, values in means.items()
        }
        return self._with_part(table, dataclasses.replace(part, **columns))

    def apply(self, table: Table, precomputed: Precomputed | None = None) -> Screened:
        """Convert a table to the model's units, and give each row its status."""
        sources = self.sources._replace(precomputed=precomputed)
        for proxy in self._proxies.values():
            proxy.look_at(table)
        mine = self.world.part_of(len(table))
        is_precomputed = sources.is_precomputed(np.arange(mine.start, mine.stop))
        self._uses += count_uses(table.take(mine))
        with self.world.together():
            part = in_model_units(table.take(mine), sources, self.schema, self.config.observations)
            require_columns(part, sources.quantities)
            require_layers(part, sources.retrievals)
            lacks_predictor = ~np.isfinite(Biases(self.config.observations).of(part, np.arange(len(part))))
            part = at_the_surface(part, sources.quantities, self.schema)
            limits = time_limits(table, self.schema, self.config.observations)
            is_rejected, is_hidden = self._rejecting.hold(part), self._withholding.hold(part)
        # A cycling run sees its observations a few at a time, so it cannot tell that a type never has a position.
        is_placed = (self.world.sum(placed_types(part, sources)) > 0) | bool(self.config.cycle.count)
        status = self._row_by_row(part, self.sourceless[part.kind.code] & ~is_precomputed, limits, is_placed)
        _reject(status, lacks_predictor, Status.INVALID)
        _reject(status, is_rejected, Status.REJECTED)
        table = self._thin_out(self._with_part(table, part), status, is_precomputed, is_hidden)
        wanted = dict.fromkeys(self.config.observations.evaluate, True)
        evaluated = np.array([bool(entry) for entry in for_types(wanted, table.kind, sources.observed)], bool)
        _reject(status, evaluated[part.kind.code], Status.EVALUATED)
        return Screened(table, join(self.world, status), sources)

    def conclude(self) -> None:
        """Refuse, or warn of, what only all the rows together show."""
        unknown, known, with_error = self.world.sum(self._counts)
        if unknown.any() and not self.config.observations.skip_unknown:
            raise InputError(_unknown_types([self.kinds[k] for k in np.flatnonzero(unknown)], self.schema))
        without_errors = np.flatnonzero((known > 0) & (with_error == 0))
        if len(without_errors):
            raise InputError(
                f"observations of {self.kinds[without_errors[0]]} have no error; give them an error_sd column, "
                "or set observations.error_sd or error_profiles"
            )
        warn_of_idle_settings(self.kinds, self.sources.observed, self.world.sum(self._uses), self.config)
        self._losses.warn(self.world, self.kinds)
        for rules in (self._rejecting, self._withholding) if self.kinds else ():
            rules.warn_if_idle(self.world)
        if self.config.observations.withhold and known.any() and not self.world.sum(self._withheld):
            warn(
                "observations.withhold hides nothing, since it hides whole places and there are too few; "
                "observations.withhold_where can hide some times, or any other rows"
            )
        untimely = int(self.world.sum(self._untimely))
        if untimely:
            warn(
                f"{untimely:,} observations are more than {_FAR_DAYS} days from the members' time, "
                f"{date_text(self.schema.date, self.schema.calendar)}; check the files, or set observations.window"
            )
        years = np.max(self.world.gather(self._latest), 0).sum() / (366 * 86400)
        if years > 1 and not untimely:
            warn(
                f"the observations span {years:.0f} years, and all go into one analysis; for an analysis of each year, "
                "month, day or hour, use `analyze_series` or series.by; else set observations.window"
            )
        repeated = int(self.world.sum(self._repeated))
        if repeated:
            warn(
                f"{repeated:,} observations repeat an earlier one and count twice; "
                "observations.duplicates = 'drop' leaves them out"
            )


def carried_values(screening: Screening, table: Table, members: int) -> Precomputed | None:
    """Collective: the H(x) that the table's own files give for types that have no other source."""
    return (
        made_once(screening.world, lambda: _external(table, screening.sourceless, members)) if table.external else None
    )


def screen(
    world: World,
    table: Table,
    schema: Schema,
    config: Config,
    members: int,
    precomputed: Precomputed | None = None,
    wet: Wet | None = None,
    slot_of: SlotOf | None = None,
) -> Screened:
    """Collective, for one table that every rank can read."""
    screening = Screening(world, table.kind.names, schema, config, wet, slot_of)
    precomputed = precomputed or carried_values(screening, table, members)
    if by := config.series.by:
        number = made_once(world, lambda: analysis_numbers(table, by, schema.calendar))
        table = dataclasses.replace(table, extra_columns=table.extra_columns | {SERIES_NUMBER: number})
    screened = screening.apply(table, precomputed)
    screening.conclude()
    return screened
