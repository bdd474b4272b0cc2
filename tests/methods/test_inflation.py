import numpy as np
import pytest

import oracles
from support import Globe, close


def stretched(x, factor):
    return x.mean(0) + factor * (x - x.mean(0))


def test_prior_and_posterior_factors_multiply_deviations(globe):
    x = stretched(globe.x, 1.2)
    expected = oracles.serial(x, globe.interpolate(x), globe.values, globe.sd, *globe.tapers(5000))
    close(globe.analyze("ensrf", 5000, inflation={"prior": 1.2, "posterior": 1.1}), stretched(expected, 1.1))


def test_relaxation(globe):
    plain = globe.analyze("ensrf", 5000)
    x = globe.x
    assert np.array_equal(globe.analyze("ensrf", 5000, inflation={"rtps": 0.0}), plain)
    close(globe.analyze("ensrf", 5000, inflation={"rtps": 1.0}).std(0), x.std(0))
    close(globe.analyze("ensrf", 5000, inflation={"rtps": 0.3}), stretched(plain, 0.7 + 0.3 * x.std(0) / plain.std(0)))
    close(globe.analyze("ensrf", 5000, inflation={"rtpp": 0.3}), stretched(plain, 0.7) + 0.3 * (x - x.mean(0)))


def test_a_variable_without_spread_survives_relaxation(globe):
    globe.members["ps"][:] = 10.0
    posterior = globe.result("ensrf", 5000, inflation={"rtps": 0.8, "adaptive": True})
    assert (posterior.ensemble["ps"] == 10).all() and np.isfinite(posterior.ensemble["u"]).all()
    assert (posterior.inflation["ps"] == 1).all()


def test_inflation_can_be_confined_to_what_was_updated():
    globe = Globe(count=2)
    found = globe.analyze("ensrf", 3000, inflation={"prior": 1.5, "only_updated": True})
    reached = globe.tapers(3000)[0].any(0)
    assert np.array_equal(found[:, ~reached], globe.x[:, ~reached])
    close(found[:, reached], globe.analyze("ensrf", 3000, inflation={"prior": 1.5})[:, reached])


def test_rotation_keeps_mean_and_covariance(globe):
    plain = globe.analyze("ensrf", 5000)
    turned = globe.analyze("ensrf", 5000, filter={"rotate": True})
    close(turned.mean(0), plain.mean(0))
    close(np.cov(turned[:, ::7].T), np.cov(plain[:, ::7].T))
    assert np.abs(turned - plain).max() > 1


def test_hunts_inflation_adds_to_every_eigenvalue(globe):
    settings = {"ensemble": {"variables": ["u"]}, "observations": {"skip_unknown": True}}
    plain, grown = (
        globe.result("etkf", inflation={"additive": a}, **settings).ensemble["u"].reshape(11, -1) for a in (0, 0.1)
    )
    before, after = (np.linalg.svd(x - x.mean(0))[1][:10] ** 2 for x in (plain, grown))
    close(after, before + 0.1 * before.mean(), 1e-8)


def test_bounds_clip_and_are_counted(globe):
    free = globe.result("ensrf", 5000).ensemble["u"]
    bounded = globe.result("ensrf", 5000, bounds={"u": [0, np.inf]})
    assert np.array_equal(bounded.ensemble["u"], np.maximum(free, 0))
    assert bounded.summary["clipped"] == {"u": (free < 0).sum()}


@pytest.mark.parametrize("method", ["ensrf", "letkf"])
def test_adaptive_inflation_is_el_gharamtis_and_carries_over(method):
    globe = Globe(count=12, columns=6)
    globe.values += 3
    settings = {"adaptive": True, "damping": 0.9, "initial": 1.3}
    previous = None
    factor = np.full(globe.x.shape[1], 1.3)
    for _ in range(2):
        factor = 1 + 0.9 * (factor - 1)
        applied = factor.copy()
        x = stretched(globe.x, factor**0.5)
        tapers = globe.tapers(6000)
        hx = globe.interpolate(x)

        def learn(j, state, row, factor=factor, applied=applied, hx=hx, taper=tapers[0]):
            for i in np.flatnonzero(taper[j]):
                coupling = taper[j, i] * abs(np.corrcoef(state[:, i], row)[0, 1])
                miss = globe.values[j] - hx[:, j].mean()
                mode = oracles.adaptive_mode(
                    factor[i], applied[i], 0.6, coupling, miss, hx[:, j].var(ddof=1), globe.sd[j] ** 2, 11
                )
                factor[i] = np.clip(mode, 1, 50)

        expected = oracles.serial(x, hx, globe.values, globe.sd, *tapers, watch=learn)
        if method == "letkf":
            expected = oracles.letkf(x, hx, globe.values, globe.sd, tapers[0])
        previous = globe.result(method, 6000, {"previous": previous}, inflation=settings)
        close(globe.flat(previous.ensemble), expected, 1e-7)
        close(np.concatenate([part.ravel() for part in previous.inflation.values()]), factor, 1e-7)
    assert factor.max() > 1.5


def test_the_adaptive_distribution_narrows_to_its_floor(globe):
    sd = globe.result("ensrf", 8000, inflation={"adaptive": True, "sd_floor": 0.5}).inflation_sd["u"]
    assert sd.min() >= 0.5 and np.median(sd) < 0.6
