"""The analysis of an ensemble, from a source of members to whatever writes them."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from parenkf.diagnostics.innovations import by_level_and_station, means_by_type, sums_by_type
from parenkf.diagnostics.verification import verification_scores, verification_sums
from parenkf.engine.assimilation import Assimilation, Comparison, assimilate
from parenkf.engine.decomposition.ensemble import Ensemble, Stored
from parenkf.engine.decomposition.stack_writing import StackWriter
from parenkf.engine.decomposition.stacks import EnsembleInFiles
from parenkf.engine.decomposition.writing import Writer
from parenkf.engine.engine import Engine
from parenkf.engine.in_slabs import SlabUpdate
from parenkf.engine.member_stacks import MemberStacks
from parenkf.engine.observing.at_own_times import StatesBySlot, observe_at_own_times
from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.engine.reading.member_checks import Inspection
from parenkf.engine.report import how_written, notes_on_speed, spent_by_rank
from parenkf.engine.update.increments import Increments, LargestIncrements
from parenkf.engine.warnings import Review
from parenkf.errors import warnings_so_far
from parenkf.numerics.arrays import Array, Floats, Integers
from parenkf.observations.table import count_by_status
from parenkf.parallel.memory import return_freed_memory
from parenkf.storage.sources import FileSource, Source

_PHASES = {
    "read": ("plan", "read", "transpose"),
    "analysis": ("observe", "sweep", "update"),
    "write": ("gather", "write"),
}

ForEachBand = Callable[
    [Ensemble, Array | None, Array], None
]  # collective, for each band: the posterior, moments, increment


class Analysis:
    """Construct it on every rank, and then `run` it; or `rehearse` it, if its engine is for a rehearsal."""

    status: Integers  # by row of the table, as are the statistics
    statistics: dict[str, Floats]

    def __init__(self, engine: Engine, source: Source, background: Source | None = None) -> None:
        self.engine = engine
        self.source = source
        self.background = background
        self.world = engine.world
        self.ensemble = engine.ensemble
        self.screened = engine.plan.network.screened
        self.influence_maps: Floats | None = None  # of the band in hand: the signal, and the number of observations
        self._partly_missing = 0
        self._largest_increments: dict[str, dict[str, Any]] = {}

    def read_priors(self) -> Priors:
        """Read the members, or only their observed values if they are never held whole, and apply H."""
        engine = self.engine
        ensemble = self.ensemble
        priors = engine.new_priors(engine.plan)
        holds_all = ensemble.members == engine.members
        observed = engine.observed_values
        if observed is None:
            self._partly_missing = engine.read_members(self.source, None if holds_all else priors)
        else:
            observed.reader_of(self.source, ensemble.dtype)(range(len(self.source)), engine.clock)
        if self.background:
            self._move_to(self.background, None if holds_all else priors)
        if holds_all:
            engine.observe(priors, observed)
        if engine.at_own_times:
            self._take_own_times(priors, engine.at_own_times)
        engine.complete(priors, holds_all and not engine.at_own_times, observed)
        return priors

    def _take_own_times(self, priors: Priors, in_slot: StatesBySlot) -> None:
        """Replace H of the members by H of their histories, and keep the difference for the posterior's statistics."""
        of_members = priors.rows.by_member()
        observe_at_own_times(self.ensemble, priors, range(priors.members), in_slot)
        with np.errstate(invalid="ignore"):
            priors.drift = np.nan_to_num(priors.rows.by_member() - of_members, posinf=0, neginf=0)

    def _move_to(self, background: Source, priors: Priors | None) -> None:
        """Centre the members on the background, and any `priors` on its H(x)."""
        engine = self.engine
        engine.plan.network.operator.refuse_background()
        if engine.observed_values is not None:
            engine.observed_values.recentre(background, engine.clock)
            return
        centre = self.ensemble.new_states(1, seldom_used=True)
        self.ensemble.load(background, centre, engine.clock)
        self.ensemble.recentre(centre[0])
        if priors:
            seen = engine.new_priors(engine.plan, 1)
            engine.observe(seen, Stored(self.ensemble, centre))
            with np.errstate(invalid="ignore"):
                shift = np.nan_to_num(seen.rows.moments()[0] - priors.rows.moments()[0], posinf=0, neginf=0)
            priors.rows.store[priors.rows.index] += shift[:, None]

    def _review(self, comparison: Comparison) -> None:
        Review(self.source.schema, self.engine.output).note(comparison, is_typical=True)

    def rehearse(self) -> CheckedObservations:
        """Refuse and warn as `run` would, and return the observations' fates."""
        comparison = Comparison(self.engine, self.read_priors())
        self._review(comparison)
        return comparison.checked

    def run(self, write: ForEachBand, statistics: bool = False) -> None:
        """Update an ensemble that is held. With `statistics`, `write` is given the mean and the spread too."""
        increments = self._update_bands(write, statistics)
        # The last band is written only now, so that writing has the memory that the observations' work has freed.
        return_freed_memory()
        write(self.ensemble, increments.moments, increments.state)

    def _update_bands(self, write: ForEachBand, statistics: bool) -> Increments:
        """Update every band, write all but the last, and find the observations' statistics."""
        ensemble = self.ensemble
        clock = self.engine.clock
        assimilation = assimilate(self.engine, self.read_priors(), self._review)
        observed = self.engine.observed_values
        inspection = Inspection(self.world, self.source, range(ensemble.members))
        increments = Increments(ensemble, seldom_used=statistics, with_moments=statistics)
        for band in ensemble.bands:
            ensemble.enter(band)
            if observed is not None:
                ensemble.load(self.source, ensemble.values, clock, inspection=inspection)
            self.influence_maps = assimilation.map_influence(self.influence_maps)
            assimilation.apply(increments=increments)
            clock.enter("gather")
            if observed is not None:
                observed.refresh(ensemble)
            if band is not ensemble.bands[-1]:
                write(ensemble, increments.moments, increments.state)
        self._conclude(assimilation, increments.largest, None if observed is None else inspection)
        return increments

    def run_in_slabs(self, results: Sequence[tuple[int, Writer]]) -> None:
        """Update an `EnsembleInFiles`. Each writer comes with its first state: a member, or a statistic after them."""
        engine = self.engine
        assert isinstance(self.ensemble, EnsembleInFiles) and isinstance(self.source, FileSource)
        assert self.background is None or isinstance(self.background, FileSource)
        assimilation = assimilate(engine, self.read_priors(), self._review)
        update = SlabUpdate(engine, assimilation.stride())
        engine.clock.enter("write")
        writer = StackWriter(self.ensemble, results)
        # An increment or a mean that is written to a member's file must be NaN on land.
        keep_fill = not (engine.output.increments or self.background)
        with MemberStacks(self.source, self.background, writer, keep_fill).opened() as files:
            update.run(files)
        engine.clock.enter("write")
        writer.finish()
        largest, inspection = update.largest, files.inspection
        del update, files, writer
        self._conclude(assimilation, largest, inspection)

    def _conclude(self, assimilation: Assimilation, largest: LargestIncrements, inspection: Inspection | None) -> None:
        ensemble = self.ensemble
        observed = self.engine.observed_values
        self._largest_increments = largest.by_variable(self.world)
        if inspection:
            self._partly_missing = inspection.conclude()
        self.engine.clock.enter("gather")
        self.status = assimilation.comparison.checked.status
        self.statistics = assimilation.statistics(Stored(ensemble, ensemble.values) if observed is None else observed)

    def summary(self) -> dict[str, Any]:
        """Collective, after `run`: the content of summary.json, but for the settings."""
        engine = self.engine
        innovations = sums_by_type(self.world, self.screened.table, self.status, self.statistics)
        on_disk = bool(self.world.sum(self.ensemble.on_disk))
        clipped = engine.pipeline.consistency.by_variable(self.world)
        spent = spent_by_rank(self.world, engine.clock, engine.effort)
        phases = spent["by_rank"][0]["seconds"]
        return {
            "command": "analyze",
            "members": len(self.source),
            "state_size": engine.domain.state_size,
            "bands": len(self.ensemble.bands),
            "on_scratch": on_disk,
            "in_slabs": isinstance(self.ensemble, EnsembleInFiles),
            "counts": count_by_status(self.status),
            "innovations": means_by_type(innovations, engine.output),
            **by_level_and_station(self.world, self.screened.table, self.status, self.statistics),
            **verification_scores(verification_sums(self.world, self.screened.table, self.status, self.statistics)),
            **({"biases": engine.biases.by_type()} if engine.biases else {}),
            "largest_increments": self._largest_increments,
            "clipped": clipped,
            "partly_missing": self._partly_missing,
            "seconds": {name: sum(phases.get(part, 0.0) for part in parts) for name, parts in _PHASES.items()},
            **spent,
            **how_written(engine),
            "notes": notes_on_speed(engine.scheme, spent["by_rank"]),
            "warnings": warnings_so_far(),
        }
