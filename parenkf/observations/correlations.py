"""Correlated observation errors, as independent batches (Hamill, section 7.2 and appendix 3)."""

from typing import NamedTuple

import numpy as np

from parenkf.errors import InputError
from parenkf.numerics.arrays import Array, Floats, Indices, Mask, groups_of

LARGEST_BATCH = 2000


class Batch(NamedTuple):
    """Observations whose errors are correlated: their rows, and the matrix of their correlations."""

    rows: Indices  # rising
    correlation: Floats

    def among(self, kept: Mask) -> "Batch":
        """The batch of only those that are `kept`."""
        return Batch(self.rows[kept], self.correlation[np.ix_(kept, kept)])

    def inverse_root(self) -> Floats:
        """The symmetric root, which of all whitenings leaves each observation most like itself."""
        eigenvalues, vectors = np.linalg.eigh(self.correlation)
        return (vectors / np.sqrt(eigenvalues)) @ vectors.T


def batches_of(first: Array, second: Array, correlation: Floats, count: int, source: str) -> list[Batch]:
    """From pairs of observations, counted from 0; either or both orders of a pair may be listed."""
    from scipy.sparse import coo_array, csgraph

    stray = ~((np.minimum(first, second) >= 0) & (np.maximum(first, second) < count) & (first % 1 + second % 1 == 0))
    wrong = ~(np.abs(correlation) <= 1 + 1e-9) | ((first == second) & (np.abs(correlation - 1) > 1e-6))
    faulty = np.flatnonzero(stray | wrong)
    if len(faulty):
        k = faulty[0]
        problem = (
            f"is not among the {count:,} observations"
            if stray[k]
            else f"cannot have the correlation {correlation[k]:g}"
        )
        raise InputError(f"{source}: the pair ({first[k] + 1:g}, {second[k] + 1:g}) {problem}")
    linked = (first != second) & (correlation != 0)
    first = first[linked].astype(int)
    second = second[linked].astype(int)
    correlation = correlation[linked]
    label = csgraph.connected_components(
        coo_array((correlation, (first, second)), shape=(count, count)), directed=False
    )[1]
    batches = []
    for pairs in groups_of(label[first]):
        rows, place = np.unique([first[pairs], second[pairs]], return_inverse=True)
        if len(rows) > LARGEST_BATCH:
            raise InputError(f"{source} links {len(rows):,} observations in one batch; the limit is {LARGEST_BATCH:,}")
        matrix = np.eye(len(rows))
        i, j = np.sort(place.reshape(2, -1), axis=0)
        matrix[i, j] = matrix[j, i] = correlation[pairs]
        if not np.allclose(matrix[i, j], correlation[pairs], rtol=0, atol=1e-9):
            raise InputError(f"{source} gives two values for a pair in the batch of observation {rows[0] + 1}")
        if np.linalg.eigvalsh(matrix)[0] < 1e-10:
            raise InputError(
                f"{source}: the correlations in the batch of observation {rows[0] + 1} are not positive definite"
            )
        batches.append(Batch(rows, matrix))
    return batches


def gather_batches(rows: Indices, batches: list[Batch]) -> tuple[Indices, list[Batch]]:
    """Reorder rising `rows` so that each batch follows its first member; batches then count in that order."""
    if not len(rows) or not batches:
        return rows, []
    leader = np.arange(len(rows))
    found = []
    for batch in batches:
        place = np.minimum(np.searchsorted(rows, batch.rows), len(rows) - 1)
        kept = Batch(place, batch.correlation).among(rows[place] == batch.rows)
        if len(kept.rows) > 1:
            leader[kept.rows] = kept.rows[0]
            found.append(kept)
    order = np.argsort(leader, kind="stable")
    position = np.argsort(order)
    return rows[order], sorted((Batch(position[b.rows], b.correlation) for b in found), key=lambda b: b.rows[0])
