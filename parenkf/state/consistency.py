"""The one step that makes members fit to hand to a model, after an analysis, noise, recentring or `perturb`.

It applies the bounds that are set, keeps time levels and dependent variables in step, and warns of what leaves a bound
that is only implied.
"""

import functools
import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config, Dependent
from parenkf.errors import warn
from parenkf.kernels.arrays.inflation import clip
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.parallel.world import World
from parenkf.state.bounds import NOT_NEGATIVE, Bounds, as_setting, bound_ratios, bound_sums
from parenkf.state.dependence import RULES, depth_mean
from parenkf.state.fields import Field, Schema
from parenkf.state.slabs import Slab

_ROUND_OFF = 1e-6  # of a value; a sum that a model has stored may miss its bound by so much
_counting = threading.Lock()


class Elements:
    """Values of the state, in whole columns.

    `kind` is each one's variable, and `plane` counts the planes of all variables.

    `column` tells the columns apart. It is their number on their grid, unless `on_grid` gives that for each.
    """

    def __init__(
        self, schema: Schema, kind: Indices, plane: Indices, column: Indices, on_grid: Indices | None = None
    ) -> None:
        self.schema = schema
        self.kind = kind
        self._plane = plane
        self._column = column
        self._on_grid = on_grid
        self._tables: dict[str, Indices] = {}

    @staticmethod
    def of(schema: Schema, slabs: Sequence[Slab]) -> "Elements":
        """Return the elements of some slabs of one grid, one slab after another."""
        numbers = [schema.numbers[slab.field.name] for slab in slabs]
        planes = np.concatenate([schema.first_plane[k] + slab.planes for k, slab in zip(numbers, slabs, strict=True)])
        columns = np.arange(slabs[0].columns.start, slabs[0].columns.stop)
        kind = np.repeat(numbers, [slab.size for slab in slabs])
        return Elements(schema, kind, np.repeat(planes, len(columns)), np.tile(columns, len(planes)))

    @functools.cached_property
    def _columns(self) -> tuple[Indices, Indices]:
        return np.unique(self._column, return_inverse=True)

    @property
    def columns(self) -> Indices:
        """The numbers on their grid of the columns that `take` gives."""
        return self._columns[0] if self._on_grid is None else self._on_grid[self._columns[0]]

    def _table(self, name: str) -> Indices:
        """(times, planes, columns): where each of a variable's values is among these, or -1."""
        if name not in self._tables:
            field = self.schema.by_name[name]
            number = self.schema.numbers[name]
            distinct, column = self._columns
            of_field = np.flatnonzero(self.kind == number)
            table = np.full((field.planes, len(distinct)), -1)
            table[self._plane[of_field] - self.schema.first_plane[number], column[of_field]] = of_field
            self._tables[name] = table.reshape(-1, field.layers * field.levels, len(distinct))
        return self._tables[name]

    def has(self, name: str) -> bool:
        """Return whether any of them is of this variable."""
        return bool((self.kind == self.schema.numbers[name]).any())

    def take(self, x: Floats, name: str) -> Floats:
        """One variable of `x` (members, values), as (members, times, planes, columns), with NaN on land."""
        table = self._table(name)
        return np.where(table >= 0, x[:, table], np.float64(np.nan))

    def put(self, x: Floats, name: str, values: Floats) -> None:
        """Set one variable of `x` from `values` in the shape that `take` gives."""
        table = self._table(name)
        x[:, table[table >= 0]] = values[:, table >= 0]


def _is_beyond(x: Floats, limits: Floats) -> Mask:
    """Return whether any member lies beyond the `limits` (2, values), at each value."""
    beyond = np.fmin.reduce(x) < limits[0]
    return beyond | (np.fmax.reduce(x) > limits[1]) if np.isfinite(limits[1]).any() else beyond


class Constraints(NamedTuple):
    """What the settings require of a state that a model is to start from."""

    bounds: Bounds
    followers: Mapping[str, Dependent]

    @staticmethod
    def set_in(config: Config) -> "Constraints":
        """Return those of a config."""
        return Constraints(Bounds.set_in(config), config.followers)


