"""The DEnKF, the K-factor, hybrids, recentring, increments and influence, against dense formulas."""

import numpy as np
import pytest

import parenkf
from parenkf import InputError

import oracles
from support import Globe, close, read, summary_in, write_netcdf


@pytest.mark.parametrize("cutoff", [None, 5000])
def test_the_denkf_gives_the_deviations_half_the_gain(cutoff):
    globe = Globe(columns=8)
    innovations = globe.values - (globe.hx + globe.hx.mean(0)) / 2
    taper = globe.tapers(cutoff or np.inf)[0]
    expected = globe.x + oracles.local_increments(globe.x, globe.hx, innovations, globe.sd, taper)
    close(globe.analyze("denkf", cutoff), expected)
    close(globe.analyze("denkf", cutoff, filter={"precision": "float32"}), expected, 1e-4)


@pytest.mark.parametrize("method", ["ensrf", "letkf"])
def test_the_k_factor_enlarges_errors(globe, method):
    globe.values[::9] += 25
    variance = globe.hx.var(0, ddof=1)
    innovation = globe.values - globe.hx.mean(0)
    moderated = np.sqrt(np.sqrt((variance + globe.sd**2) ** 2 + variance * innovation**2 / 4) - variance)
    result = globe.result(method, 5000, observations={"k_factor": 2.0})
    close(result.observations["moderated_error_sd"], moderated)
    close(result.observations["error_sd"], globe.sd)
    globe.sd[:] = moderated
    close(globe.flat(result.ensemble), globe.analyze(method, 5000))


def static_states(globe, count=7):
    generator = np.random.default_rng(5)
    return {name: generator.normal(3, 2, (count, *values.shape[1:])) for name, values in globe.members.items()}


def hybrid_gain(globe, static, weight):
    """K, as (elements, observations)."""
    x = globe.x
    s = globe.flat(static)
    covariance = weight * np.cov(np.hstack([s, globe.interpolate(s)]).T)
    if len(x) > 1:
        covariance += np.cov(np.hstack([x, globe.hx]).T)
    size = x.shape[1]
    return covariance[:size, size:] @ np.linalg.inv(covariance[size:, size:] + np.diag(globe.sd**2))


@pytest.mark.parametrize(
    ("method", "members"), [("ensrf", 6), ("etkf", 6), ("batch-enkf", 6), ("denkf", 6), ("denkf", 1)]
)
def test_a_static_ensemble_adds_its_covariance(method, members):
    globe = Globe(members=members, count=40, columns=6)
    static = static_states(globe)
    found = globe.analyze(method, more={"static": static}, ensemble={"static_weight": 0.4})
    gain = hybrid_gain(globe, static, 0.4)
    close(found.mean(0), globe.x.mean(0) + gain @ (globe.values - globe.hx.mean(0)))
    if method == "denkf":
        close(found - found.mean(0), globe.x - globe.x.mean(0) - (globe.hx - globe.hx.mean(0)) @ gain.T / 2)


def test_a_local_hybrid_from_files(tmp_path):
    globe = Globe(members=6, columns=8)
    archive = Globe(members=7, columns=8)
    archive.members = static_states(globe)
    for state in range(7):
        write_netcdf(tmp_path / f"archive/{state}.nc", archive.variables(state))
    ensemble = {"static": "archive/*.nc", "static_weight": 0.4}
    parenkf.analyze_files(globe.write(tmp_path, ensemble=ensemble, filter={"method": "denkf"}))
    both = np.vstack([(globe.x - globe.x.mean(0)) * (12 / 5) ** 0.5, (archive.x - archive.x.mean(0)) * 0.8**0.5])
    innovations = globe.values - (globe.hx + globe.hx.mean(0)) / 2
    increments = oracles.local_increments(both, globe.interpolate(both), innovations, globe.sd, globe.tapers(5000)[0])
    close(globe.stored(tmp_path / "posterior"), globe.x + increments)


