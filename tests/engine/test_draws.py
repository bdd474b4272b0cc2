"""The same inputs get the same random numbers, and other inputs get new ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import parenkf
from parenkf.config.loading import load_config
from parenkf.diagnostics.timing import Stopwatch
from parenkf.kernels.arrays.sums import digest_of
from parenkf.numerics.randomness import DIGESTS
from parenkf.parallel.launch import guarded
from parenkf.workflows.forecast import forecast_all

from support import STILL, line_case, members_in, merged


@pytest.mark.parametrize("method", ["enkf", "double-enkf", "batch-enkf"])
def test_a_script_that_cycles_by_itself_gets_the_kalman_variance(method):
    """Eight observations of variance 8 halve a variance of 1."""

    def cycled():
        x = np.random.default_rng(1).standard_normal((1000, 1))
        for _ in range(8):
            x = parenkf.analyze(x, {"x": 0, "value": 0, "error_sd": 8**0.5}, coords={"x": [0]}, method=method).ensemble
        return x

    first = cycled()
    assert first.var() == pytest.approx(0.5, abs=0.07)
    np.testing.assert_array_equal(first, cycled())


@pytest.mark.parametrize("command", ["forecast", "cycle"])
def test_a_run_from_the_members_of_another_adds_new_noise(tmp_path, command):
    config = merged(
        line_case(tmp_path, members=40, error_sd=1e9), **STILL, noise={"sd": {"h": 1}}, forecast={"steps": 1}
    )

    def advanced(files, name):
        settings = merged(config, ensemble={"files": files}, output={"directory": name})
        with guarded(None) as world:
            if command == "cycle":
                parenkf.cycle(settings)
            else:
                forecast_all(world, load_config(settings), Stopwatch(), overwrite=False)
        return members_in(tmp_path / name, "h")

    first, again = advanced("prior/*.nc", "first"), advanced("prior/*.nc", "again")
    second = advanced("first/members/*.nc", "second")
    third = advanced("second/members/*.nc", "third")
    np.testing.assert_array_equal(first, again)
    assert (second - first).std() == pytest.approx(1, abs=0.15)
    assert abs(np.corrcoef((second - first).ravel(), (third - second).ravel())[0, 1]) < 0.2


@given(arrays(float, st.integers(1, 40), elements=st.floats(1, 100)), st.integers(0, 40))
def test_a_digest_does_not_depend_on_how_the_values_are_shared_out(values, cut):
    whole = digest_of(values)
    assert (digest_of(values[:cut].copy()) + digest_of(values[cut:][::-1].copy())) % DIGESTS == whole
    assert digest_of(np.append(values, [0, np.nan])) == whole != digest_of(np.append(values[1:], values[0] + 1))
