"""The scheme: all that says how an analysis is made. The engine sees this, and never a config."""

import dataclasses
import enum
from typing import NamedTuple

import numpy as np

from parenkf.config.tables import Config, Inflation, Localization, Observations
from parenkf.numerics.arrays import Mask
from parenkf.scheme.covariances import AddedCovariance, covariances_in
from parenkf.scheme.features import refuse_conflicts
from parenkf.scheme.solver import Solver
from parenkf.scheme.transforms import Transforms
from parenkf.state.consistency import Constraints
from parenkf.state.fields import Schema


class Weights(enum.Enum):
    """The ways in which an observation gets its weight at an element. The last two include the horizontal taper."""

    BY_DISTANCE = enum.auto()
    BY_CORRELATION = enum.auto()
    BY_MODES = enum.auto()


class Diagnostics(NamedTuple):
    """The diagnostics that are measured beside the analysis."""

    hx: bool = False
    impact: bool = False
    influence: bool = False


def weighs_columns_alike(solver: Solver, localization: Localization, inflation: Inflation) -> bool:
    """Return whether the filter is serial, and gives all values of a column one linear map of the members."""
    differs = localization.vertical or localization.updates or localization.sampling_error_correction
    return solver.method.serial and localization.horizontal and not (differs or inflation.adaptive)


@dataclasses.dataclass(frozen=True)
class Scheme:
    """The parts of a filter. They are known to work together, since `build_scheme` refuses all others."""

    solver: Solver
    localization: Localization
    covariances: tuple[AddedCovariance, ...]
    inflation: Inflation
    transforms: Transforms
    constraints: Constraints
    observations: Observations  # their order, their quality control and their biases
    diagnostics: Diagnostics
    frozen: Mask  # by analysed variable: model noise that is not estimated
    recentres: bool  # whether another state takes the place of the posterior's mean
    has_background: bool  # whether another state takes the place of the prior's

    @property
    def weights(self) -> Weights:
        """The kind of localization."""
        if self.localization.vertical_modes:
            return Weights.BY_MODES
        return Weights.BY_CORRELATION if self.localization.correlation else Weights.BY_DISTANCE

    @property
    def sweeps(self) -> bool:
        """Whether the observations are taken one after another, by the method or for adaptive inflation."""
        return self.solver.method.serial or self.inflation.adaptive

    @property
    def sweeps_locally(self) -> bool:
        """Whether they are, and each acts only within its cutoff."""
        return self.sweeps and self.localization.horizontal

    @property
    def is_one_transform(self) -> bool:
        """Whether one linear map of the members serves every element."""
        localization = self.localization
        return not (localization.active or localization.sampling_error_correction or self.inflation.adaptive)

    @property
    def weighs_columns_alike(self) -> bool:
        """Whether the filter is serial, and gives all values of a column one linear map of the members."""
        return weighs_columns_alike(self.solver, self.localization, self.inflation)

    @property
    def tiles_by_level(self) -> bool:
        """Whether a tile is some levels of many columns, and not all levels of a few."""
        return self.localization.vertical and self.solver.method.serial

    @property
    def needs_whole_ensemble(self) -> bool:
        """Whether the update of a part of the state needs more than the members' values there."""
        return bool(self.inflation.adaptive or self.inflation.additive or self.covariances or self.recentres)

    def states_expected(self, schema: Schema) -> int:
        """Return about how many static states the covariances make for themselves."""
        return sum(covariance.states_expected(schema) for covariance in self.covariances)

    def without_analysis(self) -> "Scheme":
        """Return the same for an engine that makes no analysis, but keeps the transforms and the constraints."""
        plain = {"solver": self.solver.plain(), "localization": Localization(), "inflation": Inflation()}
        return dataclasses.replace(self, covariances=(), **plain)  # type: ignore[arg-type]


def build_scheme(config: Config, schema: Schema) -> Scheme:
    """Build the scheme for members of this schema, or refuse settings that cannot go together."""
    refuse_conflicts(config)
    output = config.output
    return Scheme(
        solver=Solver.of(config.filter),
        localization=config.localization,
        covariances=covariances_in(config),
        inflation=config.inflation,
        transforms=Transforms(schema, config),
        constraints=Constraints.set_in(config),
        observations=config.observations,
        diagnostics=Diagnostics(output.hx, output.impact, output.influence),
        frozen=np.array([field.is_noise and not config.noise.estimate for field in schema.fields]),
        recentres=bool(config.ensemble.recentre),
        has_background=bool(config.ensemble.background),
    )
