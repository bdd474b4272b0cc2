"""H, applied where the observations are owned, which is beside the columns that they see."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Protocol

import numpy as np

from parenkf.engine.decomposition.density import space_of
from parenkf.engine.decomposition.domain import Domain
from parenkf.engine.decomposition.remote_values import SomeStates, Values, columns_of
from parenkf.engine.observing.row_owners import RowOwners, common_chunks, common_groups
from parenkf.engine.observing.users_operators import UsersOperator
from parenkf.errors import InputError, warn
from parenkf.numerics.arrays import Array, Floats, Indices, offsets, ranges
from parenkf.observations.interpolation import Interpolation, Sparse, Where
from parenkf.observations.matching import for_types
from parenkf.observations.operators import OUTSIDE
from parenkf.observations.profiles import is_by_formula
from parenkf.observations.proxies import Proxy
from parenkf.observations.quantities.atmosphere import geopotential_height
from parenkf.observations.quantities.derived import DerivedOperator
from parenkf.observations.quantities.heights import AboveTheGround, require_heights
from parenkf.observations.quantities.needs import needs_of
from parenkf.observations.quantities.view import Realm
from parenkf.observations.retrievals import Retrieved
from parenkf.observations.sampling import Sampler, Samplers, sampler_for
from parenkf.observations.screening import Screened
from parenkf.observations.table import Level, pick, plain
from parenkf.parallel.sharing import assemble, collect, made_once

VALUES_AT_ONCE = 1 << 19  # observations times members, and times levels where profiles are needed
_MOST_AT_ONCE = 1 << 15  # observations, whose stencils take some 500 bytes each while they are made


class Operator(Protocol):
    """H for some of a rank's observations. Each kind of H is one class like this."""

    @property
    def is_affine(self) -> bool:
        """Whether H(x) is a fixed weighted sum and a constant, so that inflating x inflates H(x) alike."""

    @property
    def reads_fixed_values(self) -> bool:
        """Whether it asks for the same values of every state, so that only those need be read."""

    @property
    def stencil(self) -> "FixedSums | None":
        """The operator itself if it is plain interpolation, which the sweep can apply anew; otherwise None."""

    def apply(self, values: Values, states: range) -> Floats:
        """Collective: H(x) as (states, observations). It is OUTSIDE or NaN where a state has no value."""


class FixedSums(NamedTuple):
    """Interpolation with weights that are known beforehand."""

    interpolation: Interpolation
    outside: Indices
    element: Indices | None  # of each term, in a member's flat vector; kept only for recomputed priors
    is_affine: bool = True
    reads_fixed_values: bool = True

    @property
    def stencil(self) -> "FixedSums":
        """The operator itself, since it is plain interpolation."""
        return self

    def apply(self, values: Values, states: range) -> Floats:
        """Collective: return the weighted sums, as (states, observations)."""
        hx = self.interpolation.apply(SomeStates(values, states))[..., 0]
        if len(self.outside):
            hx[:, self.outside] = OUTSIDE
        return hx


class OnMovingLevels(NamedTuple):
    """Interpolation between levels that depend on the state."""

    sampler: Sampler
    is_affine: bool = False
    reads_fixed_values: bool = True
    stencil: None = None

    def apply(self, values: Values, states: range) -> Floats:
        """Collective: return the interpolated values, as (states, observations)."""
        hx, outside = self.sampler(SomeStates(values, states))
        return np.where(outside & np.isnan(hx), OUTSIDE, hx)


class OfQuantity(NamedTuple):
    """A quantity that is derived from several variables."""

    derived: DerivedOperator
    is_affine: bool = False
    reads_fixed_values: bool = True
    stencil: None = None

    def apply(self, values: Values, states: range) -> Floats:
        """Collective: return the derived quantity, as (states, observations)."""
        return self.derived.apply(SomeStates(values, states))


class OfColumn(NamedTuple):
    """A retrieval, through its averaging kernel."""

    retrieved: Retrieved
    is_affine: bool
    reads_fixed_values: bool = True
    stencil: None = None

    def apply(self, values: Values, states: range) -> Floats:
        """Collective: return the retrievals, as (states, observations)."""
        hx = self.retrieved.apply(SomeStates(values, states))
        return np.where(self.retrieved.sampler.outside, OUTSIDE, hx)


