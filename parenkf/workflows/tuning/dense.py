"""A region's analysis as dense matrices, in which every place can be left out at once. The search runs on this."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from parenkf.methods.cross_validation import LeftOut
from parenkf.methods.tapers import gaspari_cohn
from parenkf.numerics.arrays import Floats, Indices, Mask

# The unknowns' names. A formula's are "sd", "length" and "vertical_length", each with a variable; "error" has a type.
Name = tuple[str, str]
CUTOFF, VERTICAL_CUTOFF, INFLATION = ("cutoff", ""), ("vertical_cutoff", ""), ("inflation", "")
Values = Mapping[Name, float]

_STEPS = 4096
_TAPER = gaspari_cohn(np.arange(_STEPS + 2) / _STEPS, 1.0)
_SLOPE = np.diff(_TAPER)
_REJECTED = 1e8  # times its variance, as the error of an observation that is scored but not assimilated


def _taper(radius: Floats) -> tuple[Floats, Floats]:
    """Gaspari-Cohn at a distance in cutoffs, and its derivative by the logarithm of the cutoff."""
    position = np.minimum(radius, 1) * _STEPS
    step = position.astype(np.intp)
    slope = _SLOPE[step]
    return _TAPER[step] + (position - step) * slope, -position * slope


def softened(miss: Floats, knee: Floats) -> Floats:
    """The pseudo-Huber loss: the square of a miss, but growing only as its size beyond the `knee`.

    Else a few storms or bad gauges would choose the settings for all other places.
    """
    return 2 * miss**2 / (1 + np.sqrt(1 + (miss / knee) ** 2))


class RegionSample(NamedTuple):
    """A region's observations, in runs by place."""

    kind: np.ndarray  # the name of each one's type
    variable: np.ndarray  # the name of the variable that it observes, or nothing
    starts: Indices
    distance: Floats  # (observations, observations)
    level: Floats  # NaN for none
    innovation: Floats
    error_sd: Floats
    deviations: Floats  # the members', scaled so that their products add up to the covariance
    static: Floats  # likewise


class Misses(NamedTuple):
    """At each observation of a region, when its place is left out."""

    miss: Floats
    variance: Floats  # that the analysis expects of it


class DenseRegion:
    """C = ρ ∘ (inflation² P_members + P_static + formula) + R, as a serial filter has it for the mean."""

    def __init__(self, sample: RegionSample) -> None:
        self.sample = sample
        self._members = sample.deviations @ sample.deviations.T
        self._static = sample.static @ sample.static.T if sample.static.size else 0.0
        self.is_gross = np.zeros(len(sample.innovation), bool)  # neither assimilated nor scored
        self.weight = np.ones(len(sample.innovation))
        self.knee = np.full(len(sample.innovation), np.inf)  # as `softened` takes it

    @functools.cached_property
    def _vertical(self) -> Floats:
        return np.nan_to_num(np.abs(self.sample.level[:, None] - self.sample.level))

    def _localization(self, values: Values) -> tuple[Floats, dict[Name, Floats]]:
        across = self.sample.distance / values.get(CUTOFF, np.inf)
        if VERTICAL_CUTOFF not in values:
            taper, slope = _taper(across)
            return taper, {CUTOFF: slope}
        up2 = (self._vertical / values[VERTICAL_CUTOFF]) ** 2
        radius2 = across**2 + up2
        taper, slope = _taper(np.sqrt(radius2))
        vertical = slope * up2 / (radius2 + 1e-30)
        return taper, {CUTOFF: slope - vertical, VERTICAL_CUTOFF: vertical}

    def _formula(self, values: Values, variable: str) -> tuple[Floats, Floats]:
        """One variable's covariance, and its derivative by the logarithm of the length."""
        is_own = self.sample.variable == variable
        size = values["sd", variable] ** 2 * np.outer(is_own, is_own)
        if ("vertical_length", variable) in values:
            size *= _taper(self._vertical / values["vertical_length", variable])[0]
        correlation, slope = _taper(self.sample.distance / values["length", variable])
        return size * correlation, size * slope

    def error_variance(self, values: Values) -> Floats:
        """Return that of each observation."""
        kinds, kind = np.unique(self.sample.kind, return_inverse=True)
        return (np.array([values.get(("error", name), 1.0) for name in kinds])[kind] * self.sample.error_sd) ** 2

    def evaluate(
        self, values: Values, outlier_sigma: float | None = None, with_gradient: bool = False
    ) -> tuple[Misses, dict[Name, float]]:
        """The misses, and the derivatives of Σ weight `softened`(miss) by the logarithms of the `values`.

        With an `outlier_sigma`, that alone decides which observations are assimilated.
        """
        sample = self.sample
        taper, taper_slopes = self._localization(values)
        members = values.get(INFLATION, 1.0) ** 2 * self._members
        formulas = {name: self._formula(values, name) for key, name in values if key == "sd"}
        whole = sum((formula for formula, _ in formulas.values()), members + self._static)
        errors = self.error_variance(values)
        expected = whole.diagonal() + errors
        is_rejected: Mask = self.is_gross
        if outlier_sigma:
            is_rejected = np.abs(sample.innovation) > outlier_sigma * np.sqrt(expected)
        added = _REJECTED * expected * is_rejected
        covariance = taper * whole + np.diag(errors + added)
        scale = 1 / np.sqrt(covariance.diagonal())  # so that types of any units keep their digits
        scales = np.outer(scale, scale)
        left_out = LeftOut(covariance * scales, sample.innovation * scale, sample.starts)
        misses = Misses(left_out.misses / scale, left_out.variance / scale**2 - added)
        if not with_gradient:
            return misses, {}
        weight = self.weight / np.sqrt(1 + (misses.miss / self.knee) ** 2)
        by_entry = left_out.gradient(weight / scale**2) * scales
        by_taper = by_entry * whole
        tapered = by_entry * taper
        gradient = {name: np.vdot(by_taper, slope) for name, slope in taper_slopes.items()}
        gradient[INFLATION] = 2 * np.vdot(tapered, members)
        for name, (formula, slope) in formulas.items():
            gradient["sd", name] = 2 * np.vdot(tapered, formula)
            gradient["length", name] = np.vdot(tapered, slope)
        by_error = 2 * by_entry.diagonal() * errors
        gradient |= {("error", kind): by_error[sample.kind == kind].sum() for kind in np.unique(sample.kind)}
        return misses, {name: float(slope) for name, slope in gradient.items()}
