"""One analysis that is being tuned. Its members are read once, and then it is tried with any settings."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from parenkf.config.editing import changed_config
from parenkf.config.tables import Config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.analysis import Analysis
from parenkf.engine.assimilation import Comparison, assimilate
from parenkf.engine.decomposition.density import embed_observations
from parenkf.engine.decomposition.ensemble import mean_of
from parenkf.engine.decomposition.remote_values import SomeStates, columns_of
from parenkf.engine.engine import Engine
from parenkf.engine.observing.levels import Levels
from parenkf.engine.observing.network import Observed
from parenkf.errors import InputError
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.matching import for_named_types, for_types
from parenkf.observations.quantities.heights import AboveTheGround, has_heights
from parenkf.observations.screening import is_candidate
from parenkf.observations.table import ASSIMILATED, WITHHELD, Level, Status
from parenkf.parallel.sharing import collect, made_once
from parenkf.parallel.world import World
from parenkf.scheme.features import refuse_conflicts
from parenkf.scheme.scheme import Scheme, build_scheme
from parenkf.storage.sources import Source
from parenkf.workflows.preflight.analysis import open_analysis
from parenkf.workflows.preflight.members import one_analysis
from parenkf.workflows.tuning.dense import RegionSample
from parenkf.workflows.tuning.regions import choose_regions, distances, places_of

FOLDS = 10
# What a trial has no use for, since it leaves the state alone
_NOT_TRIED = {
    "observations.order": "files",
    "localization.stride": 1,
    "output.influence": False,
    "output.hx": False,
    "output.impact": False,
}


class Hidden(NamedTuple):
    """The real filter's results at observations that it was not given."""

    kind: np.ndarray
    variable: np.ndarray
    place: Indices
    innovation: Floats
    miss: Floats
    spread: Floats
    error_sd: Floats
    value: Floats


class Opened(NamedTuple):
    """The inputs of one analysis. `others` are the further fields of its `Problem`."""

    source: Source
    background: Source | None
    observed: Observed
    others: dict[str, Any]


Opener = Callable[[World, Config], Opened]


def open_files(world: World, config: Config) -> Opened:
    """Collective: open the files that a config names."""
    inputs = open_analysis(world, config)
    return Opened(inputs.source, inputs.background, inputs.observed, inputs.others)


