"""The stages of the state's update: inflate, update, relax, rotate and bound, a few tiles at a time."""

import functools
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from parenkf.diagnostics.timing import Stopwatch
from parenkf.engine.decomposition.domain import Span
from parenkf.engine.decomposition.ensemble import Ensemble
from parenkf.engine.update.full_update import FullUpdate, mix
from parenkf.engine.update.increments import Increments
from parenkf.errors import OVERFLOW_ADVICE, InputError, RunError
from parenkf.kernels.arrays.inflation import inflate, member_mean, moments, recentre
from parenkf.kernels.arrays.packing import reorder
from parenkf.kernels.arrays.sums import is_finite
from parenkf.kernels.serial.adaptive_inflation import Learning
from parenkf.methods.transform import subspace_inflation
from parenkf.numerics.arrays import Array, Buffer, Floats
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.threads import each_in_threads
from parenkf.scheme.scheme import Scheme
from parenkf.state.consistency import Consistency, Elements
from parenkf.storage.sources import Source


def overflow_of(name: str, dtype: np.dtype) -> RunError:
    """Return the error for a variable whose finite values the update has made infinite or NaN."""
    return RunError(f"the analysis of {name} overflowed {dtype}; {OVERFLOW_ADVICE}")


class Pipeline:
    """The stages that the members go through.

    `adaptive` has two states, stored as the members are: the variance factor, and its standard deviation.
    """

    def __init__(self, ensemble: Ensemble, scheme: Scheme) -> None:
        self.ensemble = ensemble
        self.settings = scheme.inflation
        domain = ensemble.domain
        self.adaptive = ensemble.new_states(2, float) if self.settings.adaptive else None
        if self.adaptive is not None:
            for part in ensemble.slices():
                self.adaptive[:, part] = np.nan
            self.complete_adaptive()
        self.centre: Floats | None = None  # one state, which takes the place of the posterior's mean
        self.consistency = Consistency(domain.schema, scheme.constraints)
        self._transforms = scheme.transforms
        self._only_the_mean_is_a_state = scheme.solver.method.static
        self._frozen = scheme.frozen
        self._buffer = Buffer()

    def complete_adaptive(self) -> None:
        """Start anew where an earlier analysis gave no factor. Auxiliary values are never inflated."""
        assert self.adaptive is not None
        size = self.ensemble.domain.size
        initial = np.array([[self.settings.initial], [self.settings.sd]])
        for part in self.ensemble.slices():
            values = self.adaptive[:, part]
            np.copyto(values, initial, where=np.isnan(values))
            values[:, max(size - part.start, 0) :] = np.nan

    def read_adaptive(self, source: Source) -> None:
        """Collective: go on from the factors and the deviations of an earlier run."""
        ensemble = self.ensemble
        adaptive = self.adaptive
        assert adaptive is not None
        ensemble.load(source, adaptive, Stopwatch())
        self.complete_adaptive()
        with ensemble.world.together():
            if any((adaptive[:, part] <= 0).any() or np.isinf(adaptive[:, part]).any() for part in ensemble.slices()):
                raise InputError(f"inflation.file: {source.label(0)} holds a value that is not a positive number")

    def damp(self) -> bool:
        """Collective: relax the adaptive factors, and say whether any is still not 1."""
        if self.adaptive is None:
            return False
        varies = False
        for part in self.ensemble.slices():
            factor = self.adaptive[0, part]
            if self.settings.damping != 1:
                factor[:] = 1 + self.settings.damping * (factor - 1)
            varies |= bool((np.abs(factor - 1) > 0).any())
        return bool(self.ensemble.world.sum(varies))

    def _inflate(self, z: Floats, span: Span, setting: float | dict[str, float]) -> None:
        """Give the transformed members their prior inflation."""
        factor = self.ensemble.domain.schema.by_variable(setting, span.places.kind, 1.0)
        if self.adaptive is not None:
            inflate(z, factor * np.sqrt(self.ensemble.of_span(self.adaptive[:1], span)[0]))
        elif setting != 1:
            inflate(z, factor)

    def prior_of(self, span: Span) -> Floats:
        """Return a span's members as the filter will get them: transformed, and inflated."""
        z = self._as_updated(span)
        self._inflate(z, span, self.settings.prior)
        return z

    def _spans(self) -> Iterator[Span]:
        for span in self.ensemble.domain.spans(self.ensemble.band):
            yield span
            self.ensemble.release()

    def _take(self, values: Floats, span: Span) -> Floats:
        """The members of a span, in the order of its tiles. They last until the next call."""
        x = self._buffer.room((self.ensemble.members, len(span.order)), values.dtype)
        reorder(values, span.elements.start - self.ensemble.origin, span.order, x, False)
        return x

    def put(self, values: Floats, span: Span, x: Floats) -> None:
        """Set a span of some stored states from `x`, which is in the order of its tiles."""
        reorder(values, span.elements.start - self.ensemble.origin, span.order, x, True)

    def _put_if_finite(self, values: Floats, span: Span, x: Floats) -> None:
        if not is_finite(x):
            before = values[: len(x), span.elements.start - self.ensemble.origin + span.order.astype(np.int64)]
            lost = np.isfinite(before) & ~np.isfinite(x)
            overflowed = span.places.kind[lost.any(0)]
            if len(overflowed):
                raise overflow_of(self.ensemble.domain.schema.names[overflowed[0]], x.dtype)
        self.put(values, span, x)

    def _recentre(self, z: Floats, span: Span) -> None:
        """Move the transformed members `z` to the transformed centre."""
        if self.centre is not None:
            centre = self.ensemble.of_span(self.centre, span)
            recentre(z, self._transforms.forward(centre, span.places.kind, strict=False)[0])

    def check_centre(self) -> None:
        """Collective: refuse a centre that has no logarithm, where the members have one."""

        def check(span: Span) -> None:
            assert self.centre is not None
            members = self._take(self.ensemble.values, span)
            centre = np.where(members.any(0), self.ensemble.of_span(self.centre, span), 1)
            both = np.vstack([centre, np.ones_like(centre)])  # a single 0 would pass for "0 in all members"
            self._transforms.forward(both, span.places.kind, where="ensemble.recentre")

        if self._transforms.has_work:
            self.for_each(check)

    def _make_consistent(self, x: Floats, span: Span, before: Callable[[], Floats], bounded: bool = True) -> None:
        """Apply the bounds and the dependent variables' rules to `x` (members, elements).

        `before` gives the members before their change, or the one state that they were made from.
        """
        if not self.consistency.has_work:
            return
        domain = self.ensemble.domain
        elements = Elements(domain.schema, span.places.kind, span.plane, span.places.point, span.on_grid)
        if not self._only_the_mean_is_a_state:
            self.consistency.apply(x, before, elements, bounded)
            return
        mean = member_mean(x)
        consistent = mean.copy()[None]
        self.consistency.apply(consistent, lambda: member_mean(before())[None], elements, bounded)
        x += np.nan_to_num(consistent - mean)

    def _update(self, x: Floats, span: Span, update: FullUpdate) -> None:
        settings = update.inflation
        learning = None
        before = x.copy() if settings.only_updated or self._frozen.any() else None
        self._inflate(x, span, settings.prior)
        if self.adaptive is not None:
            adaptive = self.ensemble.of_span(self.adaptive, span)
            evidence = update.filter.evidence
            assert evidence is not None
            learning = Learning(adaptive[0], adaptive[1], evidence, *settings.limits, settings.sd_floor or settings.sd)
        changed = update.apply(x, update.localizer.places_of(span), span.tiles, update.expand(x, span), learning)
        if self.adaptive is not None:
            self.put(self.adaptive, span, adaptive)
        if before is not None:
            np.copyto(x, before, where=self._frozen[span.places.kind] | (settings.only_updated & ~changed))

    def update_span(self, x: Floats, span: Span, update: FullUpdate, before: Callable[[], Floats]) -> None:
        """Take the members `x` (members, elements) through all stages, in place. `before` gives them as they were."""
        with self._transforms.applied(x, span.places.kind):
            self._update(x, span, update)
            self._transforms.keep_spread(x, span.places.kind)
            self._recentre(x, span)
        self._make_consistent(x, span, before, bounded=not update.inflation.additive)

    def for_each(
        self, work: Callable[[Span], object], spans: range | None = None, clock: Stopwatch | None = None
    ) -> None:
        """Collective: do some work on each of some spans, or of all in the band, in threads."""
        ensemble = self.ensemble
        every = ensemble.band.spans
        spans = every if spans is None else spans
        with ensemble.world.together():
            for number, _ in zip(spans, each_in_threads(lambda k: work(ensemble.domain.span(k)), spans), strict=True):
                ensemble.release()
                if clock:
                    clock.progress("update", number + 1 - every.start, len(every))

    def run(
        self,
        stages: Iterable[tuple[range, FullUpdate]],
        clock: Stopwatch,
        past: Iterable[Floats] = (),
        increments: Increments | None = None,
    ) -> None:
        """Collective: update the band that the ensemble holds, and the smoother's `past` ensembles.

        Each of the `stages` is a run of spans with its update.
        """
        values = self.ensemble.values
        members = values[: self.ensemble.members]
        clock.progress("update", 0, len(self.ensemble.band.spans))

        def run_span(update: FullUpdate, span: Span) -> None:
            if increments:
                increments.before(span)
            x = self._take(values, span)
            self.update_span(x, span, update, lambda: self.ensemble.of_span(members, span))
            self._put_if_finite(values, span, x)
            if increments and not update.inflation.additive:
                increments.after(span)

        additive = 0.0
        for spans, update in stages:
            additive = update.inflation.additive
            self.for_each(functools.partial(run_span, update), spans, clock)
            for earlier in past:
                self.revise(earlier, update.smooth, spans=spans)
        if additive:
            self._add_inflation(additive)
            if increments:
                self.for_each(increments.after)

    def run_without_update(self, increments: Increments | None = None) -> None:
        """Collective: recentre the band that the ensemble holds, if that is set.

        It serves when no observation is assimilated.
        """
        if increments:
            self.for_each(increments.before)
        if self.centre is not None:
            self.revise(self.ensemble.values, self._recentre)
        if increments:
            self.for_each(increments.after)

    def _as_updated(self, span: Span) -> Floats:
        """A span's members on the scale of the update."""
        return self._transforms.forward(self._take(self.ensemble.values, span), span.places.kind)

    def check_logarithms(self) -> None:
        """Collective: refuse the members that are held, if a logarithm that is asked for does not exist."""
        if self._transforms.has_work:
            self.for_each(self._as_updated)

    def _add_inflation(self, amount: float) -> None:
        """Hunt's, in a second pass since it needs the whole posterior. Variables count alike whatever their units."""
        ensemble = self.ensemble
        count = self.ensemble.domain.counts[: len(ensemble.domain.schema.fields)]
        sums = ExactSums(ensemble.world, 1, len(count))
        for span in self._spans():
            sums.add(moments(self._as_updated(span))[1][None] ** 2, span.places.kind)
        (variance,) = sums.totals()
        scale = np.sqrt(np.divide(count, variance, out=np.zeros(len(count)), where=variance > 0))
        unit = 2.0**60 / (count.sum() * ensemble.members)  # sums of integers are the same in any order
        gram = np.zeros((ensemble.members, ensemble.members), np.int64)
        for span in self._spans():
            x = self._as_updated(span)
            x = np.nan_to_num((x - member_mean(x)) * scale[span.places.kind])
            for tile in map(np.ascontiguousarray, np.split(x, span.tiles.start[1:-1], axis=1)):
                gram += np.rint(unit * (tile @ tile.T)).astype(np.int64)
        growth = subspace_inflation(ensemble.world.sum(gram) / unit, amount).cheapest(ensemble.dtype)
        self.revise(ensemble.values, lambda x, span: mix(x, growth))

    def revise(
        self,
        values: Floats,
        change: Callable[[Array, Span], object],
        origin: Floats | None = None,
        spans: range | None = None,
    ) -> None:
        """Collective: change the members in `values` a span at a time, and then make them fit for a model.

        `origin` is the state that they were made from, if they are new. Without `spans`, all are changed.
        """
        earlier = (values if origin is None else origin)[: self.ensemble.members]

        def revise_span(span: Span) -> None:
            x = self._take(values, span)
            with self._transforms.applied(x, span.places.kind):
                change(x, span)
            self._make_consistent(x, span, lambda: self.ensemble.of_span(earlier, span))
            self._put_if_finite(values, span, x)

        self.for_each(revise_span, spans)

    def recombine(self, change: Callable[[Floats], None]) -> None:
        """Collective: change the members' analysed values on the scale of the update, and do nothing else."""
        with self.ensemble.world.together():
            for span in self._spans():
                x = self._take(self.ensemble.values, span)
                with self._transforms.applied(x, span.places.kind):
                    change(x)
                self._put_if_finite(self.ensemble.values, span, x)

    def centre_on(self, state: Floats) -> None:
        """Collective: the members are perturbations. Centre them, and add them to a `state` (1, elements)."""
        ensemble = self.ensemble
        if not self._transforms.has_work:
            ensemble.recentre(state[0])
            return
        with ensemble.world.together():
            for span in self._spans():
                perturbations = self._take(ensemble.values, span)
                x = np.repeat(ensemble.of_span(state, span), ensemble.members, 0)
                with self._transforms.applied(x, span.places.kind):
                    x += perturbations - moments(perturbations)[0]
                self._put_if_finite(ensemble.values, span, x)

    def fill(self, states: Floats, of_span: Callable[[Span], Array]) -> None:
        """Set states that are stored as the members are, from their values in the order of each span's tiles."""
        for span in self._spans():
            self.put(states, span, of_span(span))

    def make_consistent(self, origin: Floats | None = None) -> None:
        """Collective: apply the bounds and rules to members that were not made by an analysis.

        `origin` is as for `revise`.
        """
        if self.consistency.has_work:
            self.revise(self.ensemble.values, lambda x, span: None, origin)
