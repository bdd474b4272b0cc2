"""The method that solves for the update, with its options."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from parenkf.config.tables import Filter
from parenkf.methods.registry import Method


@dataclasses.dataclass(frozen=True)
class Solver:
    """The method, and the rest of the table [filter] that the engine needs."""

    name: str
    method: Method
    equations: Callable[..., Any]  # the method's, with their options
    asks_for: tuple[str, ...]  # `place` and `generator`, if the equations take them
    dtype: np.dtype  # of the state
    seed: int
    rotates: bool
    perturbs: bool  # False sets a stochastic method's perturbations to 0
    draws_perturbations: bool  # whether each member sees the observations with random errors, or R is made from such
    has_exact_errors: bool  # whether R is the stated one
    sub_ensembles: int  # gains for each observation
    weight: float  # of the members' covariance
    recomputes_priors: bool
    takes_batches: bool  # of correlated observations, in place of transforming their correlations away
    _table: Filter

    @staticmethod
    def of(table: Filter) -> "Solver":
        """Build it from the settings."""
        method = table.traits
        options = {option.name: getattr(table, option.name) for option in method.options}
        return Solver(
            name=table.method,
            method=method,
            equations=functools.partial(method.equations, **options, **table.options),
            asks_for=method.asks_for,
            dtype=np.dtype(table.precision),
            seed=table.seed,
            rotates=table.rotate,
            perturbs=table.perturb,
            draws_perturbations=table.draws_perturbations,
            has_exact_errors=table.error_covariance == "exact",
            sub_ensembles=table.sub_ensembles,
            weight=table.alpha,
            recomputes_priors=table.priors == "recomputed",
            takes_batches=table.correlated == "batch" and method.serial,
            _table=table,
        )

    def with_method(self, name: str) -> "Solver":
        """Return the same for another method, with its default options."""
        return Solver.of(self._table.with_method(name))

    def plain(self) -> "Solver":
        """Return the default solver, with this one's precision and seed."""
        return Solver.of(Filter(precision=self._table.precision, seed=self.seed))

    @property
    def is_random(self) -> bool:
        """Whether it draws any random numbers."""
        return self.draws_perturbations or self.rotates or "generator" in self.asks_for

    @property
    def row_dtype(self) -> np.dtype:
        """The precision of H·x: the state's; but double for a filter that ranks the members, whose ties must last."""
        return np.dtype(float) if self.method.probits else self.dtype
