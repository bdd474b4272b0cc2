"""Every allowed pair of features gives the same bits on any ranks."""

import numpy as np
import pytest

from parenkf.parallel.world import World

from feature_cases import bits_in, feature_sets, run_with, write_inputs

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("names", feature_sets(), ids="+".join)
def test_features_together(comm, folder, names):
    world = World(comm)
    world.from_root(lambda: write_inputs(folder))
    run_with(names, folder, folder / "together", comm)
    world.from_root(lambda: run_with(names, folder, folder / "alone"))
    np.testing.assert_equal(bits_in(folder / "together"), bits_in(folder / "alone"))
