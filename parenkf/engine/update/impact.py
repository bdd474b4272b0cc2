"""How much each observation changed the squared errors at the verifying ones (Kalnay and others 2012).

With y the posterior's deviations of H·x, d the prior's innovation and e the posterior's, each over its error,

    impact_j = -d_j Σ_v ρ_jv (y_j · y_v) (d_v + e_v) / (N - 1)
"""

import numpy as np

from parenkf.engine.observing.priors import Priors
from parenkf.engine.observing.quality_control import CheckedObservations
from parenkf.kernels.local.impact import tapered_products
from parenkf.kernels.search.curve import sort_along_curve
from parenkf.kernels.search.places import even_runs, tiles_of
from parenkf.kernels.search.sites import sites_of
from parenkf.numerics.arrays import Floats, Indices
from parenkf.observations.screening import is_verifying
from parenkf.observations.table import ASSIMILATED
from parenkf.parallel.sharing import assemble, made_once

_A_TILE = 32  # verifying observations


def _in_tiles(priors: Priors, checked: CheckedObservations) -> Indices:
    """The numbers of the verifying observations, with neighbours together."""
    numbers = np.flatnonzero(is_verifying(checked.status[priors.network.table_row])).astype(np.int32)
    sort_along_curve(numbers, priors.plan.observations.everywhere.xyz, _A_TILE, 0, len(numbers))
    return numbers


def impacts(priors: Priors, checked: CheckedObservations, posterior: Floats) -> Floats:
    """Collective, for this rank's observations, whose `posterior` is (observations, members).

    Below zero, one helped. It is NaN for those that are not assimilated.
    """
    plan = priors.plan
    world = priors.network.world
    owners = plan.observations
    rows = priors.network.own_table_rows
    status = checked.status[rows]
    error_sd = checked.error_sd[rows]
    inflation = priors.factors_of(plan.config.inflation.posterior)[0]  # which came after the gain
    with np.errstate(invalid="ignore"):
        mean = posterior.mean(1)
        y = np.nan_to_num((posterior - mean[:, None]) / (inflation * error_sd)[:, None], posinf=0, neginf=0)
        before, after = ((checked.value[rows] - centre) / error_sd for centre in (checked.mean[rows], mean))
    verifying = made_once(world, lambda: _in_tiles(priors, checked))
    own = np.flatnonzero(is_verifying(status) & np.isfinite(after))

    def fill(whole: Floats) -> None:
        by_number = np.argsort(verifying)
        place = by_number[np.searchsorted(verifying, owners.mine[own], sorter=by_number)]
        whole[place] = y[own] * (before + after)[own, None]

    weighted = assemble(world, (len(verifying), priors.members), float, fill)
    used = np.flatnonzero(status == ASSIMILATED)
    if plan.localized and len(used) and len(verifying):
        sources = owners.everywhere.take(owners.mine[used])
        places = owners.places_of(verifying)
        tiles = tiles_of(places.xyz, places.point, even_runs(len(verifying), _A_TILE), plan.taper.period)
        sums = tapered_products(y[used], sources, sites_of(sources, plan.taper), weighted, places, tiles, plan.taper)
    else:
        sums = (y[used] * weighted.sum(0)).sum(1)
    found = np.full(len(rows), np.nan)
    found[used] = -before[used] * sums / (priors.members - 1)
    return found