class Consistency:
    """`clipped` counts the values of each variable that a bound has moved."""

    def __init__(self, schema: Schema, constraints: Constraints) -> None:
        self.schema = schema
        self._set = constraints.bounds
        self._limits = schema.bounds(constraints.bounds.bounds)
        self._implied = schema.implied.without(self._set)
        self._implied_limits = np.array([self._implied.bounds.get(name, (-np.inf, np.inf)) for name in schema.names]).T
        self._followers = constraints.followers
        self._with_time_levels = [
            field for field in schema.fields if field.stored and field.time_levels > 1 and not field.is_history
        ]
        self._clips = bool(np.isfinite(self._limits).any())
        self.has_work = bool(self._clips or any(self._set) or any(self._implied) or self._has_followers)
        self.clipped = np.zeros(len(schema.fields), np.int64)

    @property
    def _has_followers(self) -> bool:
        return bool(self._followers or self._with_time_levels)

    def by_variable(self, world: World) -> dict[str, int]:
        """Collective: `clipped` on all ranks, for the variables that are bounded or have been moved."""
        counts = zip(self.schema.names, world.sum(self.clipped).tolist(), strict=True)
        return {name: count for name, count in counts if count or name in self._set.bounds}

    def _ties(self) -> list[set[str]]:
        ties = [{name, *dependent.of} for name, dependent in self._followers.items()]
        return ties + [
            {name, *ratios} for bounds in (self._set, self._implied) for name, ratios in bounds.ratio_bounds.items()
        ]

    def tied_groups(self) -> list[list[Field]]:
        """Return the groups of variables of which `apply` must be given whole columns, all at once."""
        sums = [*self._set.sum_bounds, *self._implied.sum_bounds, *(field.name for field in self._with_time_levels)]
        groups: list[set[str]] = []
        for tie in (*self._ties(), *({name} for name in sums)):
            groups = [*(group for group in groups if not group & tie), tie.union(*(g for g in groups if g & tie))]
        return [[field for field in self.schema.fields if field.name in group] for group in groups]

    def needed_with(self, changed: Iterable[str]) -> list[Field]:
        """The variables that `apply` must be given, when only these have changed; none if it has nothing to do."""
        ties = self._ties()
        alone = {name for bounds in (self._set, self._implied) for name in (*bounds.bounds, *bounds.sum_bounds)}
        alone.update(itertools.compress(self.schema.names, np.isfinite(self._limits).sum(0).tolist()))
        alone.update(field.name for field in self._with_time_levels)
        names = set(changed) & alone.union(*ties)
        while more := set().union(*(tie for tie in ties if tie & names)) - names:
            names |= more
        return [field for field in self.schema.fields if field.name in names]

    def _by_column(self, bounds: Bounds, x: Floats, elements: Elements) -> Iterator[tuple[str, str, Floats, Floats]]:
        """For each bound on a sum or a ratio: its variable, its setting, the values, and those within the bound."""
        for name in filter(elements.has, bounds.sum_bounds):
            ends = bounds.sum_bounds[name]
            values = elements.take(x, name)
            inside = bound_sums(values, ends, self._limits[:, self.schema.numbers[name]])
            yield name, f"sum_bounds.{name} = {as_setting(ends)}", values, inside
        for name in filter(elements.has, bounds.ratio_bounds):
            for other, ends in bounds.ratio_bounds[name].items():
                values = elements.take(x, name)
                inside = bound_ratios(values, elements.take(x, other), ends)
                yield name, f"ratio_bounds.{name}.{other} = {as_setting(ends)}", values, inside

    def _confine(self, x: Floats, elements: Elements) -> None:
        limits = self._limits[:, elements.kind] if self._clips else None
        clipped = np.zeros_like(self.clipped)
        if limits is not None and _is_beyond(x, limits).any():
            clipped += np.bincount(elements.kind, clip(x, *limits), len(clipped)).astype(np.int64)
        for name, _, values, inside in self._by_column(self._set, x, elements):
            elements.put(x, name, inside)
            clipped[self.schema.numbers[name]] += np.count_nonzero(np.abs(inside.astype(x.dtype) - values) > 0)
        with _counting:
            self.clipped += clipped

    def _keep_in_step(self, x: Floats, before: Floats, elements: Elements) -> None:
        for field in (field for field in self._with_time_levels if elements.has(field.name)):
            old, new = (np.split(elements.take(states, field.name), field.time_levels, 1) for states in (before, x))
            later = [level + np.nan_to_num(new[0] - old[0]) for level in old[1:]]
            elements.put(x, field.name, np.concatenate([new[0], *later], 1))
        for name in filter(elements.has, self._followers):
            dependent = self._followers[name]
            follower = elements.take(before, name)
            old, new = ([elements.take(states, other) for other in dependent.of] for states in (before, x))
            if dependent.rule == "depth-mean":  # the one rule that needs the grid
                thickness = self.schema.thicknesses[dependent.of[0]].in_columns(elements.columns)
                change = depth_mean(new[0] - old[0], thickness)
                change = change if change.shape[1] == follower.shape[1] else change[:, :1]
            else:
                change = RULES[dependent.rule](follower, old, new, dependent)
            elements.put(x, name, follower + np.nan_to_num(change))

    def _warn_of_implied(self, x: Floats, before: Callable[[], Floats], elements: Elements) -> None:
        """Warn of values that the change has taken beyond an implied bound.

        Some models hold small negative amounts themselves.
        """
        limits = self._implied_limits[:, elements.kind]
        if self._implied.bounds and _is_beyond(x, limits).any():
            old, new = ((states < limits[0]) | (states > limits[1]) for states in (before(), x))
            for name in (self.schema.names[kind] for kind in np.unique(elements.kind[(new & ~old).any(0)])):
                ends = self._implied.bounds[name]
                what = "negative" if ends == NOT_NEGATIVE else f"less than {ends[0]:g} or more than {ends[1]:g}"
                warn(
                    f"some values of {name} have been made {what}, which a model may not start from; "
                    f"set bounds.{name} = {as_setting(ends)}, or [-inf, inf] to allow it"
                )

        def breaches(states: Floats) -> dict[tuple[str, str], Mask]:
            found = self._by_column(self._implied, states, elements)
            return {
                (name, key): np.abs(inside - values) > _ROUND_OFF * np.abs(values)
                for name, key, values, inside in found
            }

        for (name, setting), new in breaches(x).items():
            if new.any() and (new & ~breaches(before())[name, setting]).any():
                warn(f"{name} has been given values that a model may not start from; set {setting}")

    def apply(self, x: Floats, before: Callable[[], Floats], elements: Elements, bounded: bool = True) -> None:
        """In place, to the members `x` (members, values). `before` gives them as they were before their change."""
        before = functools.cache(before)
        if self._followers:  # what the filter made of them does not count, not even as clipped
            is_follower = np.isin(elements.kind, [self.schema.numbers[name] for name in self._followers])
            np.copyto(x, before(), where=is_follower)
        if bounded:
            self._confine(x, elements)
        if self._has_followers:
            self._keep_in_step(x, np.broadcast_to(before(), x.shape), elements)
        if bounded and self._has_followers:
            self._confine(x, elements)
        if bounded and any(self._implied):
            self._warn_of_implied(x, before, elements)
