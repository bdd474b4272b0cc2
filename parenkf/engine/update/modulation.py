"""The members' deviations times each vertical mode, for `localization.vertical_modes`. They are never stored."""

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Localization
from parenkf.engine.decomposition.domain import Domain, Span
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.decomposition.remote_values import Values, columns_of
from parenkf.engine.observing.levels import Levels, typical_levels
from parenkf.engine.observing.priors import Priors, RowStore
from parenkf.engine.update.augmentation import Modes
from parenkf.engine.update.hybrid import Hybrid
from parenkf.errors import InputError
from parenkf.kernels.arrays.inflation import member_mean
from parenkf.methods.model_space import leading_modes
from parenkf.methods.tapers import boxcar, gaspari_cohn
from parenkf.numerics.arrays import Floats, Indices, Mask
from parenkf.scheme.transforms import Transforms

MOST_MODULATED = 5000  # members times modes
_SAME_LEVEL = 1e-6  # of the cutoff
_TANGENT = 1e-4  # the share of the deviations at which an H that is not linear is linearized


class _Group(NamedTuple):
    """The members, or one kind of static states."""

    values: Values
    size: int
    scale: Floats | float  # on the deviations of H(x), in the larger ensemble
    transforms: Transforms | None


class _Modulated(NamedTuple):
    """The `Values` of a group's mean, plus its deviations times one mode. That is done on the scale of the update."""

    domain: Domain
    group: _Group
    by_plane: Floats

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        values, count, _, transforms = self.group
        x = np.array(values.at(range(count), plane, local_column, repeats), float, order="C")
        kind = self.domain.kinds_on(plane, repeats)
        with transforms.applied(x, kind, strict=False) if transforms else contextlib.nullcontext():
            mean = member_mean(x)
            x[:] = mean + (x - mean) * self.by_plane[(plane[:, None] + np.arange(repeats)).ravel()]
        return x[states.start : states.stop]


