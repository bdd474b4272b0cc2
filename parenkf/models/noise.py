"""Additive model error, white or red in time (Evensen, section 4.2.2)."""

import math
from collections.abc import Sequence

import numpy as np

from parenkf.config import schema as settings
from parenkf.errors import InputError
from parenkf.models.random_fields import RandomFields
from parenkf.numerics.arrays import Array
from parenkf.state.fields import Field, Schema
from parenkf.state.inference import NOISE_SUFFIX


def redness_factor(memory: float, steps: float) -> float:
    """ρ of equation 42, which makes the variance grow by σ² in the `steps` of a time unit whatever the `memory` α.

    >>> redness_factor(0.0, 10)
    1.0
    """
    return (1 - memory) * math.sqrt(steps / (steps - 2 * memory - steps * memory**2 + 2 * memory ** (steps + 1)))


class Noise:
    def __init__(self, told: settings.Noise, schema: Schema) -> None:
        self.told, self.schema = told, schema
        self.fields = [item for item in schema.fields if item.name in told.sd]
        self._smooth = {item.name: RandomFields(item.grid, told.length) for item in self.fields}

    def draw(self, item: Field, generator: np.random.Generator) -> Array:
        """Values for the whole variable, with variance 1."""
        slabs = (
            self._smooth[item.name]
            .draw(generator, item.size // item.grid.size)
            .reshape(-1, item.levels, item.grid.size)
        )
        kept = self.told.vertical_correlation
        for level in range(1, item.levels if kept else 0):
            slabs[:, level] = kept * slabs[:, level - 1] + math.sqrt(1 - kept**2) * slabs[:, level]
        return slabs.ravel()

    def _memory_of(self, item: Field) -> slice:
        return self.schema.by_name[item.name + NOISE_SUFFIX].span

    def start(self, vectors: Array, generators: Sequence[np.random.Generator]) -> None:
        for item in self.fields:
            vectors[:, self._memory_of(item)] = [self.draw(item, generator) for generator in generators]

    def add(self, vectors: Array, generators: Sequence[np.random.Generator], step: float) -> None:
        """Equations 34 and 37. Each member has its own generator."""
        told, steps = self.told, self.told.time_unit / step
        memory = max(0.0, 1 - step / told.decorrelation) if told.decorrelation else 0.0
        if memory and steps < 1 - 1e-9:
            raise InputError(
                f"noise.time_unit = {told.time_unit:g} is shorter than the {step:g} between two additions of noise"
            )
        for item in self.fields:
            red = vectors[:, self._memory_of(item)]
            red[:] = memory * red + math.sqrt(1 - memory**2) * np.array(
                [self.draw(item, generator) for generator in generators]
            )
            vectors[:, item.span] += told.sd[item.name] * redness_factor(memory, steps) / math.sqrt(steps) * red
