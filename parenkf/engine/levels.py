"""Where elements and observations lie in the coordinate of vertical localization."""

import numpy as np

from parenkf.config import schema as settings
from parenkf.errors import InputError, listing, log
from parenkf.numerics.arrays import Array
from parenkf.observations.operators import groups_of
from parenkf.observations.sampling import QUANTITIES, Sampler, Where, between
from parenkf.observations.screening import Screened
from parenkf.observations.table import Level
from parenkf.state import units
from parenkf.state.fields import Field, Schema

_QUANTITY = {"native": "", "pressure": "pressure", "log-pressure": "pressure", "height": "length"}


class Levels:
    """NaN means no vertical distance. `mean` is the whole ensemble mean (1, size), needed if `uses_mean`."""

    def __init__(self, schema: Schema, usable: Array, near: settings.Localization) -> None:
        self.schema, self.usable, self.near = schema, usable, near
        self.quantity = _QUANTITY[near.vertical_coordinate]
        layered = [item for item in schema.fields if item.vertical]
        able = [item for item in layered if not self.quantity or self.quantity in self._quantities(item)]
        if not able:
            what = f"give a {near.vertical_coordinate}; see grid.vertical" if layered else "have levels"
            raise InputError(f"localization.vertical_cutoff is set, but none of the variables {what}")
        self.leading = next((item for item in able if item.levels > 1), able[0])
        self.uses_mean = any(item.vertical and item.vertical.formula for item in layered)
        if apart := [item.name for item in layered if not self._comparable(item)]:
            log.warning(
                f"the levels of {listing(apart)} are not like those of {self.leading.name}; "
                "they get no vertical localization"
            )

    @staticmethod
    def _quantities(item: Field) -> tuple[str, ...]:
        assert item.vertical
        return item.vertical.quantity, item.vertical.formula.quantity if item.vertical.formula else ""

    def _comparable(self, item: Field) -> bool:
        mine, theirs = item.vertical, self.leading.vertical
        assert mine and theirs
        if self.quantity:
            return self.quantity in self._quantities(item)
        return (mine.quantity, mine.numbered) == (theirs.quantity, theirs.numbered) and (
            not mine.numbered or abs(item.levels - self.leading.levels) < 2
        )

    def _from_native(self, item: Field, values: Array) -> Array:
        assert item.vertical and self.leading.vertical
        if not item.vertical.quantity:
            return np.asarray(values, float)
        in_si = units.to_si(values, item.vertical.units)
        return in_si if self.quantity else units.convert(values, item.vertical.units, self.leading.vertical.units)

    def _finished(self, values: Array) -> Array:
        if self.near.vertical_coordinate == "log-pressure":
            return np.log(np.maximum(values, 1e-30))
        return np.abs(values) if self.quantity == "length" else values  # depths come with either sign

    def _surface(self) -> float:
        return float(self._finished(np.array(self.near.surface_level, float)))

    def _is_fixed(self, item: Field) -> bool:
        return not self.quantity or self.quantity == self._quantities(item)[0]

    def of_elements(self, index: Array, kind: Array, mean: Array) -> Array:
        levels, fields = np.full(len(index), np.nan), list(self.schema.by_name.values())
        for group in groups_of(kind):
            item = fields[kind[group[0]]]
            slab, column = np.divmod(index[group] - item.offset, item.grid.size)
            if item.vertical is None:
                levels[group] = self._surface() if item.grid.space else np.nan
            elif self._comparable(item) and self._is_fixed(item):
                levels[group] = self._finished(self._from_native(item, item.vertical.values))[slab % item.levels]
            elif self._comparable(item):
                distinct, inverse = np.unique(
                    (slab // (item.layers * item.levels)) * item.grid.size + column, return_inverse=True
                )
                moment, column = np.divmod(distinct, item.grid.size)
                x, y, nothing = *(c[column] for c in item.grid.coordinates()), np.zeros(len(column))
                where = Where(x, y, nothing, nothing, item.times.values[moment] if item.times else nothing)
                profiles = Sampler(self.schema, item, where, self.usable).coordinate(mean)[0]
                levels[group] = self._finished(profiles[inverse, slab % item.levels])
        return levels

    def _sampled(self, item: Field, where: Where, mean: Array) -> Array:
        sampler = Sampler(self.schema, item, where, self.usable, anywhere=True)
        assert item.vertical
        if self.quantity and QUANTITIES.get(sampler.kind) == self.quantity:
            return self._finished(where.level)
        if self._is_fixed(item) and not sampler.by_formula and sampler.kind != Level.NUMBER:
            level = sampler.native_level()
            return self._finished(
                self._from_native(item, np.where(np.isnan(level) & (item.levels == 1), item.vertical.values[0], level))
            )
        profiles = (
            self._from_native(item, item.vertical.values)[None, None]
            if self._is_fixed(item)
            else sampler.coordinate(mean)
        )
        return between(self._finished(profiles), sampler.bracket(mean, clamp=True))[0]

    def of_observations(self, screened: Screened, rows: Array, mean: Array) -> Array:
        table, levels, fields = screened.table, np.full(len(rows), np.nan), list(self.schema.by_name.values())
        field = screened.sources.field[table.kind.code[rows]]
        for group in groups_of(field + 1, table.level_kind[rows]):
            item, where = (
                fields[field[group[0]]] if field[group[0]] >= 0 else self.leading,
                Where.of(table, rows[group]),
            )
            if item.vertical is None or where.level_kind[0] == Level.SURFACE:
                levels[group] = self._surface() if item.grid.space else np.nan
            elif self._comparable(item):
                levels[group] = self._sampled(item, where, mean)
        return levels
