"""Variables that are updated on another scale than the model's: parameters, and the logarithms of fields.

A variable with a transform f is inflated and updated as z = f(x). A parameter's z is standard normal in the prior.
Everything else keeps the variable's own units: the stored state, H, the bounds and a formula's standard deviation.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config, Parameter
from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.state.fields import Schema

_NONE, _LINEAR, _LOGARITHM, _PROBIT = range(4)


class Scales(NamedTuple):
    """The transforms of some values. Each value is origin + size z, or exp(origin + size z), or origin + size Φ(z)."""

    form: Indices
    origin: Floats
    size: Floats
    high: Floats  # origin + size, as the user wrote it

    @staticmethod
    def of(rows: list[tuple[int, float, float, float]]) -> "Scales":
        """Build the scales from a row for each value."""
        form, *rest = np.reshape(rows, (-1, 4)).T
        return Scales(form.astype(int), *rest)

    def take(self, chosen: Indices) -> "Scales":
        """Return the scales of some of the values."""
        return Scales._make(part[chosen] for part in self)

    def to_normal(self, x: Floats) -> Floats:
        """z of the members `x` (members, values)."""
        from scipy.special import ndtri

        z = np.array(x, float)
        is_log, is_bounded = self.form == _LOGARITHM, self.form == _PROBIT
        z[:, is_log] = np.log(z[:, is_log])
        z = (z - self.origin) / self.size
        least = np.finfo(x.dtype).eps  # a value that was rounded onto its bound must keep a finite z
        z[:, is_bounded] = ndtri(np.clip(z[:, is_bounded], least, 1 - least))
        return z

    def from_normal(self, z: Floats) -> Floats:
        """Return the values (members, values) that the standard normal numbers `z` stand for."""
        from scipy.special import ndtr

        x = np.array(z, float)
        is_log, is_bounded = self.form == _LOGARITHM, self.form == _PROBIT
        x[:, is_bounded] = ndtr(x[:, is_bounded])
        x = self.origin + self.size * x
        with np.errstate(over="ignore"):  # the caller names the variable
            x[:, is_log] = np.maximum(np.exp(x[:, is_log]), np.finfo(z.dtype).tiny)
        return x

    def within_bounds(self, x: Floats) -> Floats:
        """Return `x`, with any value that rounding has put beyond its bounds moved just inside them."""
        is_bounded = self.form == _PROBIT
        low, high = np.where(is_bounded, self.origin, -np.inf), np.where(is_bounded, self.high, np.inf)
        x = np.clip(x, low.astype(x.dtype), high.astype(x.dtype))
        return np.where(x < low, np.nextafter(x, np.inf), np.where(x > high, np.nextafter(x, -np.inf), x))


def _scale_of(prior: Parameter) -> tuple[int, float, float, float]:
    if prior.median and prior.factor:
        return _LOGARITHM, math.log(prior.median), math.log(prior.factor), math.inf
    if prior.low is not None and prior.high is not None:
        return _PROBIT, prior.low, prior.high - prior.low, prior.high
    assert prior.mean is not None and prior.sd
    return _LINEAR, prior.mean, prior.sd, math.inf


def scales_of_parameters(config: Config) -> Scales:
    """Return the parameters' scales, in the order of [parameters]."""
    return Scales.of([_scale_of(prior) for prior in config.parameters.values()])