class Modulation:
    """The `Augmentation` whose rows are those of the members and any `hybrid`'s states, and then each mode's."""

    modes: Modes

    def __init__(
        self, ensemble: Ensemble, settings: Localization, transforms: Transforms, hybrid: Hybrid | None
    ) -> None:
        """Collective: find the vertical modes."""
        self.ensemble = ensemble
        self.settings = settings
        self.size = hybrid.size if hybrid else ensemble.members
        self._transforms = transforms
        self._hybrid = hybrid
        self._levels = Levels(columns_of(ensemble.domain), settings)
        self._find_modes()

    def _surface(self, leading: Floats) -> float:
        """Return the level at which 2-D fields lie, given the levels of the leading variable."""
        levels = self._levels
        vertical = levels.leading.vertical
        assert vertical
        if isinstance(self.settings.surface_level, float):
            return levels.surface()
        quantity = levels.quantity or vertical.quantity
        if quantity == "length" or vertical.submerged:
            return float(leading[np.abs(leading).argmin()])
        if quantity == "pressure" or vertical.downward:
            return float(leading.max())
        raise InputError(
            "localization.vertical_modes puts 2-D fields at the surface, and the levels of "
            f"{levels.leading.name} do not say at which end that is; set localization.surface_level"
        )

    def _find_modes(self) -> None:
        settings = self.settings
        schema = self.ensemble.domain.schema
        assert settings.vertical_cutoff and settings.vertical_modes
        by_name = {}
        for field in schema.by_name.values():
            of_field = typical_levels(self.ensemble, self._levels, field) if field.vertical else np.full(1, np.nan)
            by_name[field.name] = np.resize(of_field, field.planes)
        for field in schema.by_name.values():
            if field.grid.space and np.isnan(by_name[field.name]).any():
                surface = self._surface(by_name[self._levels.leading.name])
                by_name[field.name] = np.nan_to_num(by_name[field.name], nan=surface)
        level = np.append(np.concatenate(list(by_name.values())), np.nan) / settings.vertical_cutoff
        is_placed = ~np.isnan(level)
        rounded = np.rint(level[is_placed] / _SAME_LEVEL)
        _, first, number = np.unique(rounded, return_index=True, return_inverse=True)
        distinct = level[is_placed][first]
        taper = boxcar if settings.taper == "boxcar" else gaspari_cohn
        correlation = taper(np.abs(distinct[:, None] - distinct), 1.0)
        wanted = settings.vertical_modes
        modes, kept_variance = self.ensemble.world.from_root(lambda: leading_modes(correlation, wanted))
        if not modes.any(1).all():
            raise InputError(
                f"localization.vertical_modes: {modes.shape[1]} modes leave some of the {len(modes)} levels out "
                "altogether; take more, or a longer vertical_cutoff"
            )
        if self.size * modes.shape[1] > MOST_MODULATED:
            states = "members and static states" if self._hybrid else "members"
            raise InputError(
                f"{self.size} {states} times {modes.shape[1]} vertical modes are more than {MOST_MODULATED:,}"
            )
        by_plane = np.tile(modes.sum(0) / np.linalg.norm(modes.sum(0)), (len(level), 1))
        by_plane[is_placed] = modes[number]
        self.modes = Modes(by_plane, kept_variance)

    def _groups(self, priors: Priors) -> list[_Group]:
        assert priors.values_seen
        hybrid = self._hybrid
        scale = priors.factor * (hybrid.member_scale if hybrid else 1.0)
        groups = [_Group(priors.values_seen, self.ensemble.members, scale, self._transforms)]
        for static in hybrid.statics if hybrid else ():
            assert hybrid
            groups.append(_Group(static, static.count, hybrid.scale_of(static) / static.amplitude, static.transforms))
        return groups

    def observe(self, priors: Priors) -> None:
        operator = priors.network.operator
        if operator.has_precomputed:
            raise InputError(
                "localization.vertical_modes applies H to modulated members, so it cannot be used with precomputed "
                "H(x); give those observations an operator, or localize them by their levels without it"
            )
        if self._hybrid:
            self._hybrid.observe(priors)
            self.size = self._hybrid.size
        if self._levels.by_column:
            self._find_modes()
        amplitude = 1.0 if operator.is_affine else _TANGENT
        own = len(priors.rows.index)
        by_mode = self.modes.by_plane.T
        priors.modulated = RowStore(
            np.arange(own, dtype=np.int32), own, self.size * len(by_mode), priors.rows.store.dtype
        )
        first = 0
        for mode, group in itertools.product(by_mode, self._groups(priors)):
            states = range(group.size)
            for rows, _, hx in operator.apply(_Modulated(self.ensemble.domain, group, amplitude * mode), states):
                with np.errstate(invalid="ignore"):
                    deviations = np.nan_to_num(hx - member_mean(np.ascontiguousarray(hx)), posinf=0, neginf=0)
                factor = np.broadcast_to(group.scale, own)[rows] / amplitude
                priors.modulated.put(rows, range(first, first + group.size), deviations * factor)
            first += group.size

    def moments(self, priors: Priors, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        return self._hybrid.moments(priors, mean, spread) if self._hybrid else (mean, spread)

    def expand_rows(self, priors: Priors) -> Priors:
        assert priors.modulated
        both = Priors(priors.plan, self.size + priors.modulated.store.shape[1], priors.rows.store.dtype)
        both.rows.store[:, : self.size] = (self._hybrid.expand_rows(priors) if self._hybrid else priors).rows.store
        both.rows.store[both.rows.index, self.size :] = priors.modulated.store
        return both

    def covariance_rows(self, priors: Priors) -> Priors:
        assert priors.modulated
        count = priors.modulated.store.shape[1]
        alone = Priors(priors.plan, count, priors.rows.store.dtype)
        alone.rows.store[alone.rows.index] = math.sqrt((count - 1) / (self.size - 1)) * priors.modulated.store
        return alone

    def expand_state(self, x: Floats, span: Span | None) -> Floats | None:
        """The update combines its weights with the modes, so only static states make the state larger."""
        return self._hybrid.expand_state(x, span) if self._hybrid else None

    def reduce(self, x: Floats, expanded: Floats, changed: Mask) -> None:
        """Expanded rows end with their modulated deviations, which are dropped."""
        if self._hybrid:
            self._hybrid.reduce(x, expanded[: self.size], changed)
        else:
            np.copyto(x, expanded[: self.size], where=changed)
