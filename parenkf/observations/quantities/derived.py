"""A quantity's H: its function, on the members as they are interpolated to some observations."""

import functools
import math
from collections.abc import Mapping

import numpy as np

from parenkf.geometry.axis import Bracket
from parenkf.numerics.arrays import Floats, Mask
from parenkf.observations.interpolation import Members
from parenkf.observations.operators import OFF_THE_TERRAIN, OUTSIDE
from parenkf.observations.profiles import DECIBAR, between
from parenkf.observations.quantities.atmosphere import ground
from parenkf.observations.quantities.grid_angle import grid_angle
from parenkf.observations.quantities.view import Height, Quantity, View
from parenkf.observations.sampling import Sampler, Samplers
from parenkf.observations.table import Level
from parenkf.state.fields import Field


def _top_level(field: Field) -> int:
    """Counted from 1."""
    assert field.vertical
    if field.vertical.numbered:  # ROMS counts its s levels from the sea floor
        return field.levels if field.vertical.dimension.startswith("s_") else 1
    return int(np.abs(field.vertical.values).argmin()) + 1


class _Interpolated(View):
    """Every method is collective. `outside` gathers where a member had no value because the place is off its grid."""

    def __init__(self, operator: "DerivedOperator", members: Members) -> None:
        schema = operator.samplers.columns.schema
        super().__init__(schema, schema.ingredients, operator.height)
        self._operator = operator
        self._members = members
        self._fields = schema.by_name
        self._samplers = operator.samplers
        self._where = operator.samplers.where
        self.outside: list[Mask] = []

    def _sampler(self, field: Field) -> Sampler:
        if self.height == Height.SEA_TOP and field.vertical:
            return self._samplers.of(field, level_number=_top_level(field))
        # A field of the surface beside fields on levels only describes the place, and may be on staggered points.
        return self._samplers.of(field, anywhere=self.height != self._operator.height and not field.vertical)

    def _lowest_level(self, sampler: Sampler) -> Bracket:
        pressure = sampler.levels_as("pressure", self._members)
        lowest = np.nan_to_num(pressure).argmax(-1)
        return Bracket(lowest, lowest, np.zeros(lowest.shape))

    def _interpolate(self, variable: str) -> Floats:
        sampler = self._sampler(self._fields[variable])
        if self.height == Height.WHOLE_COLUMN:
            return self._profile(variable)
        if self.height == Height.LOWEST_AIR:
            return between(self._profile(variable), self._lowest_level(sampler))
        values, outside = self._samplers.remembered(("value", sampler), lambda: sampler(self._members))
        self.outside.append(outside)
        return values

    def _profile(self, variable: str) -> Floats:
        sampler = self._samplers.of(self._fields[variable])
        profiles = sampler.profiles(self._members)
        self.outside.append(sampler.outside)
        return profiles

    def air_pressure(self, on: str) -> Floats:
        if self.height == Height.OBSERVED and self._where.level_kind == Level.PRESSURE:
            return self._where.level
        sampler = self._sampler(self.field_of(on))
        if self.height == Height.WHOLE_COLUMN:
            return sampler.levels_as("pressure", self._members)
        bracket = self._lowest_level(sampler) if self.height == Height.LOWEST_AIR else sampler.bracket(self._members)
        return np.exp(between(np.log(sampler.levels_as("pressure", self._members)), bracket))

    def sea_pressure(self, on: str) -> Floats:
        import gsw

        if self.height == Height.SEA_TOP:
            return np.zeros(len(self._where.x))
        if self._where.level_kind == Level.PRESSURE:
            return self._where.level / DECIBAR
        sampler = self._sampler(self.field_of(on))
        vertical = sampler.field.vertical
        level = sampler.where.level
        assert vertical
        is_pressure = sampler.kind == Level.PRESSURE
        if sampler.kind not in (Level.PRESSURE, Level.HEIGHT):
            is_pressure = vertical.quantity == "pressure"
            levels = sampler.levels_as("pressure" if is_pressure else "length", self._members)
            level = between(levels, sampler.bracket(self._members))
        return level / DECIBAR if is_pressure else np.asarray(gsw.p_from_z(-np.abs(level), self.column("lat")))

    def grid_angle(self, on: str) -> Floats:
        return self._operator.grid_angle(self.field_of(on))

    def column(self, name: str) -> Floats:
        is_on_the_sphere = self.schema and self.schema.space and self.schema.space.spherical
        if name in ("lon", "lat") and not is_on_the_sphere:  # an idealized sea has mid-latitude water
            return np.full(len(self._where.x), {"lon": -30.0, "lat": 45.0}[name])
        coordinates = {"lon": self._where.x, "lat": self._where.y, "level": self._where.level}
        return coordinates[name] if name in coordinates else self._operator.columns[name]


class DerivedOperator:
    """For observations of one quantity and kind of level. A station's `level` is its elevation."""

    def __init__(
        self, samplers: Samplers, quantity: Quantity, height: Height, columns: Mapping[str, Floats], terrain: float
    ) -> None:
        """`terrain` is how far a station may be from the model's ground, in m."""
        self.samplers = samplers
        self.quantity = quantity
        self.height = height
        self.columns = columns
        self._terrain = terrain
        self.grid_angle = functools.cache(functools.partial(grid_angle, samplers))

    def apply(self, members: Members) -> Floats:
        """Collective: (states, observations). It is OUTSIDE, OFF_THE_TERRAIN or NaN where a member has no value."""
        view = _Interpolated(self, members)
        with self.samplers.remembering(), np.errstate(all="ignore"):
            hx = self.quantity.derive(view)
            hx = np.where(np.isinf(hx), np.nan, hx)
            outside = functools.reduce(np.logical_or, view.outside)
            if math.isfinite(self._terrain):
                is_too_far = np.abs(view.column("level") - ground(view)) > self._terrain
                hx = np.where(is_too_far & ~np.isnan(hx), OFF_THE_TERRAIN, hx)
        return np.where(outside & np.isnan(hx), OUTSIDE, hx)