class WithHeight(NamedTuple):
    """Another operator, plus a slope times each station's height above the model's ground."""

    inner: Operator
    slope: Floats
    height: AboveTheGround

    @property
    def is_affine(self) -> bool:
        """Whether the inner operator is affine. The ground adds only a constant."""
        return self.inner.is_affine

    @property
    def reads_fixed_values(self) -> bool:
        """Whether the inner operator reads the same values of every state."""
        return self.inner.reads_fixed_values

    @property
    def stencil(self) -> FixedSums | None:
        """The inner operator's stencil, which is enough since the sweep needs only deviations."""
        return self.inner.stencil

    def apply(self, values: Values, states: range) -> Floats:
        """Collective: return the inner H plus the height's term, as (states, observations)."""
        return self.inner.apply(values, states) + self.slope * self.height.of(SomeStates(values, states))


class _Part(NamedTuple):
    slot: int  # when in a forecast its observations are seen
    own: Indices  # their positions among this rank's
    operator: Operator


class Operators:
    """H for all of this rank's observations. `rows` are the table's row for each number. Its methods are collective."""

    def __init__(
        self,
        domain: Domain,
        screened: Screened,
        rows: Indices,
        owners: RowOwners,
        *,
        members: int,
        slots: Indices | None = None,
        keep_stencils: bool = False,
        max_terrain_difference: float = math.inf,
        height_slope: Mapping[str, float] = {},
    ) -> None:
        self.world = domain.world
        self.owners = owners
        table = screened.table
        sources = screened.sources
        table_rows = rows[owners.mine]
        fields = list(domain.schema.by_name.values())
        is_precomputed = sources.is_precomputed(table_rows)
        self.precomputed = np.flatnonzero(is_precomputed)
        self._file = sources.precomputed
        self.has_precomputed = bool(self._file and self.world.sum(len(self.precomputed)))
        self._file_rows = np.searchsorted(self._file.rows, table_rows[is_precomputed]) if self._file else None

        rest = np.flatnonzero(~is_precomputed).astype(np.int32)
        is_interpolated = (sources.field >= 0) & ~np.isin(np.arange(len(sources.field)), list(sources.retrievals))
        by_type = np.where(is_interpolated, sources.field, len(fields) + np.arange(len(sources.field)))
        slot = np.zeros(len(rest), np.int32) if slots is None else slots[table_rows[rest]]
        keys = slot, by_type[table.kind.code[table_rows[rest]]], pick(table.level_kind, table_rows[rest])
        self._parts: list[_Part] = []
        for (when, source, level_kind), group in common_groups(self.world, *keys):
            level = Level(level_kind)
            if source - len(fields) in sources.quantities:
                chosen = rest[group]
                derived = _derived(
                    domain, screened, table_rows[chosen], source - len(fields), level, members, max_terrain_difference
                )
                self._parts += [_Part(when, chosen[part], OfQuantity(one)) for part, one in derived]
                continue
            if source - len(fields) in sources.retrievals:
                field = fields[sources.field[source - len(fields)]]
                for own in common_chunks(self.world, rest[group], _chunk_length(members, field.levels)):
                    sampler = sampler_for(columns_of(domain), field, Where.of(table, table_rows[own], Level.NUMBER))
                    retrieved = Retrieved(sampler, table, table_rows[own])
                    self._parts.append(_Part(when, own, OfColumn(retrieved, retrieved.is_affine)))
                continue
            if source >= len(fields):
                users = UsersOperator(domain, screened, rows, owners, rest[group], source - len(fields), level)
                self._parts.append(_Part(when, users.own, users))
                continue
            field = fields[source]
            depth = field.levels if is_by_formula(field, level) else 1
            for own in common_chunks(self.world, rest[group], _chunk_length(members, depth)):
                sampler = sampler_for(columns_of(domain), field, Where.of(table, table_rows[own], level))
                operator: Operator = OnMovingLevels(sampler) if sampler.by_formula else _fixed(sampler, keep_stencils)
                self._parts.append(_Part(when, own, operator))
        slopes = np.array([slope or 0.0 for slope in for_types(height_slope, table.kind, sources.observed)])
        if slopes.any():
            require_heights(table, domain.schema)
            for number, part in enumerate(self._parts):
                slope = slopes[table.kind.code[table_rows[part.own]]]
                if self.world.sum(slope.any()):
                    height = AboveTheGround(columns_of(domain), table, table_rows[part.own])
                    self._parts[number] = part._replace(operator=WithHeight(part.operator, slope, height))

    @property
    def is_affine(self) -> bool:
        """Whether every row that is not precomputed is affine in the state."""
        return all(part.operator.is_affine for part in self._parts)

    @property
    def keeps_means(self) -> bool:
        """Whether H of the members' mean is the mean of their H, in every row."""
        functions = (getattr(part.operator, "function", None) for part in self._parts if not part.operator.is_affine)
        return not self.has_precomputed and all(isinstance(function, Proxy) for function in functions)

    @property
    def has_stencils(self) -> bool:
        """Whether every row that is not precomputed is plain interpolation."""
        return all(part.operator.stencil for part in self._parts)

    @property
    def slots(self) -> set[int]:
        """The times in a forecast at which anything is observed."""
        return {part.slot for part in self._parts}

    def refuse_background(self) -> None:
        """Refuse to move the members to a background, if some H(x) cannot follow."""
        if self.has_precomputed:
            raise InputError("ensemble.background cannot be used with precomputed H(x), which is the members' own")

    @property
    def reads_fixed_values(self) -> bool:
        """Whether H reads the same values of every state. A user's function may not."""
        return all(part.operator.reads_fixed_values for part in self._parts)

    def stencils(self) -> Sparse:
        """The sums of all observations in order, which a node holds once."""
        linear = [(part.own, part.operator.stencil) for part in self._parts if part.operator.stencil]
        counts = np.zeros(len(self.owners.mine), np.int16)
        for own, operator in linear:
            counts[own] = np.diff(operator.interpolation.start)
        every_count = collect(self.world, len(self.owners.owner), self.owners.mine, counts)
        start = made_once(self.world, lambda: offsets(every_count))

        def gathered(dtype: type, terms: list[Array | None]) -> Array:
            def fill(whole: Array) -> None:
                for (own, _), values in zip(linear, terms, strict=True):
                    whole[ranges(start[self.owners.mine[own]], counts[own])] = values

            return assemble(self.world, (int(start[-1]),), dtype, fill)

        elements = gathered(np.int64, [operator.element for _, operator in linear])
        return Sparse(start, elements, gathered(float, [operator.interpolation.weight for _, operator in linear]))

    def apply(self, values: Values, states: range, slot: int | None = None) -> Iterator[tuple[Indices, range, Floats]]:
        """Yield H(x) in parts: some of this rank's observations, some states, and the values (states, observations).

        With a `slot`, only for the observations of that time.
        """
        for when, own, operator in self._parts:
            if slot in (None, when):
                yield own, states, operator.apply(values, states)
        if self._file and self.has_precomputed:
            file = self._file
            step = max(8 * VALUES_AT_ONCE // len(file.rows), 1)
            for some in (states[first : first + step] for first in range(0, len(states), step)):
                hx = made_once(self.world, lambda some=some: np.ascontiguousarray(file.read(some)))  # type: ignore[misc]
                yield self.precomputed, some, hx[:, self._file_rows]


def _derived(
    domain: Domain, screened: Screened, rows: Indices, kind: int, level: Level, members: int, terrain: float
) -> Iterator[tuple[Indices, DerivedOperator]]:
    """Collective: runs of positions among these rows of the table, which are of one type, each with its operator."""
    table = screened.table
    quantity = screened.sources.quantities[kind]
    schema = domain.schema
    is_station = level == Level.SURFACE and quantity.realm in (Realm.AIR, Realm.GROUND)
    if not (is_station and domain.world.sum(int(np.isfinite(table.level[rows]).sum()))):
        terrain = math.inf
    needs = needs_of(schema, table.kind.names[kind], quantity, level == Level.SURFACE, math.isfinite(terrain))
    for remark in needs.remarks:
        warn(remark)
    fields = [schema.by_name[name] for name in needs.variables]
    depth = max(field.planes if field.name in needs.profiles or is_by_formula(field, level) else 1 for field in fields)
    by_height = fields[0].vertical.formula_for("length") if fields[0].vertical and level == Level.HEIGHT else None
    is_geopotential = by_height and by_height.geopotential
    for part in common_chunks(domain.world, np.arange(len(rows)), _chunk_length(members, depth)):
        where = Where.of(table, rows[part], level)
        if quantity.geometric and is_geopotential:
            latitude = where.y if space_of(schema).spherical else np.array(45.0)
            where = where._replace(level=geopotential_height(where.level, latitude))
        samplers = Samplers(columns_of(domain), where)
        columns = {name: table.extra_columns[plain(name)][rows[part]] for name in quantity.columns}
        yield part, DerivedOperator(samplers, quantity, needs.height, columns, terrain)


def _chunk_length(members: int, depth: int) -> int:
    return min(VALUES_AT_ONCE // (members * depth), _MOST_AT_ONCE)


def _fixed(sampler: Sampler, keep_stencils: bool) -> FixedSums:
    sums = sampler.sums()
    element = sums.element + sampler.field.offset if keep_stencils else None
    return FixedSums(sampler.interpolation(sums), np.flatnonzero(sampler.outside), element)
