"""Where the model's value for an observation comes from, and what a user's operator is handed."""

from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, Literal, NamedTuple, Protocol

import numpy as np

from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Array, Floats, Indices, Mask
from parenkf.observations.interpolation import Where
from parenkf.observations.quantities.view import Quantity

OUTSIDE = np.inf  # in a result; NaN stands for masked
OFF_THE_TERRAIN = -np.inf


class Precomputed(Protocol):
    """H(x) that was computed elsewhere."""

    @property
    def rows(self) -> Indices:
        """The observations that it has, rising."""

    def read(self, members: range) -> Floats:
        """(members, rows)."""


class HeldValues(NamedTuple):
    """A `Precomputed` in memory."""

    rows: Indices
    values: Floats  # (rows, members)

    def read(self, members: range) -> Floats:
        return self.values[:, members.start : members.stop].T


class Sources(NamedTuple):
    """Where the model's value comes from for each type of observation."""

    field: Indices  # by type: its number among the schema's variables, or -1
    functions: Mapping[int, Callable[["Sample"], Any]]
    quantities: Mapping[int, Quantity]
    observed: tuple[str, ...]  # by type: the name of its variable or quantity, or nothing
    precomputed: Precomputed | None = None
    retrievals: frozenset[int] = frozenset()  # the types that see the whole column of their `field`

    def is_precomputed(self, rows: Indices) -> Mask:
        """Return whether each of these rows of the table has such values."""
        rows_in_file = self.precomputed.rows if self.precomputed else rows[:0]
        if not len(rows_in_file):
            return np.zeros(len(rows), bool)
        return rows_in_file[np.minimum(np.searchsorted(rows_in_file, rows), len(rows_in_file) - 1)] == rows


class Question(NamedTuple):
    """What an operator asks of its member."""

    what: Literal["value", "profile", "whole"]
    variable: str


class _WholeVariables(Mapping[str, Array]):
    def __init__(self, names: Collection[str], ask: Callable[[Question], Array]) -> None:
        self._names = names
        self._ask = ask
        self._gathered: dict[str, Floats] = {}

    def __getitem__(self, name: str) -> Floats:
        if name not in self._names:
            raise KeyError(name)
        if name not in self._gathered:
            self._gathered[name] = self._ask(Question("whole", name))
            self._gathered[name].flags.writeable = False
        return self._gathered[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def copy(self) -> dict[str, Floats]:
        return dict(self)


class Sample:
    """What a user's operator is handed: one member, at the observations of one type.

    `at("u")` is u at each observation. `at.profile("t")` is (observations, levels), and `at.state["t"]`
    the whole variable. `at.lon`, `at.lat` (or `at.x`, `at.y`) and `at.level` say where they are,
    and `at.column("azimuth")` is an extra column of their files.
    """

    def __init__(
        self,
        names: Collection[str],
        where: Where,
        ask: Callable[[Question], Array],
        extra_columns: Callable[[str], Array],
    ) -> None:
        self._names = names
        self._ask = ask
        self._extra_columns = extra_columns
        self.lon = self.x = where.x.copy()
        self.lat = self.y = where.y.copy()
        self.level = where.level.copy()
        self.state = _WholeVariables(names, ask)

    def _known(self, name: str) -> str:
        if name not in self._names:
            known = suggestion(name, self._names)
            raise InputError(
                f"an operator reads {name!r}, which is not in ensemble.variables or ensemble.auxiliary; {known}"
            )
        return name

    def __call__(self, name: str) -> Floats:
        return self._ask(Question("value", self._known(name)))

    def profile(self, name: str) -> Floats:
        """A variable at each observation's place, on all its levels: (observations, levels)."""
        return self._ask(Question("profile", self._known(name)))

    def column(self, name: str) -> Array:
        """An extra column of the observations' files: numbers, or else strings."""
        return self._extra_columns(name)


def call_operator(kind: str, function: Callable[[Sample], Any], sample: Sample) -> Floats:
    """A value for each observation, NaN where there is none."""
    try:
        result = np.asarray(function(sample), float)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"the operator for {kind} failed: {type(error).__name__}: {error}") from error
    if result.size != len(sample.x):
        raise InputError(f"the operator for {kind} gave {result.size} values for {len(sample.x)} observations")
    return np.where(np.isinf(result), np.nan, result).ravel()
