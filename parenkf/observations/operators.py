"""H: what whole members would give for some observations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Array, offsets, ranges
from parenkf.observations.sampling import Sampler, Sparse, Where
from parenkf.observations.table import Table
from parenkf.state.fields import Schema

OUTSIDE = np.inf  # in a result; NaN stands for masked
_CHUNK = 1 << 16  # observations located at once


class Precomputed(Protocol):
    @property
    def rows(self) -> Array:
        """The observations that it has, rising."""

    def read(self, members: range) -> Array:
        """(members, rows)."""


class HeldValues(NamedTuple):
    rows: Array
    values: Array  # (rows, members)

    def read(self, members: range) -> Array:
        return self.values[:, members.start : members.stop].T


class Sources(NamedTuple):
    """Where the model's value comes from for each type of observation."""

    field: Array  # by type: its number among the schema's variables, or -1
    functions: Mapping[int, Callable[["Sample"], Any]]
    precomputed: Precomputed | None = None

    def is_precomputed(self, rows: Array) -> Array:
        if not self.precomputed or not len(given := self.precomputed.rows):
            return np.zeros(len(rows), bool)
        return given[np.minimum(np.searchsorted(given, rows), len(given) - 1)] == rows


class Sample:
    """What a user's operator is handed: one member, at the observations of one type.

    `at("u")` is u at each observation. `at.profile("t")` is (observations, levels), and `at.state["t"]`
    the whole variable. `at.lon`, `at.lat` (or `at.x`, `at.y`) and `at.level` say where they are.
    """

    def __init__(self, schema: Schema, where: Where, usable: Array) -> None:
        self._schema, self._where, self._usable = schema, where, usable
        self._samplers: dict[str, Sampler] = {}
        self._vector, self._outside = np.empty((1, 0)), np.zeros(len(where.x), bool)
        self.lon, self.lat, self.level = self.x, self.y, _ = where.x.copy(), where.y.copy(), where.level.copy()

    def _sampler(self, name: str) -> Sampler:
        if name not in self._samplers:
            if name not in self._schema.by_name:
                known = suggestion(name, self._schema.by_name)
                raise InputError(
                    f"an operator reads {name!r}, which is not in ensemble.variables or ensemble.auxiliary; {known}"
                )
            self._samplers[name] = Sampler(self._schema, self._schema.by_name[name], self._where, self._usable)
        return self._samplers[name]

    def __call__(self, name: str) -> Array:
        values, outside = self._sampler(name)(self._vector)
        self._outside |= outside.ravel()
        return values[0]

    def profile(self, name: str) -> Array:
        profiles = self._sampler(name).profiles(self._vector)[0]
        self._outside |= self._sampler(name).outside
        return profiles

    @property
    def state(self) -> dict[str, Array]:
        vector = np.broadcast_to(self._vector[0], self._vector.shape[1])  # read-only
        return {name: item.view(vector) for name, item in self._schema.by_name.items()}


@dataclass(frozen=True)
class _Function:
    name: str
    function: Callable[[Sample], Any]
    sample: Sample

    def __call__(self, vectors: Array) -> tuple[Array, Array]:
        values = np.empty((len(vectors), len(self.sample.x)))
        for member in range(len(vectors)):
            self.sample._vector = vectors[member : member + 1]
            try:
                result = np.asarray(self.function(self.sample), float)
            except InputError:
                raise
            except Exception as error:
                raise InputError(f"the operator for {self.name} failed: {type(error).__name__}: {error}") from error
            if result.size != values.shape[1]:
                raise InputError(
                    f"the operator for {self.name} gave {result.size} values for {values.shape[1]} observations"
                )
            values[member] = np.where(np.isinf(result), np.nan, result).ravel()
        return values, self.sample._outside


def groups_of(*keys: Array) -> list[Array]:
    """The positions of each distinct combination of small integers, rising within a group."""
    key = np.zeros(len(keys[0]), np.int64)
    for part in keys:
        key = key * (1 << 16) + part
    order = np.argsort(key, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(key[order])) + 1) if len(key) else []


class Operator:
    """H for the `rows` of a table."""

    def __init__(self, schema: Schema, usable: Array, table: Table, sources: Sources, rows: Array) -> None:
        self.count, self.precomputed = len(rows), sources.precomputed
        given, kind = sources.is_precomputed(rows), table.kind.code[rows]
        self.given = np.flatnonzero(given)
        self._given_rows = np.searchsorted(sources.precomputed.rows, rows[given]) if sources.precomputed else self.given
        self._linear: list[tuple[Array, Sparse, Array]] = []
        self._others: list[tuple[Array, Callable[[Array], tuple[Array, Array]]]] = []
        fields, rest = list(schema.by_name.values()), np.flatnonzero(~given)
        source = np.where(sources.field >= 0, sources.field, len(fields) + np.arange(len(sources.field)))[kind[rest]]
        for group in (rest[part] for part in groups_of(source, table.level_kind[rows[rest]])):
            if function := sources.functions.get(first := int(kind[group[0]])):
                sample = Sample(schema, Where.of(table, rows[group]), usable)
                self._others.append((group, _Function(table.kind.names[first], function, sample)))
                continue
            for part in np.split(group.astype(np.int32), range(_CHUNK, len(group), _CHUNK)):
                sampler = Sampler(schema, fields[sources.field[first]], Where.of(table, rows[part]), usable)
                if sampler.by_formula:
                    self._others.append((part, sampler))
                else:
                    self._linear.append((part, sampler.linear, part[sampler.outside]))

    @property
    def is_linear(self) -> bool:
        """Whether every row that is not precomputed is a fixed weighted sum."""
        return not self._others

    def stencils(self) -> Sparse:
        """Those sums, in order."""
        counts = np.zeros(self.count, np.int64)
        for part, sums, _ in self._linear:
            counts[part] = np.diff(sums.start)
        start = offsets(counts)
        index, weight = np.empty(start[-1], np.int64), np.empty(start[-1])
        for part, sums, _ in self._linear:
            terms = ranges(start[part], counts[part])
            index[terms], weight[terms] = sums.element, sums.weight
        return Sparse(start, index, weight)

    def __call__(self, vectors: Array, members: range) -> Array:
        """(members, observations), with OUTSIDE or NaN where a member has no value."""
        result = np.empty((len(vectors), self.count))
        for part, sums, outside in self._linear:
            result[:, part] = sums.apply(vectors)[..., 0]
            if len(outside):
                result[:, outside] = OUTSIDE
        for part, sample in self._others:
            values, outside = sample(vectors)
            result[:, part] = np.where(outside & np.isnan(values), OUTSIDE, values)
        if self.precomputed and len(self.given):
            result[:, self.given] = self.precomputed.read(members)[:, self._given_rows]
        return result