def test_adaptive_inflation_learns_from_the_members_of_a_hybrid_alone(globe):
    settings = {"inflation": {"adaptive": True, "initial": 1.2}}
    more = {"static": static_states(globe)}
    hybrid = globe.result("denkf", 5000, more, ensemble={"static_weight": 1e-14}, **settings)
    plain = globe.result("denkf", 5000, **settings)
    close(globe.flat(hybrid.ensemble), globe.flat(plain.ensemble))
    close(hybrid.inflation["u"], plain.inflation["u"])


def test_recentring_comes_after_inflation_and_before_the_bounds(globe):
    control = {name: values[0] + 1 for name, values in globe.members.items()}
    plain = globe.result("ensrf", 5000, inflation={"rtps": 0.7}).ensemble
    found = globe.result("ensrf", 5000, {"recentre": control}, inflation={"rtps": 0.7}, bounds={"u": [0, 9]}).ensemble
    close(found["ps"], plain["ps"] - plain["ps"].mean(0) + control["ps"])
    close(found["u"], np.clip(plain["u"] - plain["u"].mean(0) + control["u"], 0, 9))


def test_a_control_is_an_input_that_no_result_may_replace(tmp_path, globe):
    config = globe.write(tmp_path)
    parenkf.analyze_files(config)
    with pytest.raises(InputError, match="would replace the input"):
        parenkf.analyze_files(globe.write(tmp_path, ensemble={"recentre": "posterior/mean.nc"}), overwrite=True)


@pytest.mark.parametrize("memory", [{}, {"memory_mb": 0.02}])
def test_increments_in_place_of_members(tmp_path, globe, memory):
    output = {"increments": True, "members": False}
    parenkf.analyze_files(globe.write(tmp_path, output=output, ensemble=memory, inflation={"prior": 1.1}))
    paths = sorted((tmp_path / "posterior/increments").iterdir())
    found = globe.flat({name: np.array([read(path, name) for path in paths]) for name in globe.members})
    close(found, globe.analyze("ensrf", 5000, inflation={"prior": 1.1}) - globe.x)
    assert not (tmp_path / "posterior/members").exists()


@pytest.mark.parametrize("method", ["ensrf", "etkf"])
def test_the_signal_is_the_diagonal_of_h_k_and_desroziers_finds_the_error(globe, method):
    result = globe.result(method, output={"influence": True})
    covariance = np.cov(globe.hx.T)
    influence = covariance @ np.linalg.inv(covariance + np.diag(globe.sd**2))
    close(result.observations["dfs"], np.diag(influence))
    before = globe.values - globe.hx.mean(0)
    chosen = globe.observations["variable"] == "u"
    found = result.summary["innovations"]["u"]
    close(found["dfs"], np.diag(influence)[chosen].sum())
    close(found["desroziers_error_sd"] ** 2, (before * (before - influence @ before))[chosen].mean())
    close(found["error_sd"] ** 2, (globe.sd[chosen] ** 2).mean())


def test_maps_of_the_local_signal_and_count(tmp_path):
    globe = Globe(columns=8)
    parenkf.analyze_files(globe.write(tmp_path, filter={"method": "denkf"}, output={"influence": True}))
    taper = globe.tapers(5000)[0][:, -globe.members["ps"][0].size :]
    scaled = (globe.hx - globe.hx.mean(0)) / globe.sd / np.sqrt(len(globe.x) - 1)
    eigenvalues = np.array([np.linalg.eigvalsh(scaled * weight @ scaled.T) for weight in taper.T])
    maps = tmp_path / "posterior/influence.nc"
    close(read(maps, "ps_dfs").ravel(), (eigenvalues / (1 + eigenvalues)).sum(1))
    close(read(maps, "ps_observations").ravel(), (taper > 0).sum(0))
    assert summary_in(tmp_path / "posterior")["innovations"]["ps"]["dfs"] > 1


@pytest.mark.parametrize("method", ["rhf", "double-enkf", "enoi"])
def test_a_hybrid_needs_one_kalman_gain(globe, method):
    with pytest.raises(InputError, match=f"`static` cannot be used with .*{method}.*one Kalman gain"):
        globe.analyze(method, more={"static": static_states(globe)}, ensemble={"static_weight": 0.4})
