"""The larger ensemble that the filter sees, built from a scheme's covariances and modes."""

from collections.abc import Callable
from typing import Any

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.formula import FormulaStates
from parenkf.engine.update.hybrid import Hybrid, Static, StaticEnsemble, read_static
from parenkf.engine.update.modulation import Modulation
from parenkf.scheme.covariances import FormulaCovariance, StaticCovariance
from parenkf.scheme.scheme import Scheme, Weights
from parenkf.storage.sources import Source


class Augmentations:
    """The augmentations of the engine's scheme and of the last trial. Every method is collective."""

    def __init__(self, ensemble: Ensemble, static: Source | None, clock: Stopwatch) -> None:
        self._ensemble = ensemble
        self._static = read_static(ensemble, static, clock) if static else None
        self._made: list[tuple[object, Augmentation | None]] = []

    def _of_static_states(self, covariance: StaticCovariance, scheme: Scheme) -> Static:
        assert self._static is not None
        return StaticEnsemble(self._ensemble, self._static, covariance.weight, scheme.transforms)

    def _of_formula(self, covariance: FormulaCovariance, scheme: Scheme) -> Static:
        return FormulaStates(self._ensemble, covariance, scheme.transforms)

    def _make(self, scheme: Scheme) -> Augmentation | None:
        makers: dict[type, Callable[[Any, Scheme], Static]] = {
            StaticCovariance: self._of_static_states,
            FormulaCovariance: self._of_formula,
        }
        statics = [makers[type(covariance)](covariance, scheme) for covariance in scheme.covariances]
        hybrid = Hybrid(self._ensemble.members, statics) if statics else None
        if scheme.weights is Weights.BY_MODES:
            return Modulation(self._ensemble, scheme.localization, scheme.transforms, hybrid)
        return hybrid

    def of(self, scheme: Scheme) -> Augmentation | None:
        """Return what a scheme adds to the members' covariance. It is the same object for the same settings."""
        key = scheme.covariances, scheme.weights is Weights.BY_MODES and scheme.localization
        for known, augmentation in self._made:
            if known == key:
                return augmentation
        self._made[1:] = [(key, self._make(scheme))]
        return self._made[-1][1]
