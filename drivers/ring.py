"""Lorenz-96 in numpy, cycled through `parenkf.analyze`, for the drivers that draw their own observations."""

import logging
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import parenkf
from parenkf.numerics.arrays import Array

SIZE = 40
STEP = 0.05
POSITIONS = np.arange(float(SIZE))

State = dict[str, Array]  # by variable: (states, SIZE)


def _tendency(x: Array) -> Array:
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8


def step(x: Array) -> Array:
    """One step of fourth-order Runge-Kutta."""
    k1 = _tendency(x)
    k2 = _tendency(x + STEP / 2 * k1)
    k3 = _tendency(x + STEP / 2 * k2)
    k4 = _tendency(x + STEP * k3)
    return x + STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def climate(count: int, generator: np.random.Generator) -> Array:
    """Independent states of the model."""
    x = 8 + generator.standard_normal((count, SIZE))
    for _ in range(500):
        x = step(x)
    return x


def cycled(
    states: State, advance: Callable[[State], State], observe: Callable[[State], dict[str, Any]], **settings: Any
) -> Iterator[tuple[State, parenkf.Result]]:
    """The truth and the analysis of each cycle. The first of the `states` is the truth, and the rest are members."""
    logging.getLogger("parenkf").setLevel(logging.ERROR)  # the same warning would come in every cycle
    result = None
    try:
        while True:
            states = advance(states)
            truth = {name: values[0] for name, values in states.items()}
            members = {name: values[1:] for name, values in states.items()}
            result = parenkf.analyze(
                members,
                observe(truth),
                coords={"x": POSITIONS},
                settings={"grid": {"period": [SIZE]}, **settings},
                previous=result,
            )
            states = {name: np.vstack([truth[name], result.ensemble[name]]) for name in states}
            yield truth, result
    finally:
        logging.getLogger("parenkf").setLevel(logging.NOTSET)
