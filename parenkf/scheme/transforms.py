"""Variables that are updated on another scale than the model's: parameters, and the logarithms of fields.

A parameter is updated as z, whose prior is standard normal. Everywhere else the state holds what the model gets.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config, Parameter
from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats, Indices
from parenkf.state.fields import Schema

_NONE, _LINEAR, _LOGARITHM, _PROBIT = range(4)


class Scales(NamedTuple):
    """For some values. Each is origin + size z, or exp(origin + size z), or origin + size Φ(z)."""

    form: Indices
    origin: Floats
    size: Floats

    @staticmethod
    def of(rows: list[tuple[int, float, float]]) -> "Scales":
        """From a row for each value."""
        form, origin, size = np.reshape(rows, (-1, 3)).T
        return Scales(form.astype(int), origin, size)

    def take(self, chosen: Indices) -> "Scales":
        """Those of some of the values."""
        return Scales(self.form[chosen], self.origin[chosen], self.size[chosen])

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
        """The reverse of `to_normal`."""
        from scipy.special import ndtr

        x = np.array(z, float)
        is_log, is_bounded = self.form == _LOGARITHM, self.form == _PROBIT
        x[:, is_bounded] = ndtr(x[:, is_bounded])
        x = self.origin + self.size * x
        with np.errstate(over="ignore"):  # the caller names the variable
            x[:, is_log] = np.maximum(np.exp(x[:, is_log]), np.finfo(z.dtype).tiny)
        return x


def _scale_of(prior: Parameter) -> tuple[int, float, float]:
    if prior.median and prior.factor:
        return _LOGARITHM, math.log(prior.median), math.log(prior.factor)
    if prior.low is not None and prior.high is not None:
        return _PROBIT, prior.low, prior.high - prior.low
    assert prior.mean is not None and prior.sd
    return _LINEAR, prior.mean, prior.sd


def scales_of_parameters(config: Config) -> Scales:
    """In the order of [parameters]."""
    return Scales.of([_scale_of(prior) for prior in config.parameters.values()])


class Transforms:
    """The scale of each analysed variable. `x` is always (members, values), and `kind` each value's variable."""

    def __init__(self, schema: Schema, config: Config) -> None:
        self._names = schema.names
        priors = {field.name: config.parameters[field.name] for field in schema.parameters}
        rows = dict.fromkeys(config.ensemble.logarithms, (_LOGARITHM, 0.0, 1.0))
        rows |= {name: _scale_of(prior) for name, prior in priors.items()}
        self.has_work = bool(rows)
        self._scales = Scales.of([rows.get(name, (_NONE, 0.0, 1.0)) for name in schema.names])
        self._least_spread = np.array([priors[name].least_spread if name in priors else 0 for name in schema.names])

    def _with_logarithms(self, x: Floats, kind: Indices) -> Floats:
        """1 in the place of a value that is 0 in every member, which no update changes."""
        is_log = self._scales.form[kind] == _LOGARITHM
        x = np.where(is_log & ~x.any(0), x.dtype.type(1), x)
        for member, value in np.argwhere(is_log & (x <= 0))[:1]:
            raise InputError(
                f"ensemble.logarithms: {self._names[kind[value]]} is {x[member, value]:g} in a member, and it must be "
                "above 0, or else 0 in all members; for a variable that may be 0, set [bounds] instead"
            )
        return x

    @contextlib.contextmanager
    def applied(self, x: Floats, kind: Indices) -> Iterator[None]:
        """Within the block `x` is on the scale of the update. What the block leaves alone keeps its bits."""
        own = np.flatnonzero(self._scales.form[kind]) if self.has_work else ()
        if not len(own):
            yield
            return
        scales = self._scales.take(kind[own])
        before = x[:, own]
        x[:, own] = z = scales.to_normal(self._with_logarithms(before, kind[own])).astype(x.dtype)
        yield
        stays = (x[:, own] == z) | (before == 0) & (scales.form == _LOGARITHM)
        with np.errstate(over="ignore"):
            x[:, own] = np.where(stays, before, scales.from_normal(x[:, own]))

    def keep_spread(self, z: Floats, kind: Indices) -> None:
        """Within `applied`: widen a parameter whose spread has fallen below its least (Aksoy and others 2006)."""
        for value in np.flatnonzero(self._least_spread[kind]) if self.has_work else ():
            members = z[:, value].astype(float)
            spread = members.std(ddof=1)
            if 0 < spread < self._least_spread[kind[value]]:
                z[:, value] = members.mean() + (members - members.mean()) * (self._least_spread[kind[value]] / spread)
