"""Arrays that a node holds once."""

import mmap
import os

import numpy as np
import pytest

from parenkf.parallel import node_memory
from parenkf.parallel.sharing import collect, join, made_once

pytestmark = pytest.mark.mpi


def is_mapped(array):
    while isinstance(array, np.ndarray | memoryview):
        array = array.base if isinstance(array, np.ndarray) else array.obj
    return isinstance(array, mmap.mmap)


@pytest.mark.parametrize("reachable", [True, False])
@pytest.mark.parametrize("count", [10, 5000])
def test_each_rank_gives_its_entries_and_the_rest_are_blank(world, monkeypatch, count, reachable):
    if not reachable and world.rank == 1:
        monkeypatch.setattr(node_memory, "attach", lambda *_: None)
    mine = np.arange(world.rank, count - 3, world.size)
    found = collect(world, count, mine, -0.5 * mine, np.nan)
    np.testing.assert_array_equal(found, np.append(-0.5 * np.arange(count - 3), [np.nan] * 3))
    assert is_mapped(found) == (reachable and count > 10)


def test_a_change_stays_with_the_rank_that_makes_it(world):
    whole = join(world, np.full(1000 * world.rank, world.rank))
    whole[world.rank] = -1
    world.barrier()
    assert np.flatnonzero(whole < 0).tolist() == [world.rank]


def test_one_ranks_result_reaches_all_and_leaves_nothing_open(world):
    made_once(world, lambda: np.zeros(1000))
    before = len(os.listdir("/proc/self/fd"))
    found = made_once(world, lambda: {"by": world.rank, "odd": np.arange(3, dtype=np.int8), "large": np.eye(40)})
    assert found["by"] == 0 and np.array_equal(found["large"], np.eye(40)) and found["large"].flags.aligned
    del found
    assert len(os.listdir("/proc/self/fd")) == before
