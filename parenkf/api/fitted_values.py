"""The observed values of `parenkf.fit`: their errors, their times, and which of them are fitted."""

import datetime
from typing import Any

import numpy as np

from parenkf.errors import InputError, warn
from parenkf.methods.red_errors import whitened
from parenkf.numerics.arrays import Array, Floats
from parenkf.state.catalog import Variable
from parenkf.storage.labels import Axes, aligned, is_labelled

_DAY = np.timedelta64(1, "D")
_CORRELATED = 0.3  # between neighbouring residuals, which makes the posterior a quarter too narrow
_TELLING = 3.0  # standard errors of that correlation


class FittedValues:
    """The observed values of a fit, as arrays (records, times). The last axis of the caller's `values` is time."""

    def __init__(self, values: Any, error_sd: Any, times: Any, correlation_time: Any, withhold: Any) -> None:
        self.shape = np.shape(values) or (1,)
        self._like = values if is_labelled(values) else None
        self._index = values.index if hasattr(values, "iloc") else None
        self.value = self.in_order(values, "values")
        self.error_sd = self.in_order(error_sd, "error_sd")
        is_known = np.isfinite(self.value)
        if not (self.error_sd[is_known] > 0).all():
            raise InputError("`error_sd` must be above 0 for every value")
        if withhold is not None and np.asarray(withhold).dtype != bool:
            raise InputError("`withhold` must be True for each value that is hidden, and False for the others")
        self.is_withheld = is_known & (withhold is not None and self.in_order(withhold, "withhold") > 0)
        self.is_used = is_known & ~self.is_withheld
        if not self.is_used.any():
            raise InputError("`values` holds no number that is to be fitted")
        self.times = self._times_of(times)
        is_dated = self.times.dtype.kind == "M"
        self._elapsed = (self.times - self.times[0]) / _DAY if is_dated else self.times.astype(float)
        is_period = isinstance(correlation_time, np.timedelta64 | datetime.timedelta)
        self._correlation_time = correlation_time / _DAY if is_period and is_dated else correlation_time
        if correlation_time is None:
            return
        if (is_period and not is_dated) or not self._correlation_time > 0:
            raise InputError("`correlation_time` must be a number above 0, or a period if the `times` are dates")
        if not (np.diff(self._elapsed) > 0).all():
            raise InputError("`correlation_time` needs `times` that rise")

    def _times_of(self, times: Any) -> Array:
        if times is None:
            labels = self._index if self._like is None else self._like.indexes.get(next(reversed(self._like.dims), ""))
            times = labels if labels is not None and np.asarray(labels).dtype.kind in "fiuM" else range(self.shape[-1])
        if np.shape(times) != self.shape[-1:] or np.asarray(times).dtype.kind not in "fiuM":
            raise InputError(f"`times` must be {self.shape[-1]} numbers or dates, one for each of the last axis")
        return np.asarray(times)

    def in_order(self, given: Any, name: str) -> Floats:
        """Return what stands for one number at each value. Its labels and units count, if both have any."""
        like = self._like
        if like is not None and is_labelled(given):
            variable = Variable.of("values", like.dims, like.values, **like.attrs)
            variable = variable.declaring(units="") if name in ("withhold", "error_sd") else variable
            if name == "error_sd" and given.attrs.get("units", like.attrs.get("units")) != like.attrs.get("units"):
                raise InputError("`error_sd` must have the units of `values`")
            labels = {dim: index.to_numpy() for dim, index in like.indexes.items()}
            given = given.expand_dims({dim: size for dim, size in like.sizes.items() if dim not in given.dims})
            given = aligned(given, variable, Axes("", labels, {}), name)
        elif self._index is not None and hasattr(given, "iloc") and not given.index.equals(self._index):
            raise InputError(f"`{name}` has another index than `values`")
        try:
            numbers: Floats = np.ma.filled(np.ma.asarray(given, float), np.nan)
            if name == "function" and np.atleast_1d(numbers).shape != self.shape:
                raise ValueError
            return np.broadcast_to(numbers, self.shape).reshape(-1, self.shape[-1])
        except (TypeError, ValueError):
            raise InputError(f"`{name}` must give numbers in the shape of `values`, {self.shape}") from None

    def _by_record(self, predictions: Floats) -> list[Floats]:
        """Return each record's residuals (members, fitted values), in errors and made independent."""
        residuals = []
        for record, is_used in enumerate(self.is_used):
            scaled = (self.value[record] - predictions[:, record])[:, is_used] / self.error_sd[record, is_used]
            has_memory = self._correlation_time is not None
            residuals.append(whitened(scaled, self._elapsed[is_used], self._correlation_time) if has_memory else scaled)
        return residuals

    def residuals(self, predictions: Floats) -> Floats:
        """Return (members, fitted values), with independent errors of variance 1."""
        return np.hstack(self._by_record(predictions))

    def withheld_residuals(self, predictions: Floats) -> Floats:
        """Return (members, withheld values), in errors."""
        return (self.value - predictions)[:, self.is_withheld] / self.error_sd[self.is_withheld]

    def warn_if_correlated(self, predictions: Floats) -> None:
        """Warn if neighbouring residuals of the mean go together, so that they hold less than was assumed."""
        records = [record.mean(0) for record in self._by_record(predictions)]
        pairs = sum(max(len(record) - 1, 0) for record in records)
        r = sum(record[1:] @ record[:-1] for record in records) / (sum(record @ record for record in records) or np.inf)
        size = np.sqrt(np.mean(np.concatenate(records) ** 2))
        # Residuals far below the errors are those of exact values, and narrow nothing.
        if r > max(_CORRELATED, _TELLING / np.sqrt(max(pairs, 1))) and size**2 * (1 + r) / (1 - r) > 1:
            step = float(np.median(np.abs(np.diff(self._elapsed))))
            advice = f"correlation_time={-step / np.log(r):.2g}"
            advice = "a longer correlation_time" if self._correlation_time else advice
            warn(
                f"neighbouring residuals have a correlation of {r:.2f} in time, so the posterior is too narrow, by a "
                f"factor of about {np.sqrt((1 + r) / (1 - r)):.1f}; try {advice}, or a better model"
            )
