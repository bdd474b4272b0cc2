"""An analysis up to its sweep, for `parenkf check`. It holds only a few members at a time."""

import numpy as np

from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.density import ObservingDensity
from parenkf.engine.decomposition.ensemble import Stored
from parenkf.engine.engine import Engine
from parenkf.engine.memory import MIB, Budget, JobSize, stored_values
from parenkf.engine.observing.network import Network
from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.engine.other_states import OtherStates
from parenkf.engine.reading.land_mask import Survey
from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.reading.schedule import reading_schedule
from parenkf.engine.warnings import review_observations, unreached_variables, warn_of_unreached
from parenkf.numerics.arrays import Array, Floats
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status
from parenkf.parallel.sharing import collect
from parenkf.parallel.world import World
from parenkf.storage.sources import Source

MEMBERS_AT_ONCE = 256 * MIB  # in bytes; but at least two, which have a spread


class DryRun:
    """Every method is collective."""

    def __init__(
        self,
        world: World,
        config: Config,
        source: Source,
        survey: Survey,
        density: ObservingDensity,
        beside: OtherStates,
    ) -> None:
        self.source = source
        values = stored_values(source.schema, survey.counts)
        self._count = min(max(MEMBERS_AT_ONCE // (8 * values), 2), len(source))
        budget = Budget(
            world,
            config,
            JobSize(source.schema, values, self._count, density.observations, static=beside.static_states),
        )
        self.engine = Engine(world, config, source.schema, survey, density, budget, Stopwatch())
        self.ensemble = self.engine.make_room()
        beside.hand_to(self.engine)

    def _load(self, source: Source, rows: range, inspection: Inspection | None = None) -> Stored:
        ensemble = self.ensemble
        schedule = reading_schedule(ensemble.world, source, rows, ensemble.dtype)
        ensemble.load(
            source, ensemble.values, Stopwatch(), inspection=inspection, schedule=schedule, first_state=rows.start
        )
        return Stored(ensemble, ensemble.values, rows.start)

    def read_members(self, priors: Priors | None = None) -> None:
        """Inspect all, and apply H to them. The first ones are read last, and so they stay."""
        members = range(len(self.source))
        inspection = Inspection(self.ensemble.world, self.source, members)
        for first in reversed(members[:: self._count]):
            rows = members[first : first + self._count]
            values = self._load(self.source, rows, inspection)
            if priors:
                priors.observe(values, rows)
        inspection.conclude()

    def _seen_in_first_row(self, network: Network) -> Floats:
        seen = np.zeros(len(network.observations.mine))
        for own, _, hx in network.operator.apply(Stored(self.ensemble, self.ensemble.values), range(1)):
            seen[own] = hx[0]
        return seen

    def analysis(self, network: Network, background: Source | None) -> CheckedObservations:
        """The observations' fates and priors, with all that `analyze` would warn of on its way there."""
        priors = Priors(network, len(self.source), self.ensemble.dtype)
        centre = None
        if background:
            network.operator.refuse_background()
            self._load(background, range(1))
            centre = self._seen_in_first_row(network)
        self.read_members(priors)
        if centre is not None:
            with np.errstate(invalid="ignore"):
                priors.rows.store[priors.rows.index] += np.nan_to_num(
                    centre - priors.rows.moments()[0], posinf=0, neginf=0
                )[:, None]
        checked = self.engine.check(priors, simultaneous=self._count == len(self.source) and not background)
        review_observations(network, checked)
        if (checked.status == np.int8(Status.ASSIMILATED)).any():
            self.engine.place(network, checked.status)
            schema = self.source.schema
            warn_of_unreached(schema, unreached_variables(self.engine, network, checked.status, set(schema.names)))
        return checked

    def as_first_member_sees(self, screened: Screened) -> tuple[Array, Array]:
        """The fates and H(x) of observations that are for later times, after `read_members`."""
        network = self.engine.plan(screened)
        self.engine.place_vertically(network)
        hx = self._seen_in_first_row(network)
        lost = np.select([np.isinf(hx), np.isnan(hx)], [Status.OUTSIDE, Status.MASKED]).astype(np.int8)
        lost, hx = (collect(network.world, len(screened.status), network.own_table_rows, own) for own in (lost, hx))
        return np.where(lost, lost, screened.status), hx
