"""One analysis, as its stages: plan, read by member, transpose, H, judge, update, transpose, write."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from parenkf.config.loading import as_mapping
from parenkf.config.schema import Config
from parenkf.diagnostics.innovations import innovations_by_type, warn_of_huge_innovations
from parenkf.diagnostics.timing import Stopwatch, peak_memory_mb
from parenkf.engine.assimilator import Assimilator, check_ensemble_size
from parenkf.engine.domain import Domain
from parenkf.engine.ensemble import Ensemble
from parenkf.engine.inspection import Inspection
from parenkf.engine.network import Network
from parenkf.engine.priors import Priors
from parenkf.engine.reach import observation_places, taper_for
from parenkf.errors import InputError, log
from parenkf.numerics.arrays import Array
from parenkf.observations.correlations import Batch
from parenkf.observations.screening import Screened
from parenkf.observations.table import Status, count_by_status
from parenkf.parallel.transpose import Round
from parenkf.parallel.world import World
from parenkf.state.fields import Schema

_PHASES = {
    "read": ("plan", "read", "transpose"),
    "analysis": ("observe", "sweep", "update"),
    "write": ("gather", "write"),
}


class Source(Protocol):
    """Where the members come from."""

    @property
    def schema(self) -> Schema: ...

    def __len__(self) -> int: ...

    def label(self, member: int) -> str: ...

    def load(self, turn: Round, whole: Array) -> None:
        """Collective: fill `whole` with the members that this rank holds in this turn."""


class Sink(Protocol):
    """Where the members go."""

    def store(self, turn: Round, whole: Array) -> None:
        """Collective. NaN means no change."""


def first_member(world: World, source: Source) -> Array:
    """Collective: on rank 0, the first member."""
    whole = np.zeros((int(world.is_root), source.schema.full_size))
    source.load({0: range(1)}, whole)
    return whole


def usable_elements(world: World, source: Source) -> Array:
    """Collective: where the first member has values."""
    whole, schema = first_member(world, source), source.schema
    usable = ~np.isnan(whole[0]) if world.is_root else np.empty(schema.full_size, bool)
    with world.together():
        Inspection(schema, usable, source.label).check(range(len(whole)), whole)
    world.broadcast_into(usable)
    for item in schema.fields:
        if not item.stored:
            usable[item.span] = usable[schema.by_name[item.name.rpartition("_")[0]].span]
    return usable


def plan_domain(world: World, schema: Schema, usable: Array, screened: Screened, config: Config) -> Domain:
    sources = observation_places(screened, screened.candidates(), schema)
    return Domain(world, schema, usable, config, sources, taper_for(screened, schema, config))


def load_members(source: Source, ensemble: Ensemble, clock: Stopwatch, priors: Priors | None = None) -> int:
    """Collective: each rank reads whole members, and applies H while it has them. Returns the partly missing values."""
    inspection = Inspection(source.schema, ensemble.domain.usable, source.label)
    rounds = ensemble.rounds(len(priors.network) if priors else 0)
    for turn in clock.track("read", rounds, len(rounds)):
        clock.enter("read")
        mine, whole = ensemble.buffer(turn)
        source.load(turn, whole)
        with ensemble.world.together():
            inspection.check(mine, whole)
        if priors:
            clock.enter("observe")
            priors.receive(turn, whole)
        clock.enter("transpose")
        ensemble.scatter(turn, whole)
    return inspection.conclude(ensemble.world)


def effort(world: World, clock: Stopwatch, pairs: int, rows_kept: int = 0) -> dict[str, Any]:
    """Collective: what each rank spent."""
    own = {
        "pairs": pairs,
        "rows_kept": rows_kept,
        "collectives": world.collectives,
        "bytes_received": world.bytes_received,
    }
    ranks = world.gather(own | {"seconds": clock.reading(), "peak_rss_mb": round(peak_memory_mb(), 1)})
    return {"ranks": world.size, "peak_rss_mb": [rank.pop("peak_rss_mb") for rank in ranks], "by_rank": ranks}


class Analysis:
    """Call the stages in order, on every rank."""

    status: Array  # by row of the table, as are the statistics
    statistics: dict[str, Array]

    def __init__(
        self,
        world: World,
        config: Config,
        source: Source,
        screened: Screened,
        batches: Sequence[Batch],
        clock: Stopwatch,
    ) -> None:
        check_ensemble_size(len(source), config)
        self.world, self.config, self.source, self.screened, self.clock = world, config, source, screened, clock
        domain = plan_domain(world, source.schema, usable_elements(world, source), screened, config)
        self.network = Network(domain, screened, taper_for(screened, source.schema, config), config, batches)
        self.ensemble = Ensemble(domain, len(source), config)
        self.priors = Priors(self.network, len(source), self.ensemble.dtype)
        self.assimilator = Assimilator(self.ensemble, config, clock)
        self.status, self.statistics, self._partly_missing = screened.status.copy(), {}, 0
        self._followed: Array | None = None

    def read(self, background: Source | None = None) -> None:
        self._partly_missing = load_members(self.source, self.ensemble, self.clock, self.priors)
        if background is not None:
            if len(self.network.operator.given):
                raise InputError("ensemble.background cannot be used with precomputed H(x), which is the members' own")
            centre = np.empty((1, self.ensemble.values.shape[1]))
            self.ensemble.domain.transpose.scatter({0: range(1)}, first_member(self.world, background), {0: centre})
            self.ensemble.recentre(centre[0])
            self.assimilator.observe(self.priors)

    def _record(self, when: str, mean: Array, spread: Array) -> None:
        for name, values in ((f"{when}_mean", mean), (f"{when}_spread", spread)):
            self.statistics[name] = np.full(len(self.status), np.nan)
            self.statistics[name][self.network.rows] = np.where(np.isfinite(mean), values, np.nan)

    def update(self) -> None:
        judged = self.assimilator.judge(self.priors, self.screened)
        self.status[self.network.rows] = judged.status
        if self.world.is_root:
            warn_of_huge_innovations(
                self.screened.table,
                self.network.rows,
                judged.value - judged.mean,
                np.hypot(judged.spread, judged.error_sd),
            )
        if not (judged.status == Status.ASSIMILATED).any():
            log.warning("no observation was assimilated, so the result is the prior")
        self._followed = self.assimilator.update(
            self.priors, self.screened, judged, follow=bool(len(self.network.operator.given))
        )
        self.world.sum(0)  # so that the wait for the slowest rank counts as analysis
        self.clock.enter("gather")
        self._record("prior", judged.mean, judged.spread)

    def write(self, sink: Sink | None) -> None:
        count = len(self.network)
        rounds = sink.rounds(self.ensemble, count) if sink and hasattr(sink, "rounds") else self.ensemble.rounds(count)
        for turn in self.clock.track("write", rounds, len(rounds)):
            self.clock.enter("gather")
            whole = self.ensemble.gather(turn)[1]
            self.priors.receive(turn, whole)
            self.clock.enter("write")
            if sink:
                sink.store(turn, whole)
        posterior = self.priors.moments()
        if self._followed is not None:
            posterior[:, self.network.operator.given] = self._followed[:, self.network.operator.given]
        self._record("posterior", *posterior)

    def summary(self) -> dict[str, Any]:
        schema, pipeline = self.source.schema, self.assimilator.pipeline
        clipped = dict(zip(schema.names, self.world.sum(pipeline.clipped).tolist(), strict=True))
        spent = effort(self.world, self.clock, pipeline.pairs, len(self.network.kept))
        phases = spent["by_rank"][0]["seconds"]
        return {
            "command": "analyze",
            "members": len(self.source),
            "state_size": int(self.ensemble.domain.usable[: schema.size].sum()),
            "counts": count_by_status(self.status),
            "innovations": innovations_by_type(self.screened.table, self.status, self.statistics),
            "clipped": {name: count for name, count in clipped.items() if count or name in self.config.bounds},
            "partly_missing": self._partly_missing,
            "seconds": {name: sum(phases.get(part, 0.0) for part in parts) for name, parts in _PHASES.items()},
            **spent,
            "settings": as_mapping(self.config),
        }
