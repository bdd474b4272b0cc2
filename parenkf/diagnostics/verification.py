"""Scores at observations that an ensemble has not seen, by type and in the type's own units."""

from collections.abc import Mapping, Sequence

import numpy as np

from parenkf.numerics.arrays import Floats, Indices, Integers
from parenkf.observations.table import EVALUATED, WITHHELD, Table
from parenkf.parallel.sums import ExactSums
from parenkf.parallel.world import World

# By type, (stages, 5): the count, and the sums of the miss, its square, the variance and the CRPS
ScoreSums = dict[str, Floats]
GROUPS = {"withheld": WITHHELD, "evaluated": EVALUATED}
_STAGES = ("prior", "posterior")


def crps_of(hx: Floats, value: Floats) -> Floats:
    """The continuous ranked probability score of each row of `hx` (observations, members): mean |h - o| less half the
    mean |h - h′| over all pairs. Sorted members give the second term without the pairs.
    """
    members = hx.shape[1]
    with np.errstate(invalid="ignore"):
        misses = np.sort(np.ascontiguousarray(hx, float) - value[:, None], axis=1)
        return (np.abs(misses) - misses * (2 * np.arange(members) + 1 - members) / members).sum(1) / members


def score_sums(world: World, names: Sequence[str], kind: Indices, stages: Sequence[Sequence[Floats]]) -> ScoreSums:
    """Collective, over each rank's observations of the types `kind`. A stage is their miss, spread and CRPS."""
    kinds = np.flatnonzero(world.sum(np.bincount(kind, minlength=len(names))))
    sums = ExactSums(world, 5 * len(stages), len(kinds))
    terms = np.array([[np.ones(len(miss)), miss, miss**2, spread**2, crps] for miss, spread, crps in stages])
    terms = np.where(np.isfinite(terms).all(1, keepdims=True), terms, np.nan)
    sums.add(np.vstack(list(terms)), np.searchsorted(kinds, kind))
    return {names[k]: column.reshape(-1, 5) for k, column in zip(kinds.tolist(), sums.totals().T, strict=True)}


def verification_sums(
    world: World, table: Table, status: Integers, statistics: Mapping[str, Floats]
) -> dict[str, ScoreSums]:
    """Collective: for the prior and the posterior, in each of the `GROUPS` that has observations."""
    part = world.part_of(len(table))
    found = {}
    for group, fate in GROUPS.items() if "prior_crps" in statistics else ():
        rows = part.start + np.flatnonzero(status[part] == fate)
        stages = []
        for stage in _STAGES:
            mean, spread, crps = (statistics[f"{stage}_{name}"][rows] for name in ("mean", "spread", "crps"))
            stages.append((table.value[rows] - mean, spread, crps))
        found[group] = score_sums(world, table.kind.names, table.kind.code[rows], stages)
    return {group: sums for group, sums in found.items() if sums}


def scores_of(sums: Floats) -> dict[str, float]:
    """For a summary, from the five sums of one stage. The bias is the observations less the mean."""
    bias, square, variance, crps = (float(total / (sums[0] or np.nan)) for total in sums[1:])
    return {"count": int(sums[0]), "bias": bias, "rms": square**0.5, "spread": variance**0.5, "crps": crps}


def verification_scores(groups: Mapping[str, ScoreSums]) -> dict[str, dict[str, dict[str, float]]]:
    """For a summary, from `verification_sums`."""

    def of_both_stages(sums: Floats) -> dict[str, float]:
        found: dict[str, float] = {"count": int(sums[0, 0])}
        for stage, of_stage in zip(_STAGES, sums, strict=True):
            found |= {f"{stage}_{name}": score for name, score in scores_of(of_stage).items() if name != "count"}
        return found

    return {
        group: {kind: of_both_stages(sums) for kind, sums in groups[group].items()}
        for group in GROUPS
        if group in groups
    }
