"""The rules of `observations.reject_where` and `withhold_where`, which choose observations by any of their columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from parenkf.config.tables import Rule
from parenkf.errors import InputError, suggestion, warn
from parenkf.numerics.arrays import Array, Floats, Mask
from parenkf.observations.extra_columns import as_text, of_the_files
from parenkf.observations.table import STATION, Table, plain
from parenkf.parallel.world import World
from parenkf.state.dates import read_times
from parenkf.state.fields import Schema

_USUAL_COLUMNS = {"lon": "x", "x": "x", "lat": "y", "y": "y", "level": "level", "time": "time", "value": "value"}
_ROUNDING = 2e-7  # of a number that a file held in single precision


def _number(cell: Any) -> float:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return np.nan


def _as_numbers(column: Array) -> Floats:
    """Return a further column as numbers, with NaN for any other text."""
    if column.dtype.kind != "S":
        return column
    distinct, inverse = np.unique(column, return_inverse=True)
    return np.array([_number(cell) for cell in distinct], float)[inverse]


def _is_among(values: Floats, wanted: Floats, rounding: float) -> Mask:
    wanted = np.sort(wanted)
    above = np.minimum(np.searchsorted(wanted, values), len(wanted) - 1)
    distance = np.minimum(np.abs(values - wanted[above]), np.abs(values - wanted[np.maximum(above - 1, 0)]))
    return distance <= rounding * np.abs(values)


def _is_within(values: Floats, first: float, last: float, rounding: float) -> Mask:
    slack = rounding * np.abs(values)
    return (values + slack >= first) & (values - slack <= last)


def _is_east_of(lon: Floats, west: float, east: float) -> Mask:
    """Return whether longitudes lie on the way eastward from `west` to `east`, however they are counted."""
    slack = 360 * _ROUNDING
    width = east - west if east >= west else (east - west) % 360
    return (lon - west + slack) % 360 <= width + 2 * slack


class Rules:
    """The rules of one setting. A rule holds where all of its entries do, and the setting where any rule does."""

    def __init__(self, setting: str, rules: Sequence[Rule], observed: Sequence[str], schema: Schema) -> None:
        """`observed` has the name of the variable or quantity that each type observes."""
        self._setting = f"observations.{setting}"
        self._rules = rules
        self._observed = observed
        self._schema = schema
        self._counts = np.zeros(len(rules), np.int64)

    def _wanted_numbers(self, table: Table, name: str, given: Sequence[Any]) -> Floats:
        where = f"{self._setting}: {name}"
        if name == "time":
            numbers, dated, problem = read_times(given, self._schema.calendar, where=where)
            if problem or table.time_problem:
                raise InputError(problem or table.time_problem)
            if dated != table.dated and not np.isnan(table.time).all():
                raise InputError(f"{where} must be {'a date' if table.dated else 'a number'}, as the observations' are")
            return numbers
        numbers = np.array([_number(cell) for cell in given])
        if np.isnan(numbers).any():
            raise InputError(
                f"{where} is compared as a number, which {given[int(np.isnan(numbers).argmax())]!r} is not"
            )
        return numbers

    def _column(self, table: Table, name: str) -> Array:
        if name in _USUAL_COLUMNS:
            return getattr(table, _USUAL_COLUMNS[name])  # type: ignore[no-any-return]
        further = {key: column for key, column in of_the_files(table.extra_columns).items() if column.dtype.kind != "V"}
        if plain(name) not in further:
            known = suggestion(plain(name), ["type", *_USUAL_COLUMNS, *further])
            raise InputError(f"{self._setting}: no observation file has the column {name!r}; {known}")
        return further[plain(name)]

    def _in_range(self, table: Table, name: str, ends: Mapping[str, Any]) -> Mask:
        values = _as_numbers(self._column(table, name))
        given = dict(zip(ends, self._wanted_numbers(table, name, list(ends.values())).tolist(), strict=True))
        if name == "lon" and self._schema.space and self._schema.space.spherical:
            if len(given) < 2:
                raise InputError(f"{self._setting}: a range of lon needs both `from` and `to`")
            return _is_east_of(values, given["from"], given["to"])
        first, last = given.get("from", -np.inf), given.get("to", np.inf)
        if first > last:
            raise InputError(f"{self._setting}: the range of {name} has its `from` above its `to`")
        return _is_within(values, first, last, _ROUNDING * (name != "time"))

    def _entry_holds(self, table: Table, name: str, wanted: Any) -> Mask:
        if isinstance(wanted, Mapping):
            return self._in_range(table, name, wanted)
        wanted = wanted if isinstance(wanted, list) else [wanted]
        if name == "type":
            by_type = [bool({*names} & {*wanted}) for names in zip(table.kind.names, self._observed, strict=True)]
            return np.array(by_type, bool)[table.kind.code]
        column = self._column(table, name)
        if name not in _USUAL_COLUMNS:
            # Text is compared with text, so that the station 01001 is not 1001.
            words = [cell for cell in wanted if isinstance(cell, str) and column.dtype.kind == "S"]
            numbers = np.array([_number(cell) for cell in wanted if cell not in words])
            by_text = np.isin(column, as_text(words)) if words else np.zeros(len(column), bool)
            numbers = numbers[~np.isnan(numbers)]
            rounding = _ROUNDING * bool((numbers % 1).any())  # a whole number may be a long code
            return by_text | _is_among(_as_numbers(column), numbers, rounding) if len(numbers) else by_text
        numbers = self._wanted_numbers(table, name, wanted)
        if name == "lon" and self._schema.space and self._schema.space.spherical:
            return _is_among(column % 360 + 360, numbers % 360 + 360, _ROUNDING / 2)
        return _is_among(column, numbers, _ROUNDING * (name != "time"))

    def hold(self, table: Table) -> Mask:
        """Return whether any rule holds, for each row of a table that is in the model's units."""
        found = np.zeros(len(table), bool)
        for number, rule in enumerate(self._rules if len(table) else ()):
            holds = np.logical_and.reduce([self._entry_holds(table, name, wanted) for name, wanted in rule.items()])
            self._counts[number] += np.count_nonzero(holds)
            found |= holds
        return found

    def warn_if_idle(self, world: World) -> None:
        """Collective: warn of rules that have never held. A list of stations may well name some that are absent."""
        for number, count in enumerate(world.sum(self._counts) if self._rules else ()):
            if not count and STATION not in self._rules[number]:
                warn(
                    f"rule {number + 1} of {self._setting} holds for no observation; its values must be in the units "
                    "of observations.nc, where a declared pressure is in Pa"
                )
