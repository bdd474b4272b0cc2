"""A linear proxy model: H(x) = intercept + slope × the mean of a variable over some months.

Each observation has its own `months`, `slope` and `intercept`, in further columns. Any of these may be absent.
"""

import re

import numpy as np

from parenkf.errors import InputError, listing, suggestion
from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.operators import Sample
from parenkf.observations.table import Table
from parenkf.state.fields import Field, Schema

COLUMNS = ("months", "slope", "intercept")
_MONTHS = re.compile(r"(-?\d+)(?:\.0)?(?:\s*[-–]\s*(\d+))?")
_SEPARATORS = " ,;|[]()"


def _months_in(text: str) -> list[int]:
    """Read a list such as "6 7 8", or a range such as "12-2", which goes round the year's end."""
    if _MONTHS.sub("", text).strip(_SEPARATORS):
        raise InputError(f"the column `months` holds {text!r}; write numbers, as in '6 7 8' or '12-2'")
    months = []
    for first, last in _MONTHS.findall(text):
        length = (int(last) - int(first)) % 12 if last else 0
        months += [int(first), *((int(first) + step) % 12 + 1 for step in range(length))]
    return months


class Proxy:
    """The operator of one type in `observations.proxies`."""

    def __init__(self, kind: str, name: str, schema: Schema) -> None:
        if name not in schema.by_name:
            raise InputError(
                f"observations.proxies.{kind}: {name!r} is no variable; {suggestion(name, schema.by_name)}"
            )
        self._field: Field = schema.by_name[name]
        if self._field.times:
            raise InputError(
                f"observations.proxies.{kind}: {name} has an axis of times; number its entries along an axis `month`"
            )
        count = self._field.layers * self._field.levels
        vertical = self._field.vertical
        if vertical and count > 1 and vertical.quantities:
            raise InputError(
                f"observations.proxies.{kind}: {name} has levels, which would be taken for months; "
                "give the proxy's level a variable of its own"
            )
        self._axis = vertical.values if vertical and len(vertical.values) == count else np.arange(1, count + 1)
        self._columns: set[str] = set()
        self._weights: dict[str, Floats] = {}

    def look_at(self, table: Table) -> None:
        """Note which of the `COLUMNS` the observations have."""
        self._columns = set(COLUMNS) & set(table.extra_columns)

    def _weights_of(self, entry: Array) -> Floats:
        """Return the weight of each month of the prior. A blank stands for all of them."""
        text = " ".join(str(cell) for cell in np.ravel(entry) if cell == cell and cell != "None" and cell != "nan")
        if text not in self._weights:
            months = _months_in(text) or self._axis.tolist()
            absent = set(months) - set(self._axis.tolist())
            if absent or (text.strip() and len(self._axis) == 1):
                raise InputError(
                    f"a proxy needs the months {text}, but {self._field.name} has "
                    + (listing(f"{month:g}" for month in self._axis) if len(self._axis) > 1 else "no axis of months")
                )
            self._weights[text] = np.isin(self._axis, months) / len(set(months))
        return self._weights[text]

    def _numbers(self, at: Sample, name: str, default: float) -> Floats | float:
        if name not in self._columns:
            return default
        column = at.column(name)
        if column.dtype.kind != "f":
            raise InputError(f"the column `{name}` of the proxies must hold numbers")
        return column

    def __call__(self, at: Sample) -> Floats:
        by_month = at.profile(self._field.name)
        months = at.column("months") if "months" in self._columns else np.full(len(by_month), "")
        distinct, which = np.unique(months, axis=0, return_inverse=True)
        weights = np.array([self._weights_of(entry) for entry in distinct])[which.ravel()]
        mean = np.where(weights > 0, weights * by_month, 0).sum(1)
        return self._numbers(at, "intercept", 0.0) + self._numbers(at, "slope", 1.0) * mean