class TuningCase:
    """Every method is collective, and so is the constructor. What the user withholds stays unseen."""

    def __init__(self, world: World, config: Config, regions: int, clock: Stopwatch, opener: Opener) -> None:
        if config.cycle.count or config.twin:
            raise InputError(
                "`tune` takes the config of one analysis, or several; for a cycling run, save some of its forecasts "
                "and give each a config"
            )
        if config.series.by:
            raise InputError("`tune` cannot be used with [series]; give it the observations of one analysis")
        if config.localization.correlation:
            raise InputError("`tune` sets cutoffs by distance, and cannot be used with localization.correlation")
        refuse_conflicts(config.for_command("tune"))  # before the settings that a trial does not use are dropped
        self.world = world
        # A slope of 0 changes nothing, but has the elevations and the ground read, if there are any.
        slopes = dict.fromkeys(config.ensemble.variables, 0.0) | config.observations.height_slope
        self.config = config = changed_config(config, _NOT_TRIED | {"observations.height_slope": slopes})
        source, background, observed, others = opener(world, config)
        self.schema = source.schema
        screened = observed.screened
        self.offered = int(np.count_nonzero(screened.status == ASSIMILATED))
        self.regions = world.from_root(lambda: choose_regions(screened, self.schema, regions))
        self.rows = np.concatenate([np.empty(0, int), *self.regions])

        def only_the_regions() -> Indices:
            status = np.where(is_candidate(screened.status), np.int8(Status.THINNED), screened.status)
            status[self.rows] = ASSIMILATED
            return status

        self.screened = screened._replace(status=made_once(world, only_the_regions))
        # The members stay at hand, since trials need their mean; and the formula is added by each trial.
        plain = changed_config(config, {} if len(source) == 1 else {"covariance.sd": {}})
        others["cheap_in_rows"] = False
        problem = one_analysis(world, plain, source, observed._replace(screened=self.screened), **others)
        self.engine = Engine(world, self._scheme_of(plain), problem, clock)
        self.priors = Analysis(self.engine, source, background).read_priors()
        self.engine.clock = Stopwatch()  # trials are many and short, so they show no progress of their own
        table = screened.table
        self.kind = np.array(table.kind.names)[table.kind.code[self.rows]]
        self.variable = np.array([*self.schema.by_name, ""])[screened.sources.field[table.kind.code[self.rows]]]
        self._xyz = embed_observations(table, self.rows, self.schema)
        self.place = places_of(self._xyz)
        self.is_scored = np.ones(len(self.rows), bool)
        self.height = self._heights()

    def _heights(self) -> Floats:
        """Return how far each station lies above the model's ground, and 0 for other observations."""
        table = self.screened.table
        if not has_heights(table, self.schema) or self.priors.network.operator.has_precomputed:
            return np.zeros(len(self.rows))
        above = AboveTheGround(columns_of(self.engine.domain), table, self.priors.network.own_table_rows)
        height = self._on_all_ranks(above.of(SomeStates(mean_of(self.engine.ensemble), range(1)))[0])
        is_flat = np.isin(self.variable, [field.name for field in self.schema.fields if field.levels == 1])
        return height * (is_flat | (table.level_kind[self.rows] == Level.SURFACE))

    def slopes_in(self, config: Config) -> Floats:
        """Return the height slope of each type."""
        by_type = for_types(config.observations.height_slope, self.screened.table.kind, self.screened.sources.observed)
        return np.array([slope or 0.0 for slope in by_type])

    def _scheme_of(self, config: Config) -> Scheme:
        return build_scheme(changed_config(config, _NOT_TRIED).for_command("tune"), self.schema)

    def _on_all_ranks(self, own: Floats) -> Floats:
        """From each rank's own observations, to the order of `rows`."""
        network = self.priors.network
        by_number = collect(self.world, len(network), network.observations.mine, own)
        order = np.argsort(network.table_row)
        return by_number[order[np.searchsorted(network.table_row, self.rows, sorter=order)]]

    def _levels(self) -> Floats:
        config = self.config
        is_layered = any(self.schema.by_name[name].levels > 1 for name in config.covariance.sd)
        if not (config.localization.vertical or (config.covariance.vertical_length and is_layered)):
            return np.full(len(self.rows), np.nan)
        levels = Levels(columns_of(self.engine.domain), config.localization)
        mean = SomeStates(mean_of(self.engine.ensemble), range(1))
        return self._on_all_ranks(levels.of_observations(self.screened, self.priors.network.own_table_rows, mean))

    def samples(self) -> tuple[list[RegionSample], list[Indices]]:
        """One for each region, of the observations that H can see; and where those are in `rows`."""
        priors = self.priors.copy()
        checked = Comparison(self.engine, priors).checked
        weight = self.config.filter.alpha / max(priors.members - 1, 1)
        deviations = self._on_all_ranks(priors.rows.store[priors.rows.index].astype(float)) * math.sqrt(weight)
        static: Floats = np.empty((len(self.rows), 0))
        if self.config.ensemble.static_weight:
            rows = priors.static[0].rows
            static = self._on_all_ranks(rows.store[rows.index])
            static = static * math.sqrt(self.config.ensemble.static_weight / (static.shape[1] - 1))
        level = self._levels()
        innovation = checked.value[self.rows] - checked.mean[self.rows]
        self.is_scored = np.isfinite(innovation) & (checked.status[self.rows] != Status.BUDDY_CHECK)
        error_sd = self.screened.table.error_sd[self.rows]
        samples, positions = [], []
        for of_region in np.split(np.arange(len(self.rows)), np.cumsum([len(rows) for rows in self.regions])[:-1]):
            of_region = of_region[self.is_scored[of_region]]
            of_region = of_region[np.argsort(self.place[of_region], kind="stable")]
            if len(of_region):
                starts = np.flatnonzero(np.diff(self.place[of_region], prepend=-1))
                distance = distances(self._xyz[of_region], self._xyz[of_region], self.schema)
                columns = (column[of_region] for column in (level, innovation, error_sd, deviations, static))
                samples.append(RegionSample(self.kind[of_region], self.variable[of_region], starts, distance, *columns))
                positions.append(of_region)
        return samples, positions

    def hide(self, trial: Config, fold: int) -> Hidden:
        """Run the filter with the settings of a `trial`, without one of the `FOLDS` of the places."""
        table = self.screened.table
        lots = np.random.default_rng(0).permutation(self.place.max() + 1)
        is_hidden = lots[self.place] % FOLDS == fold
        now, before = (
            np.array(
                [
                    scale or 1.0
                    for scale in for_named_types(
                        config.observations.error_scale, table.kind, self.screened.sources.observed
                    )
                ]
            )
            for config in (trial, self.config)
        )

        def altered() -> tuple[Indices, Floats, Floats]:
            status = np.array(self.screened.status)
            status[self.rows[is_hidden]] = WITHHELD
            value = np.array(table.value)  # H stays as it is, so a new slope is taken from the values
            steeper = self.slopes_in(trial) - self.slopes_in(self.config)
            value[self.rows] -= steeper[table.kind.code[self.rows]] * self.height
            return status, value, table.error_sd * (now / before)[table.kind.code]

        status, value, error_sd = made_once(self.world, altered)
        screened = self.screened._replace(
            table=dataclasses.replace(table, value=value, error_sd=error_sd), status=status
        )
        statistics = assimilate(self.engine, self.priors.beside(screened), trial=self._scheme_of(trial)).statistics()
        scored = np.flatnonzero(is_hidden & self.is_scored)
        rows = self.rows[scored]
        innovation, miss = (value[rows] - statistics[name][rows] for name in ("prior_mean", "posterior_mean"))
        spread = statistics["posterior_spread"][rows]
        labels = self.kind[scored], self.variable[scored], self.place[scored]
        return Hidden(*labels, innovation, miss, spread, error_sd[rows], table.value[rows])
