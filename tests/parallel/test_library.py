"""A series and a fit give the same bits on several ranks as on one."""

import numpy as np
import pytest

import parenkf

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("method", ["ensrf", "letkf", "enkf"])
def test_a_series_of_parts(comm, method):
    generator = np.random.default_rng(0)
    prior, x = generator.normal(size=(6, 50)).cumsum(1), np.arange(50.0)
    year = np.repeat(np.arange(20), 4)
    given = {"x": np.tile([3.5, 20, 22, 41], 20) + year % 2, "value": generator.normal(size=80), "error_sd": 1.0}
    arguments = {"observations": given | {"year": year}, "by": "year", "cutoff": 12, "method": method}
    whole = parenkf.analyze_series(prior, coords={"x": x}, **arguments)
    mine = np.array_split(np.arange(50), comm.size)[comm.rank]
    part = parenkf.analyze_series(prior[:, mine], coords={"x": x[mine]}, comm=comm, **arguments)
    assert np.array_equal(part.mean, whole.mean[:, mine]) and np.array_equal(part.spread, whole.spread[:, mine])
    np.testing.assert_equal(part.observations, whole.observations)


def test_a_fit(comm):
    times = np.arange(20.0)
    arguments = lambda rate: np.exp(-rate * times), {"rate": {"median": 0.2, "factor": 2.0}}, np.exp(-0.1 * times)
    alone, together = (parenkf.fit(*arguments, error_sd=0.05, members=11, comm=own) for own in (None, comm))
    assert np.array_equal(alone.predictions, together.predictions)
