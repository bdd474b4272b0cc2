"""Covariances that are added to the members' own. The engine makes static states of each."""

import math
from typing import NamedTuple

from parenkf.config.tables import Config, Covariance, Localization
from parenkf.geometry.bumps import patterns_expected, separation
from parenkf.state.fields import Schema

MOST_STATES = 2000  # of a formula
USUAL_MODES = 10  # vertical ones, where their number is not yet known


class StaticCovariance(NamedTuple):
    """The covariance of the states in `ensemble.static`, times a weight."""

    weight: float

    def states_expected(self, schema: Schema) -> int:
        """Return 0, since these states are counted with the inputs."""
        return 0


class FormulaCovariance(NamedTuple):
    """The covariance of the table [covariance].

    The localization says how its levels are measured, and how far it is seen.
    """

    table: Covariance
    localization: Localization

    def apart(self, length: float) -> float:
        """Return the distance beyond which two basis functions never meet in one local analysis."""
        return separation(length, self.localization.longest or math.inf, self.localization.taper == "boxcar")

    def states_expected(self, schema: Schema) -> int:
        """Return about how many states it will have, for planning memory."""
        count = 0.0
        for name in self.table.sd:
            length = self.table.length_of(name) or math.inf
            modes = min(schema.by_name[name].levels, USUAL_MODES) if self.table.vertical_length_of(name) else 1
            count += modes * patterns_expected(length, self.apart(length), 1 if schema.is_line else 2)
        return int(min(count, MOST_STATES))


AddedCovariance = StaticCovariance | FormulaCovariance


def covariances_in(config: Config) -> tuple[AddedCovariance, ...]:
    """Return those that the settings ask for."""
    found: list[AddedCovariance] = []
    if config.ensemble.static_weight:
        found.append(StaticCovariance(config.ensemble.static_weight))
    if config.covariance.sd:
        found.append(FormulaCovariance(config.covariance, config.localization))
    return tuple(found)
