"""The impact of each observation on the squared errors at the verifying ones (Kalnay and others 2012).

With y the posterior's deviations of H·x, d the prior's innovation and e the posterior's, each over its error,

    impact_j = -d_j Σ_v ρ_jv (y_j · y_v) (d_v + e_v) / (N - 1)

With static states or vertical modes, y is of the larger ensemble. Under localization by correlation, ρ is 0 for a pair
that is not correlated in the prior.
"""

import math
from typing import NamedTuple

import numpy as np

from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.engine.update.augmentation import Augmentation
from parenkf.engine.update.correlated_pairs import Selection, deviations_of
from parenkf.engine.update.filters import augmented
from parenkf.engine.update.influence import square_root_posterior
from parenkf.engine.update.sweep import Sweep
from parenkf.kernels.local.impact import tapered_products
from parenkf.kernels.search.curve import sort_along_curve
from parenkf.kernels.search.places import even_runs, tiles_of
from parenkf.kernels.search.sites import sites_of
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.screening import is_verifying
from parenkf.observations.table import ASSIMILATED
from parenkf.parallel.sharing import collect, made_once
from parenkf.scheme.scheme import Weights

_A_TILE = 32  # verifying observations


def _in_tiles(priors: Priors, checked: CheckedObservations) -> Indices:
    """The numbers of the verifying observations, with neighbours together."""
    numbers = np.flatnonzero(is_verifying(checked.status[priors.network.table_row])).astype(np.int32)
    sort_along_curve(numbers, priors.plan.observations.everywhere.xyz, _A_TILE, 0, len(numbers))
    return numbers


class ImpactRows(NamedTuple):
    """The rows from before the sweep that the impacts need. Each is (this rank's observations, states)."""

    posterior: Floats | None  # deviations whose products add up to H Pᵃ Hᵀ, if the members' own do not
    prior: Floats | None  # deviations, if they select the pairs

    @staticmethod
    def of(sweep: Sweep, augmentation: Augmentation | None) -> "ImpactRows":
        """Collective: copy the rows. Call it before the sweep has changed them."""
        prior = None
        if sweep.plan.scheme.weights is Weights.BY_CORRELATION:
            prior = augmented(sweep, augmentation).priors.rows.by_member().T
        return ImpactRows(square_root_posterior(sweep, augmentation) if augmentation else None, prior)


def impacts(priors: Priors, checked: CheckedObservations, posterior: Floats, kept: ImpactRows) -> Floats:
    """Collective, for this rank's observations, whose `posterior` is (observations, members).

    Below zero, one helped. It is NaN for those that are not assimilated.
    """
    plan = priors.plan
    world = priors.network.world
    owners = plan.observations
    rows = priors.network.own_table_rows
    status = checked.status[rows]
    error_sd = checked.error_sd[rows]
    inflation = priors.factors_of(plan.scheme.inflation.posterior)[0]  # which came after the gain
    with np.errstate(invalid="ignore"):
        mean = posterior.mean(1)
        y = (posterior - mean[:, None]) / np.reshape(inflation, (-1, 1)) / math.sqrt(priors.members - 1 or 1)
        y = np.nan_to_num((y if kept.posterior is None else kept.posterior) / error_sd[:, None], posinf=0, neginf=0)
        before, after = ((checked.value[rows] - centre) / error_sd for centre in (checked.mean[rows], mean))
    verifying = made_once(world, lambda: _in_tiles(priors, checked))
    own = np.flatnonzero(is_verifying(status) & np.isfinite(after))

    by_number = np.argsort(verifying)
    place = by_number[np.searchsorted(verifying, owners.mine[own], sorter=by_number)]
    weighted = collect(world, len(verifying), place, y[own] * (before + after)[own, None])
    prior = None if kept.prior is None else collect(world, len(verifying), place, kept.prior[own])
    used = np.flatnonzero(status == ASSIMILATED)
    places = owners.places_of(verifying)
    tiles = tiles_of(places.xyz, places.point, even_runs(len(verifying), _A_TILE), plan.taper.period)
    if kept.prior is not None and prior is not None and len(used):
        selection = Selection(plan, owners.mine[used], kept.prior[used], priors.members, capped=False)
        sums: Floats = np.zeros(len(used))
        for element, observation, weight in selection.batches(deviations_of(prior), places, tiles):
            np.add.at(sums, observation, weight * (y[used[observation]] * weighted[element]).sum(1))
    elif plan.localized and len(used) and len(verifying):
        sources = owners.everywhere.take(owners.mine[used])
        sums = tapered_products(y[used], sources, sites_of(sources, plan.taper), weighted, places, tiles, plan.taper)
    else:
        sums = (y[used] * weighted.sum(0)).sum(1)
    found = np.full(len(rows), np.nan)
    found[used] = -before[used] * sums
    return found
