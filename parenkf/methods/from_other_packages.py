"""A method from another package, whose equations take and return plain arrays."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from parenkf.entry_points import PlugIn
from parenkf.errors import InputError
from parenkf.methods.batch import Scaled
from parenkf.methods.steps import Step, regression
from parenkf.methods.transform import Transform
from parenkf.numerics.arrays import Floats


def _checked(part: PlugIn, result: Any, shape: tuple[int, ...]) -> Floats:
    found = np.asarray(result, float)
    if found.shape != shape or not np.isfinite(found).all():
        raise ValueError(
            f"{part.title} must return finite numbers of the shape {shape}, but gave the shape {found.shape}"
        )
    return found


def equations_of(part: PlugIn) -> tuple[Callable[..., Any], bool]:
    """Return the part's equations in the engine's form, and whether they are serial."""
    update, weights = (getattr(part.found, name, None) for name in ("update", "weights"))
    if callable(update) == callable(weights):
        raise InputError(f"{part.title} must have either a function `update` or a function `weights`")

    def serial(prior: Floats, value: float, variance: float, **more: Any) -> Step:
        assert update
        return regression(prior, _checked(part, update(prior.copy(), value, variance, **more), prior.shape))

    def at_once(observations: Scaled, **more: Any) -> Transform:
        assert weights
        identity = np.eye(observations.deviations.shape[1])
        given = (np.array(array, float) for array in (observations.deviations, observations.innovation))
        return Transform.dense(_checked(part, weights(*given, **more), identity.shape) - identity)

    # Wrapping keeps the function's signature, which says what more it takes.
    return (functools.wraps(update)(serial), True) if update else (functools.wraps(weights)(at_once), False)  # type: ignore[arg-type]
