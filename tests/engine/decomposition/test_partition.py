"""Regions are shared out for equal work, as far as the limit on a rank's memory allows."""

import numpy as np
import pytest

from parenkf.engine.decomposition.partition import partition

STORED = np.full(6000, 100)
BUSY_NORTH = np.repeat([1.0, 5.0], 3000)


def shares(rank, amounts):
    totals = np.bincount(rank, amounts)
    return totals / totals.mean()


def test_a_limit_that_is_not_reached_costs_no_balance():
    rank = partition(BUSY_NORTH, STORED, 2, 1.45)
    assert shares(rank, BUSY_NORTH) == pytest.approx([1, 1], abs=1e-3)
    assert shares(rank, STORED) == pytest.approx([1.4, 0.6], abs=1e-3)


def test_a_limit_that_is_reached_is_used_in_full():
    assert shares(partition(BUSY_NORTH, STORED, 2, 1.2), STORED) == pytest.approx([1.2, 0.8], abs=0.01)


@pytest.mark.parametrize("ranks", [2, 3, 7, 64])
@pytest.mark.parametrize("busy_share", [0, 0.01, 0.5])
def test_idle_regions_never_fill_a_rank(ranks, busy_share):
    work = np.random.default_rng(0).exponential(1e6, len(STORED)) * (np.linspace(0, 1, len(STORED)) < busy_share)
    one_region = ranks / len(STORED)
    assert shares(partition(work, STORED, ranks, 1.4), STORED).max() <= 1.4 + one_region
