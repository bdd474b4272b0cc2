"""The compiled inflation, relaxation and tapers against their numpy forms in methods/."""

import numpy as np
import pytest

from parenkf.geometry.cutoffs import make_taper
from parenkf.geometry.space import Space
from parenkf.kernels.arrays import inflation as compiled
from parenkf.kernels.search.places import Places
from parenkf.kernels.serial.block import weights_between
from parenkf.methods import inflation, tapers

import oracles
from support import close


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-13), (np.float32, 1e-5)])
@pytest.mark.parametrize(
    ("kernel", "equations"),
    [
        (lambda x, prior, amount: compiled.inflate(x, 1 + amount), lambda x, prior, amount: inflation.inflated(x, 1.7)),
        (compiled.relax_to_spread, inflation.relaxed_to_spread),
        (compiled.relax_to_perturbations, inflation.relaxed_to_perturbations),
    ],
)
def test_inflation_and_relaxation(kernel, equations, dtype, tolerance):
    x, prior = (3 + np.random.default_rng(0).standard_normal((2, 7, 600))).astype(dtype)
    x[:, 5] = 2
    expected = equations(x.astype(float), prior.astype(float), 0.7)
    assert np.abs(expected - x).max() > 0.1
    kernel(x, prior, 0.7)
    close(x, expected, tolerance)


def test_relaxing_all_the_way_restores_the_prior():
    x, prior = np.random.default_rng(1).standard_normal((2, 7, 20))
    close(inflation.relaxed_to_spread(x, prior, 1).std(0), prior.std(0))
    close(inflation.relaxed_to_perturbations(x, prior, 1), prior - prior.mean(0) + x.mean(0))


@pytest.mark.parametrize("taper", [tapers.gaspari_cohn, tapers.boxcar])
def test_tapers(taper):
    space = Space(spherical=False)
    distance = np.linspace(0, 5, 501) + 1e-4

    def places(x):
        count = len(x)
        return Places(
            space.embed(x, 0 * x), np.arange(count, dtype=np.int32), np.full(count, np.nan), np.zeros(count, np.int32)
        )

    settings = make_taper(space, np.array([4.0]), np.ones((1, 1)), np.array([np.inf]), taper is tapers.boxcar)
    close(weights_between(settings, places(np.zeros(1)), places(distance))[0], taper(distance, 4.0), 1e-13)


def test_gaspari_and_cohn_as_they_wrote_it():
    distance = np.linspace(0, 5, 501)
    close(tapers.gaspari_cohn(distance, 4.0), oracles.gaspari_cohn(distance / 4), 1e-14)
    close(tapers.gaspari_cohn(np.array([2.0]), 4.0), 5 / 24)
