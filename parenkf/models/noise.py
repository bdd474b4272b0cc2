"""Additive model error, white or red in time (Evensen, section 4.2.2)."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from operator import attrgetter

import numpy as np

from parenkf.config.tables import Config
from parenkf.errors import InputError
from parenkf.models.random_fields import RandomFields
from parenkf.numerics.arrays import Array, Floats, offsets
from parenkf.state.consistency import Consistency, Constraints, Elements
from parenkf.state.fields import NOISE_SUFFIX, Schema
from parenkf.state.slabs import MemberSlab, Slab, cut, cut_across_planes, cut_in_flat_order
from parenkf.storage.flat import Store

_SLAB_VALUES = 1 << 19


def redness_factor(memory: float, steps: float) -> float:
    """ρ of equation 42, which makes the variance grow by σ² in the `steps` of a time unit whatever the `memory` α.

    >>> redness_factor(0.0, 10)
    1.0
    """
    return (1 - memory) * math.sqrt(steps / (steps - 2 * memory - steps * memory**2 + 2 * memory ** (steps + 1)))


class Noise:
    """Additive model noise.

    It is drawn in `slabs` whose size never depends on the ranks, by a generator for each member.
    """

    def __init__(self, config: Config, schema: Schema) -> None:
        self.settings = settings = config.noise
        self._consistency = Consistency(schema, Constraints.set_in(config))
        self.schema = schema
        self.fields = [field for field in schema.fields if field.name in settings.sd]
        self._smooth = {field.name: RandomFields(field.grid, settings.length) for field in self.fields}
        self.slabs: list[Slab] = []
        for field in self.fields:
            if self._smooth[field.name].is_pointwise:
                self.slabs += cut_across_planes(field, _SLAB_VALUES)
            else:
                self.slabs += cut_in_flat_order(field, _SLAB_VALUES, whole_planes=True)

    def draws(self, generator: np.random.Generator) -> Iterator[Floats]:
        """Values with variance 1 for each of the slabs in turn."""
        kept = self.settings.vertical_correlation
        above = np.empty(0)
        for field in self.fields:
            smooth = self._smooth[field.name]
            waves = smooth.by_waves(generator, field.planes) if smooth.is_pointwise else None
            for slab in (slab for slab in self.slabs if slab.field is field):
                values = waves(slab.columns) if waves else smooth.draw(generator, len(slab.planes))
                for plane, level in zip(values, slab.planes % field.levels, strict=True) if kept else ():
                    if level:
                        plane[:] = kept * above + math.sqrt(1 - kept**2) * plane
                    above = plane
                yield values

    @functools.cached_property
    def memory_slabs(self) -> list[Slab]:
        """The matching slabs of the variables in which the noise is remembered."""
        return [Slab(self.schema.by_name[slab.field.name + NOISE_SUFFIX], slab.box) for slab in self.slabs]

    def _each_slab(self, generators: Sequence[np.random.Generator]) -> Iterator[tuple[MemberSlab, MemberSlab, Floats]]:
        states = range(len(generators))
        draws = [self.draws(generator) for generator in generators]
        for slab, memory in zip(self.slabs, self.memory_slabs, strict=True):
            yield MemberSlab(states, slab), MemberSlab(states, memory), np.array([next(member) for member in draws])

    def start(self, members: Store, generators: Sequence[np.random.Generator]) -> None:
        """Give each member a first draw of the noise that it remembers."""
        for _, memory, fresh in self._each_slab(generators):
            members.write(memory, fresh)

    def _kept_over(self, step: float) -> float:
        return max(0.0, 1 - step / self.settings.decorrelation) if self.settings.decorrelation else 0.0

    def check_step(self, step: float) -> None:
        """Refuse a time between two additions that equation 42 cannot serve."""
        time_unit = self.settings.time_unit
        if self._kept_over(step) and time_unit / step < 1 - 1e-9:
            raise InputError(
                f"noise.time_unit = {time_unit:g} is shorter than the {step:g} between two additions of noise"
            )

    def add(self, members: Store, generators: Sequence[np.random.Generator], step: float) -> None:
        """Equations 34 and 37."""
        settings = self.settings
        steps = settings.time_unit / step
        kept = self._kept_over(step)
        sizes = {name: sd * redness_factor(kept, steps) / math.sqrt(steps) for name, sd in settings.sd.items()}
        for noisy, memory, fresh in self._each_slab(generators):
            red, values = np.empty((2, *fresh.shape))
            members.read(memory, red)
            red = kept * red + math.sqrt(1 - kept**2) * fresh
            members.write(memory, red)
            members.read(noisy, values)
            members.write(noisy, values + sizes[noisy.slab.field.name] * red)
        for slabs in self._in_whole_columns:
            for state in range(len(generators)):
                self._make_consistent(members, range(state, state + 1), slabs, sizes)

    @functools.cached_property
    def _in_whole_columns(self) -> list[list[Slab]]:
        """The variables that noise may make unfit for the model, in slabs of the same columns."""
        needed = self._consistency.needed_with(self.settings.sd)
        groups = []
        for grid in self.schema.grids:
            fields = [field for field in needed if field.grid is grid]
            for rows in cut_across_planes(max(fields, key=attrgetter("planes")), _SLAB_VALUES) if fields else ():
                groups.append([slab for field in fields for slab in cut(field, field.size, None, rows.columns)])
        return groups

    def _make_consistent(self, members: Store, state: range, slabs: list[Slab], sizes: Mapping[str, float]) -> None:
        def read(slab: Slab) -> Floats:
            values = np.empty((1, *slab.shape))
            members.read(MemberSlab(state, slab), values)
            return values.reshape(1, -1)

        def added_to(slab: Slab) -> Floats:
            name = slab.field.name
            if name not in sizes:
                return np.zeros((1, slab.size))
            return sizes[name] * read(Slab(self.schema.by_name[name + NOISE_SUFFIX], slab.box))

        noisy = np.hstack(list(map(read, slabs)))
        x = noisy.copy()
        self._consistency.apply(
            x, lambda: noisy - np.hstack(list(map(added_to, slabs))), Elements.of(self.schema, slabs)
        )
        for slab, values in zip(slabs, np.split(x[0], offsets([slab.size for slab in slabs])[1:-1]), strict=True):
            members.write(MemberSlab(state, slab), values.reshape(1, *slab.shape))


class Draws:
    """Noise as something to read, for the ensemble. A rank must read a member's `slabs` in their order."""

    def __init__(self, noise: Noise, generator_of: Callable[[int], np.random.Generator], scaled: bool) -> None:
        """If `scaled`, they are the variables' slabs, in their units; else those of the noise's memory."""
        self.noise = noise
        self.generator_of = generator_of
        self.scaled = scaled
        self.slabs = noise.slabs if scaled else noise.memory_slabs
        self._draws: list[Iterator[Array]] = []

    def read(self, member_slab: MemberSlab, out: Floats) -> None:
        """Draw a slab. A state's slabs must come in order."""
        if member_slab.slab is self.slabs[0]:
            self._draws = [self.noise.draws(self.generator_of(state)) for state in member_slab.states]
        for values, draws in zip(out, self._draws, strict=True):
            values[...] = next(draws) * (self.noise.settings.sd[member_slab.slab.field.name] if self.scaled else 1)