class Transforms:
    """The transform of each variable. `x` is always (states, values), and `kind` is each value's variable."""

    def __init__(self, schema: Schema, config: Config) -> None:
        self._names = list(schema.by_name)
        priors = {field.name: config.parameters[field.name] for field in schema.parameters}
        rows = dict.fromkeys(config.ensemble.logarithms, (_LOGARITHM, 0.0, 1.0, math.inf))
        rows |= {name: _scale_of(prior) for name, prior in priors.items()}
        self.has_work = bool(rows)
        # The last is for an observation of no single variable.
        self._scales = Scales.of([rows.get(name, (_NONE, 0.0, 1.0, math.inf)) for name in (*self._names, "")])
        self._least_spread = np.array([priors[name].least_spread if name in priors else 0 for name in schema.names])

    def changes(self, kind: Indices) -> Mask:
        """Return whether each of these variables has a transform."""
        return self._scales.form[kind] != _NONE

    def _has_no_logarithm(self, x: Floats, kind: Indices, strict: bool, where: str) -> Mask:
        """Return the values that are left as they are. If `strict`, that is only allowed where all states are 0."""
        is_left = (self._scales.form[kind] == _LOGARITHM) & (x <= 0).any(0)
        for state, value in np.argwhere(is_left & x.any(0) & (x <= 0))[: int(strict)]:
            raise InputError(
                f"ensemble.logarithms: {self._names[kind[value]]} is {x[state, value]:g} in {where}, and it must be "
                "above 0, or else 0 in all members; for a variable that may be 0, set [bounds] instead"
            )
        return is_left

    def forward(self, x: Floats, kind: Indices, strict: bool = True, where: str = "a member") -> Floats:
        """Return f(x), as a copy. A value that has no logarithm is refused if `strict`, and else is taken as 1."""
        z = np.array(x, order="C")
        transformed = np.flatnonzero(self.changes(kind)) if self.has_work else ()
        if len(transformed):
            is_left = self._has_no_logarithm(x[:, transformed], kind[transformed], strict, where)
            z[:, transformed] = self._scales.take(kind[transformed]).to_normal(
                np.where(is_left, x.dtype.type(1), x[:, transformed])
            )
        return z

    def inverse(self, z: Floats, kind: Indices) -> Floats:
        """Return f⁻¹(z), as a copy."""
        scales = self._scales.take(kind)
        with np.errstate(over="ignore"):
            return scales.within_bounds(scales.from_normal(z).astype(z.dtype))

    @contextlib.contextmanager
    def applied(self, x: Floats, kind: Indices, strict: bool = True) -> Iterator[None]:
        """Let `x` hold f(x) within the block.

        What the block leaves alone keeps its bits. `strict` is as for `forward`.
        """
        transformed = np.flatnonzero(self.changes(kind)) if self.has_work else ()
        if not len(transformed):
            yield
            return
        before = x[:, transformed]
        x[:, transformed] = z = self.forward(before, kind[transformed], strict)
        yield
        stays = (x[:, transformed] == z) | self._has_no_logarithm(before, kind[transformed], False, "")
        x[:, transformed] = np.where(stays, before, self.inverse(x[:, transformed], kind[transformed]))

    def slope(self, x: Floats, kind: Indices) -> Floats:
        """Return f′(x) for one state of a field, or 0 where it has no logarithm."""
        is_log = self._scales.form[kind] == _LOGARITHM
        return np.divide(1, x, out=np.where(is_log, 0.0, 1.0), where=is_log & (x > 0))

    def of_bounds(self, bounds: Floats) -> tuple[Floats, Floats]:
        """Return f of the `bounds` (2, variables); and those of the bounds themselves that f does not already keep."""
        scales = self._scales.take(np.arange(bounds.shape[1]))
        least = np.select([scales.form == _LOGARITHM, scales.form == _PROBIT], [0.0, scales.origin], -np.inf)
        is_idle = np.array([bounds[0] <= least, bounds[1] >= scales.high])
        unbounded = np.array([[-np.inf], [np.inf]])
        with np.errstate(all="ignore"):
            transformed = scales.to_normal(bounds) if self.has_work else bounds
        return np.where(is_idle, unbounded, transformed), np.where(is_idle, unbounded, bounds)

    def keep_spread(self, z: Floats, kind: Indices) -> None:
        """Widen a parameter whose spread has fallen below its least (Aksoy and others 2006).

        Call it within `applied`.
        """
        for value in np.flatnonzero(self._least_spread[kind]) if self.has_work else ():
            members = z[:, value].astype(float)
            spread = members.std(ddof=1)
            if 0 < spread < self._least_spread[kind[value]]:
                z[:, value] = members.mean() + (members - members.mean()) * (self._least_spread[kind[value]] / spread)
