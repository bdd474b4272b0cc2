"""A bias for a type of observation: a constant, and terms that are proportional to further columns.

It is part of H(x). After each analysis its coefficients β take the step that minimizes the analysis's own cost with the
state held at the posterior. With the terms P and the posterior's misses e,

    β += (B⁻¹ + Pᵀ R⁻¹ P)⁻¹ Pᵀ R⁻¹ e,   B = diag(sd²)
"""

from collections.abc import Mapping

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.extra_columns import for_a_user, of_the_files
from parenkf.observations.table import Table, plain
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.world import World

CONSTANT = "constant"
Coefficients = Mapping[str, Mapping[str, float]]  # by type and term


def predictors_of(bias: tables.Bias) -> list[str]:
    """The further columns that it depends on."""
    return [term for term in bias.sd if term != CONSTANT]


class Biases:
    """The coefficients of all types, which are the same on every rank."""

    def __init__(self, settings: tables.Observations) -> None:
        self._terms = [(kind, term) for kind, bias in settings.biases.items() for term in bias.sd]
        self._sd = np.array([settings.biases[kind].sd[term] for kind, term in self._terms])
        self._coefficients = np.array([settings.biases[kind].start.get(term, 0.0) for kind, term in self._terms], float)

    def __bool__(self) -> bool:
        return bool(self._terms)

    def by_type(self) -> dict[str, dict[str, float]]:
        """For a summary or a checkpoint."""
        found: dict[str, dict[str, float]] = {}
        for (kind, term), value in zip(self._terms, self._coefficients.tolist(), strict=True):
            found.setdefault(kind, {})[term] = value
        return found

    def go_on_from(self, earlier: Coefficients) -> None:
        """Take the terms that an earlier run had. The others keep their start."""
        for k, (kind, term) in enumerate(self._terms):
            self._coefficients[k] = earlier.get(kind, {}).get(term, self._coefficients[k])

    def predictors(self, table: Table, rows: Indices | slice = slice(None)) -> Floats:
        """(rows, terms): 0 for an observation of another type, and NaN where a column is blank."""
        code = table.kind.code[rows]
        found = np.zeros((len(code), len(self._terms)))
        for k, (kind, term) in enumerate(self._terms):
            own = code == (table.kind.names.index(kind) if kind in table.kind.names else -1)
            if own.any():
                found[own, k] = 1.0 if term == CONSTANT else self._column(table, rows, own, kind, term)
        return found

    @staticmethod
    def _column(table: Table, rows: Indices | slice, own: Indices, kind: str, term: str) -> Floats:
        setting = f"observations.biases.{kind}.sd"
        columns = of_the_files(table.extra_columns)
        if plain(term) not in columns:
            raise InputError(
                f"{setting}: no file has the column {term!r}; {suggestion(plain(term), [CONSTANT, *columns])}"
            )
        values = for_a_user(columns[plain(term)][rows][own])
        if values.dtype.kind != "f" or values.ndim > 1:
            raise InputError(f"{setting}: the column {term!r} must hold one number for each observation")
        return values

    def of(self, table: Table, rows: Indices) -> Floats:
        """The bias of some observations."""
        return (self.predictors(table, rows) * self._coefficients).sum(1)

    def learn(self, world: World, table: Table, rows: Indices, miss: Floats, error_sd: Floats) -> None:
        """Collective, from each rank's assimilated `rows`, and what they `miss` the posterior by."""
        count = len(self._terms)
        scaled = np.column_stack([self.predictors(table, rows) * self._sd, miss]) / error_sd[:, None]
        scaled = scaled[np.isfinite(miss)]
        sums = ExactSums(world, count + 1, count)
        for k in range(count):
            own = scaled[scaled[:, k] != 0]
            sums.add((own * own[:, k, None]).T, np.full(len(own), k))
        products = sums.totals()
        self._coefficients += self._sd * np.linalg.solve(np.eye(count) + products[:count], products[count])
