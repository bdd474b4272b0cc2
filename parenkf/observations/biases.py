"""A bias for a type of observation: a constant, and terms that are proportional to further columns.

It is part of H(x). After each analysis its coefficients β take the step that minimizes the analysis's own cost with the
state held at the posterior. With the terms P and the posterior's misses e,

    β += (B⁻¹ + Pᵀ R⁻¹ P)⁻¹ Pᵀ R⁻¹ e,   B = diag(sd²)
"""

from collections.abc import Iterator, Mapping

import numpy as np

from parenkf.config import tables
from parenkf.errors import InputError, suggestion
from parenkf.numerics.arrays import Floats, Indices, groups_of, offsets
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
        starts = offsets([len(bias.sd) for bias in settings.biases.values()]).tolist()
        self._terms_of = dict(zip(settings.biases, map(slice, starts, starts[1:]), strict=True))  # by type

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

    def _by_type(self, table: Table, rows: Indices) -> Iterator[tuple[Indices, slice, Floats]]:
        """Yield for each type with a bias: its places among the `rows`, its terms, and their values (places, terms)."""
        code = table.kind.code[rows]
        for of_kind in groups_of(code):
            terms = self._terms_of.get(table.kind.names[code[of_kind[0]]])
            if terms:
                columns = [
                    np.ones(len(of_kind)) if term == CONSTANT else self._column(table, rows[of_kind], kind, term)
                    for kind, term in self._terms[terms]
                ]
                yield of_kind, terms, np.column_stack(columns)

    @staticmethod
    def _column(table: Table, rows: Indices, kind: str, term: str) -> Floats:
        setting = f"observations.biases.{kind}.sd"
        columns = of_the_files(table.extra_columns)
        if plain(term) not in columns:
            raise InputError(
                f"{setting}: no file has the column {term!r}; {suggestion(plain(term), [CONSTANT, *columns])}"
            )
        values = for_a_user(columns[plain(term)][rows])
        if values.dtype.kind != "f" or values.ndim > 1:
            raise InputError(f"{setting}: the column {term!r} must hold one number for each observation")
        return values

    def of(self, table: Table, rows: Indices) -> Floats:
        """Return the bias of some observations. It is NaN where a column that it needs is blank."""
        bias = np.zeros(len(rows))
        for of_kind, terms, predictors in self._by_type(table, rows):
            bias[of_kind] = (predictors * self._coefficients[terms]).sum(1)
        return bias

    def learn(self, world: World, table: Table, rows: Indices, miss: Floats, error_sd: Floats) -> None:
        """Collective, from each rank's assimilated `rows`, and what they `miss` the posterior by."""
        widest = max(terms.stop - terms.start for terms in self._terms_of.values())
        sums = ExactSums(world, 1 + widest, len(self._terms))  # of each term times the miss, and its type's terms
        is_known = np.isfinite(miss)
        miss, error_sd = miss[is_known], error_sd[is_known]
        for of_kind, terms, predictors in self._by_type(table, rows[is_known]):
            scaled = np.vstack([miss[of_kind], (predictors * self._sd[terms]).T]) / error_sd[of_kind]
            for k, row in enumerate(scaled[1:], terms.start):
                sums.add(scaled * row, np.full(len(of_kind), k))
        products = sums.totals()
        for terms in self._terms_of.values():
            count = terms.stop - terms.start
            step = _solved(np.eye(count) + products[1 : 1 + count, terms], products[0, terms])
            self._coefficients[terms] += self._sd[terms] * step


def _solved(matrix: Floats, vector: Floats) -> Floats:
    """Solve a positive system. What collinear terms leave to round-off, such as their difference, takes no step."""
    scale = np.diagonal(matrix) ** -0.5
    return scale * np.linalg.lstsq(matrix * np.outer(scale, scale), scale * vector, rcond=1e-13)[0]  # type: ignore[no-any-return]
