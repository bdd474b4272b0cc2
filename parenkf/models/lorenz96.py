"""Lorenz (1996): dx_i/dt = (x_{i+1} - x_{i-2}) x_{i-1} - x_i + F on a ring, by fourth-order Runge-Kutta."""

import math
from collections.abc import Iterator

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError
from parenkf.kernels.compiler.jit import kernel
from parenkf.numerics.arrays import Floats
from parenkf.state.catalog import Catalog, Variable, catalog_of
from parenkf.state.fields import Schema

USUAL_STEP = 0.05
_FORGETTING_TIME = 5.0


@kernel
def _integrate(vectors: Floats, size: int, forcing: float, step: float, steps: int) -> None:
    x = np.empty(size)
    total = np.empty(size)
    slope = np.empty(size)
    ring = np.empty(size + 3)
    for vector in vectors:
        for i in range(size):
            x[i] = vector[i]
        for _ in range(steps):
            for i in range(size):
                total[i] = 0.0
                slope[i] = 0.0
            for reach, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                for i in range(size):
                    ring[i + 2] = x[i] + reach * step * slope[i]
                ring[0], ring[1], ring[size + 2] = ring[size], ring[size + 1], ring[2]
                for i in range(size):
                    slope[i] = (ring[i + 3] - ring[i]) * ring[i + 1] - ring[i + 2] + forcing
                    total[i] += weight * slope[i]
            for i in range(size):
                x[i] += step / 6 * total[i]
        for i in range(size):
            vector[i] = x[i]


class Lorenz96:
    """The ring as a `Stepper`, which can also make a twin's first states."""

    spin_up = 50.0
    random_share = 0.0

    def __init__(self, settings: tables.ModelSettings) -> None:
        self.variables = ["state"]
        self.size = settings.size
        self.forcing = settings.forcing
        self.step = settings.step or USUAL_STEP

    def catalog(self) -> Catalog:
        """Return the model's variable and coordinate, as a file would have them."""
        ring = Variable.of("x", ("x",), np.arange(float(self.size)), axis="X", period=float(self.size))
        return catalog_of(ring, Variable.of("state", ("x",), np.zeros(self.size)))

    def attach(self, schema: Schema) -> "Lorenz96":
        """Check that these members fit the model."""
        first = schema.fields[0]
        if first.size != self.size:
            raise InputError(f"model.size is {self.size}, but {first.name} has {first.size} values")
        return self

    def advance(self, vectors: Floats, members: range, start: float, end: float) -> None:
        steps = math.ceil((end - start) / self.step - 1e-6)
        _integrate(vectors, self.size, self.forcing, (end - start) / steps, steps)

    def log_of(self, member: int) -> str:
        return ""

    def norm(self) -> None:
        """Give no weights for an error, since this model has no norm."""

    def climate(self, spin_up: float, generator: np.random.Generator) -> Iterator[Floats]:
        """States that have forgotten each other, after a `spin_up` in the model's time."""
        state = self.forcing + generator.standard_normal((1, self.size))
        span = spin_up
        while True:
            if span:
                self.advance(state, range(1), 0, span)
            yield state[0].copy()
            span = _FORGETTING_TIME
