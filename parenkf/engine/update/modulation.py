"""`localization.vertical_modes`: the members' deviations times each vertical mode. They are never stored."""

from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Localization
from parenkf.engine.decomposition.domain import Span
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.decomposition.remote_values import Values, columns_of
from parenkf.engine.observing.levels import Levels, typical_levels
from parenkf.engine.observing.priors import Priors, RowStore
from parenkf.errors import InputError
from parenkf.methods.model_space import leading_modes
from parenkf.methods.tapers import boxcar, gaspari_cohn
from parenkf.numerics.arrays import Floats, Indices, Mask

MOST_MODULATED = 5000  # members times modes
_SAME_LEVEL = 1e-6  # of the cutoff
_TANGENT = 1e-4  # the share of the deviations at which an H that is not linear is linearized


class _Modulated(NamedTuple):
    """The `Values` of the mean, plus the deviations times one mode."""

    members: Values
    size: int
    by_plane: Floats

    def at(self, states: range, plane: Indices, local_column: Indices, repeats: int) -> Floats:
        x = np.asarray(self.members.at(range(self.size), plane, local_column, repeats), float)
        mean = sum(x[1:], x[0]) / self.size  # member after member, whatever the shape
        return (
            mean + (x[states.start : states.stop] - mean) * self.by_plane[(plane[:, None] + np.arange(repeats)).ravel()]
        )


class Modulation:
    """The `Augmentation` whose rows are the members' own, and then each mode's. The constructor is collective."""

    by_plane: Floats  # (planes and one more, modes). The last is for what has no level
    kept_variance: float

    def __init__(self, ensemble: Ensemble, settings: Localization) -> None:
        self.ensemble = ensemble
        self.settings = settings
        self.members = ensemble.members
        self._levels = Levels(columns_of(ensemble.domain), settings)
        self._find_modes()

    def _surface(self, leading: Floats) -> float:
        """Where 2-D fields lie, given the levels of the leading variable."""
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
            own = typical_levels(self.ensemble, self._levels, field) if field.vertical else np.full(1, np.nan)
            by_name[field.name] = np.resize(own, field.planes)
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
        modes, self.kept_variance = self.ensemble.world.from_root(lambda: leading_modes(correlation, wanted))
        if not modes.any(1).all():
            raise InputError(
                f"localization.vertical_modes: {modes.shape[1]} modes leave some of the {len(modes)} levels out "
                "altogether; take more, or a longer vertical_cutoff"
            )
        if self.members * modes.shape[1] > MOST_MODULATED:
            raise InputError(
                f"{self.members} members times {modes.shape[1]} vertical modes are more than {MOST_MODULATED:,}"
            )
        self.by_plane = np.tile(modes.sum(0) / np.linalg.norm(modes.sum(0)), (len(level), 1))
        self.by_plane[is_placed] = modes[number]

    def observe(self, priors: Priors) -> None:
        operator = priors.network.operator
        if operator.has_precomputed:
            raise InputError(
                "localization.vertical_modes applies H to modulated members, so it cannot be used with precomputed "
                "H(x); give those observations an operator, or localize them by their levels without it"
            )
        if self._levels.by_column:
            self._find_modes()
        assert priors.values_seen
        members = self.members
        amplitude = 1.0 if operator.is_affine else _TANGENT
        own = len(priors.rows.index)
        priors.modulated = RowStore(
            np.arange(own, dtype=np.int32), own, members * self.by_plane.shape[1], priors.rows.store.dtype
        )
        for k, mode in enumerate(self.by_plane.T):
            for rows, _, hx in operator.apply(
                _Modulated(priors.values_seen, members, amplitude * mode), range(members)
            ):
                with np.errstate(invalid="ignore"):
                    deviations = np.nan_to_num(hx - sum(hx[1:], hx[0]) / members, posinf=0, neginf=0)
                factor = np.broadcast_to(priors.factor, own)[rows] / amplitude
                priors.modulated.put(rows, range(k * members, (k + 1) * members), deviations * factor)

    def moments(self, priors: Priors, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
        return mean, spread

    def expand_rows(self, priors: Priors) -> Priors:
        assert priors.modulated
        both = Priors(priors.plan, self.members + priors.modulated.store.shape[1], priors.rows.store.dtype)
        both.rows.store[:, : self.members] = priors.rows.store
        both.rows.store[both.rows.index, self.members :] = priors.modulated.store
        return both

    def expand_state(self, x: Floats, span: Span | None) -> None:
        """The update combines its weights with the modes, and needs no larger state."""

    def reduce(self, x: Floats, expanded: Floats, changed: Mask) -> None:
        """Only rows come expanded, and their members' own deviations are the first."""
        np.copyto(x, expanded[: self.members], where=changed)
