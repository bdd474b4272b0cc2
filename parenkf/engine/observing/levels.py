"""The levels of elements and observations, in the coordinate of vertical localization."""

import numpy as np

from parenkf.config import tables
from parenkf.engine.decomposition.ensemble import Ensemble, mean_of
from parenkf.engine.decomposition.remote_values import SomeStates
from parenkf.engine.observing.row_owners import common_chunks, common_groups
from parenkf.errors import InputError, listing, warn
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.interpolation import Columns, Members, Where
from parenkf.observations.matching import leading_fields
from parenkf.observations.profiles import MEASURED_BY, between
from parenkf.observations.sampling import sampler_for
from parenkf.observations.screening import Screened
from parenkf.observations.table import Level, pick
from parenkf.state import units
from parenkf.state.fields import Field

_VALUES_AT_ONCE = 1 << 19
_FAR_FROM_THE_GROUND = 0.15  # of the vertical cutoff, where the taper has lost an eighth
_SAMPLED_COLUMNS = 64
_QUANTITY = {"native": "", "pressure": "pressure", "log-pressure": "pressure", "height": "length"}


class Levels:
    """The source of those levels. NaN means no vertical distance. The ensemble's `mean` is read only if `uses_mean`."""

    def __init__(self, columns: Columns, localization: tables.Localization) -> None:
        self.columns = columns
        self.schema = columns.schema
        self.localization = localization
        schema = columns.schema
        self.quantity = _QUANTITY[localization.vertical_coordinate]
        layered = [field for field in schema.fields if field.vertical]
        able = [field for field in layered if not self.quantity or self.quantity in self._quantities(field)]
        if not able:
            what = f"give a {localization.vertical_coordinate}; see grid.vertical" if layered else "have levels"
            raise InputError(f"localization.vertical_cutoff is set, but none of the variables {what}")
        self.leading = next((field for field in able if field.levels > 1), able[0])
        self.uses_mean = any(field.vertical and field.vertical.formula for field in layered)
        self.by_column = [
            f for f in schema.by_name.values() if f.vertical and self._comparable(f) and not self._is_fixed(f)
        ]
        self._on_the_ground = localization.surface_level == "ground"
        self._knows_the_ground = bool(self.quantity or (self.leading.vertical and self.leading.vertical.quantity))
        if self._on_the_ground and not self._knows_the_ground:
            raise InputError(
                "localization.surface_level = 'ground' needs levels that are pressures or heights; "
                "set localization.vertical_coordinate, or give the level as a number"
            )
        if self._on_the_ground:
            self.by_column += [f for f in schema.by_name.values() if f.vertical is None and f.grid.space]
        self.by_plane = np.concatenate([self._of_planes(field) for field in schema.by_name.values()])
        apart = [field.name for field in layered if not self._comparable(field)]
        if apart:
            warn(
                f"the levels of {listing(apart)} are not like those of {self.leading.name}; "
                "they get no vertical localization"
            )

    @staticmethod
    def _quantities(field: Field) -> tuple[str, ...]:
        assert field.vertical
        return field.vertical.quantity, *(formula.quantity for formula in field.vertical.formulas)

    def _comparable(self, field: Field) -> bool:
        mine = field.vertical
        theirs = self.leading.vertical
        assert mine and theirs
        if self.quantity:
            return self.quantity in self._quantities(field)
        return (mine.quantity, mine.numbered) == (theirs.quantity, theirs.numbered) and (
            not mine.numbered or abs(field.levels - self.leading.levels) < 2
        )

    def _from_native(self, field: Field, values: Floats) -> Floats:
        assert field.vertical and self.leading.vertical
        if not field.vertical.quantity:
            return np.asarray(values, float)
        in_si = units.to_si(values, field.vertical.units)
        return in_si if self.quantity else units.convert(values, field.vertical.units, self.leading.vertical.units)

    def _finished(self, values: Floats) -> Floats:
        if self.localization.vertical_coordinate == "log-pressure":
            return np.log(np.maximum(values, 1e-30))
        return np.abs(values) if self.quantity == "length" else values  # depths come with either sign

    def surface(self) -> float:
        """The setting `localization.surface_level` in this coordinate, or NaN if it is no number."""
        level = None if self._on_the_ground else self.localization.surface_level
        return float(self._finished(np.array(level, float)))

    def _of_profiles(self, values: Floats) -> Floats:
        """Convert levels along the last axis.

        A top at no pressure has no logarithm, and counts as half of the next level.
        """
        if self.localization.vertical_coordinate == "log-pressure":
            values = np.where(values <= 0, np.where(values > 0, values, np.inf).min(-1, keepdims=True) / 2, values)
        return self._finished(values)

    def _ground(self, x: Floats, y: Floats, mean: Members) -> Floats:
        """Collective: the level of the leading variable that is nearest to the surface, at some places."""
        field = self.leading
        assert field.vertical
        time = np.full(len(x), field.times.values[0] if field.times else 0.0)
        sampler = sampler_for(self.columns, field, Where(x, y, np.zeros(len(x)), Level.NATIVE, time), anywhere=True)
        if self._is_fixed(field):
            profiles = np.tile(self._from_native(field, field.vertical.values), (len(x), 1))
        else:
            profiles = sampler.levels_as(self.quantity, mean)[0]
        is_air_pressure = (self.quantity or field.vertical.quantity) == "pressure" and not field.vertical.submerged
        size = np.abs(profiles)
        nearest = np.nan_to_num(-size if is_air_pressure else size, nan=np.inf).argmin(-1)
        return self._finished(profiles[np.arange(len(x)), nearest])

    def _at_the_surface(self, x: Floats, y: Floats, mean: Members) -> Floats:
        """Collective: the levels of stations. It warns if one level for all is far from the model's ground."""
        levels = np.full(len(x), self.surface())
        follows_terrain = self.leading in self.by_column and self.localization.surface_level is not None
        if not (self._on_the_ground or follows_terrain):
            return levels
        ground = np.empty(len(x))
        for part in common_chunks(self.columns.world, np.arange(len(x)), _VALUES_AT_ONCE // self.leading.levels):
            ground[part] = self._ground(x[part], y[part], mean)
        if self._on_the_ground:
            return ground
        cutoff = self.localization.vertical_cutoff or min(self.localization.vertical_cutoffs.values())
        if self.columns.world.sum((np.abs(ground - levels) > _FAR_FROM_THE_GROUND * cutoff).any()):
            warn(
                "localization.surface_level is far from the model's ground at some stations, which then hardly reach "
                "the air above them; set it to 'ground'"
            )
        return levels

    def _is_fixed(self, field: Field) -> bool:
        return not self.quantity or self.quantity == self._quantities(field)[0]

    def _of_planes(self, field: Field) -> Floats:
        """Return the levels of a variable's planes, as far as they are the same in every column."""
        if field.vertical is None:
            return np.full(field.planes, self.surface() if field.grid.space else np.nan)
        if not self._comparable(field) or not self._is_fixed(field):
            return np.full(field.planes, np.nan)
        return np.resize(self._of_profiles(self._from_native(field, field.vertical.values)), field.planes)

    def of_elements(self, kind: Indices, plane: Indices, column: Indices, mean: Members) -> Floats:
        """Collective: return the levels of the values on these planes and columns of the variables `kind`."""
        levels = self.by_plane[self.schema.first_plane[kind] + plane]
        for field in self.by_column:
            group = np.flatnonzero(kind == self.schema.numbers[field.name])
            moment = plane[group] // (field.layers * field.levels)
            distinct, inverse = np.unique(moment * field.grid.size + column[group], return_inverse=True)
            profiles = np.empty((len(distinct), field.levels))
            deepest = max(field.levels, self.leading.levels)
            for part in common_chunks(self.columns.world, np.arange(len(distinct)), _VALUES_AT_ONCE // deepest):
                moment, columns = np.divmod(distinct[part], field.grid.size)
                if field.vertical is None:
                    profiles[part, 0] = self._ground(*field.grid.coordinates(columns), mean)
                    continue
                nothing = np.zeros(len(part))
                time = field.times.values[moment % len(field.times.values)] if field.times else nothing
                where = Where(*field.grid.coordinates(columns), nothing, Level.NATIVE, time)
                sampler = sampler_for(self.columns, field, where)
                profiles[part] = self._of_profiles(sampler.levels_as(self.quantity, mean)[0])
            levels[group] = profiles[inverse, plane[group] % field.levels]
        return levels

    def _sampled(self, field: Field, where: Where, mean: Members) -> Floats:
        sampler = sampler_for(self.columns, field, where, anywhere=True)
        assert field.vertical
        if self.quantity and MEASURED_BY.get(sampler.kind) == self.quantity:
            level = sampler.where.level
            is_lost = (level <= 0) & (self.quantity == "pressure" and not field.vertical.submerged)
            if self.columns.world.sum(is_lost.any()):
                warn("some observations have a pressure of 0 or less, and get no vertical localization")
            return self._finished(np.where(is_lost, np.nan, level))
        if self._is_fixed(field) and not sampler.by_formula and sampler.kind != Level.NUMBER:
            level = sampler.native_level()
            return self._finished(
                self._from_native(
                    field, np.where(np.isnan(level) & (field.levels == 1), field.vertical.values[0], level)
                )
            )
        profiles = (
            self._from_native(field, field.vertical.values)[None, None]
            if self._is_fixed(field)
            else sampler.levels_as(self.quantity, mean)
        )
        return between(self._of_profiles(profiles), sampler.bracket(mean, clamp=True))[0]

    def of_observations(self, screened: Screened, rows: Indices, mean: Members) -> Floats:
        """Collective: return the levels of the observations in each rank's own `rows` of the table."""
        table = screened.table
        levels = np.full(len(rows), np.nan)
        fields = list(self.schema.by_name.values())
        world = self.columns.world
        field = leading_fields(screened.sources, self.schema)[table.kind.code[rows]]
        for (number, level_kind), group in common_groups(world, field + 1, pick(table.level_kind, rows)):
            item = fields[number - 1] if number else self.leading
            if item.vertical is None or (level_kind == Level.SURFACE and not (number and item.vertical.submerged)):
                if item.grid.space:
                    levels[group] = self._at_the_surface(table.x[rows[group]], table.y[rows[group]], mean)
            elif self._comparable(item):
                for part in common_chunks(world, group, _VALUES_AT_ONCE // item.levels):
                    levels[part] = self._sampled(item, Where.of(table, rows[part], Level(level_kind)), mean)
        return levels


def typical_levels(ensemble: Ensemble, levels: Levels, field: Field) -> Floats:
    """Collective: return a variable's levels. Where they differ between columns, take the median over a few columns."""
    domain = ensemble.domain
    number = domain.schema.numbers[field.name]
    if field not in levels.by_column:
        return levels.by_plane[domain.schema.first_plane[number] :][: field.levels]
    wet = np.flatnonzero(domain.wet(field))
    columns = wet[:: len(wet) // _SAMPLED_COLUMNS + 1] if domain.world.is_root else wet[:0]
    plane = np.tile(np.arange(field.levels), len(columns))
    mean = SomeStates(mean_of(ensemble), range(1))
    found = levels.of_elements(np.full(len(plane), number), plane, np.repeat(columns, field.levels), mean)
    by_column = np.ma.masked_invalid(found.reshape(-1, field.levels))
    return domain.world.from_root(lambda: np.ma.median(by_column, 0).filled(np.nan))
