"""The rank histogram and its two filters, against scipy's distributions and Bayes' rule by quadrature."""

import numpy as np
import pytest
from scipy import stats

import parenkf
from parenkf.methods.qceff import qceff
from parenkf.methods.rank_histogram import RankHistogram

from support import Globe, close

SAMPLE = np.array([0.9, 0.3, 2.5, 1.1, 1.7, 0.6, 1.15])
DELTA = 1 / 8


def one_value(members, method, value, error_sd, bounds=(-np.inf, np.inf)):
    observation = {"x": 0, "value": value, "error_sd": error_sd}
    settings = {"bounds": {"q": list(bounds)}}
    result = parenkf.analyze({"q": members[:, None]}, observation, coords={"x": [0]}, method=method, settings=settings)
    return result.ensemble["q"][:, 0]


@pytest.mark.parametrize("lowest", [-np.inf, 0.0])
def test_a_tail_is_a_piece_of_a_normal_curve(lowest):
    sd = SAMPLE.std(ddof=1)
    centre = 0.3 - sd * stats.norm.ppf(DELTA)
    tail = stats.truncnorm((lowest - centre) / sd, (0.3 - centre) / sd, centre, sd)
    histogram = RankHistogram(SAMPLE, lowest)
    close(histogram.quantile(0.1), DELTA * tail.cdf(0.1))
    close(histogram.value(DELTA / 3), tail.ppf(1 / 3))


def test_a_tail_is_uniform_when_its_bound_is_very_near():
    histogram = RankHistogram(SAMPLE, 0.3 - 1e-3, 2.5 + 2e-3)
    close(histogram.value(DELTA / 4), 0.3 - 0.75e-3, 1e-15)
    close(histogram.quantile(2.5 + 0.5e-3), 1 - 0.75 * DELTA)


def test_tied_members_share_their_ranks():
    histogram = RankHistogram(np.array([0.0, 0.0, 0.0, 0.4, 0.4, 1.0, 1.0]), 0.0, 1.0)
    close([histogram.quantile(value) / DELTA for value in (0.0, 0.4, 1.0)], [1.5, 4.5, 7])


def test_the_rank_histogram_filter_nears_bayes_rule_for_a_skewed_prior():
    prior = stats.gamma(2)
    quantiles = np.arange(1, 401) / 401
    x = np.linspace(0, 20, 200_001)
    cumulative = np.cumsum(prior.pdf(x) * stats.norm.pdf(0.5, x, 1.0))
    exact = np.interp(quantiles, cumulative / cumulative[-1], x)
    close(one_value(prior.ppf(quantiles), "rhf", 0.5, 1.0)[2:-2], exact[2:-2], 0.01)
    assert np.abs(one_value(prior.ppf(quantiles), "ensrf", 0.5, 1.0) - exact).max() > 0.3


@pytest.mark.parametrize("method", ["rhf", "qceff"])
def test_an_observation_far_from_every_member_still_counts(method):
    assert one_value(SAMPLE, method, 500.0, 1.0).mean() > 2.2


def by_plain_loop(globe, lowest, highest, cutoff):
    """The quantile-conserving filter, with the same bounds for every value."""
    both = np.hstack([globe.x, globe.hx])
    both[np.abs(both - highest) < 1e-14] = highest
    size = globe.x.shape[1]
    varying = np.flatnonzero(both.min(0) < both.max(0))
    first = {i: RankHistogram(both[:, i], lowest, highest) for i in varying}
    probits = np.zeros_like(both)
    for i in varying:
        probits[:, i] = first[i].to_probits(both[:, i])
    tapers = np.hstack(globe.tapers(cutoff))
    for j, taper in enumerate(tapers):
        if size + j in first:
            y, w = qceff(probits[:, size + j], globe.values[j], globe.sd[j] ** 2, first[size + j])
            probits += w.T @ (y @ probits) * taper
    for i in varying[tapers[:, varying].any(0)]:
        both[:, i] = first[i].from_probits(probits[:, i])
    return both[:, :size]


def bounded_globe(lowest, highest):
    globe = Globe(count=140, columns=8)
    globe.members = {"u": globe.members["u"], "ps": globe.members["ps"] - 10}
    globe.members = {name: np.clip(values, lowest, highest) for name, values in globe.members.items()}
    globe.values[:] = np.clip(globe.values - 10 * (globe.observations["variable"] == "ps"), lowest, highest)
    return globe


@pytest.mark.parametrize(("lowest", "highest"), [(-np.inf, np.inf), (0.0, np.inf), (-np.inf, 0.0), (0.0, 1.5)])
def test_the_quantile_conserving_filter_keeps_its_bounds_without_clipping(lowest, highest):
    globe = bounded_globe(lowest, highest)
    result = globe.result("qceff", 4000, bounds={"u": [lowest, highest], "ps": [lowest, highest]})
    found = globe.flat(result.ensemble)
    close(found, by_plain_loop(globe, lowest, highest, 4000), 1e-8)
    assert result.summary["clipped"] == {"u": 0, "ps": 0}
    assert lowest <= found.min() < found.max() <= highest


@pytest.mark.parametrize("method", ["rhf", "qceff"])
def test_single_precision(globe, method):
    globe.members = {name: values.astype(np.float32) for name, values in globe.members.items()}
    close(globe.analyze(method, 4000, filter={"precision": "float32"}), globe.analyze(method, 4000), 2e-4)
