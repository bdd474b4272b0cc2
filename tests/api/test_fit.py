"""`parenkf.fit` against the Kalman formulas, and its warnings."""

import concurrent.futures

import numpy as np
import pandas
import pytest
import xarray

import parenkf

from support import close

TIMES = np.cumsum(np.random.default_rng(0).uniform(0.5, 1.5, 80))
LINE = {"level": {"mean": 1.0, "sd": 2.0}, "trend": {"mean": 0.0, "sd": 0.1}}
DECAY = {"rain": {"low": 1.0, "high": 30.0}, "rate": {"median": 0.08, "factor": 2.0}}


def line(level, trend):
    return level + trend * TIMES


def decay(rain, rate):
    return rain * np.exp(-rate * TIMES)


def noise(correlation_time):
    correlation = np.exp(-np.abs(TIMES[:, None] - TIMES) / correlation_time)
    return correlation, np.linalg.cholesky(correlation) @ np.random.default_rng(1).standard_normal(len(TIMES))


@pytest.mark.parametrize("method, correlation_time", [("ensrf", None), ("etkf", 6.0)])
def test_a_line_gets_the_kalman_posterior(method, correlation_time):
    correlation, errors = noise(correlation_time or 1e-3)
    values = line(2.0, 0.05) + 0.3 * errors
    values[5] = np.nan
    used = np.isfinite(values) & (TIMES < 70)
    arguments = {"times": TIMES, "correlation_time": correlation_time, "withhold": TIMES >= 70, "method": method}
    fit = parenkf.fit(line, LINE, values, error_sd=0.3, members=12, iterations=3, **arguments)
    prior, posterior = (np.array(list(own.values())) for own in (fit.prior_parameters, fit.parameters))
    h, covariance = np.column_stack([np.ones(80), TIMES])[used], np.cov(prior)
    gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + 0.09 * correlation[np.ix_(used, used)])
    close(posterior.mean(1), prior.mean(1) + gain @ (values[used] - h @ prior.mean(1)), 1e-9)
    close(np.cov(posterior), covariance - gain @ h @ covariance, 1e-9)
    close(fit.predictions[3], line(*posterior[:, 3]))
    assert not fit.summary["warnings"] and fit.summary["misfit"][-1]["withheld_mean"] < 2
    close(fit.plot().axes[0].lines[0].get_ydata(), fit.predictions.mean(0))


def test_correlated_residuals_and_too_few_iterations_are_warned_of():
    red = parenkf.fit(line, LINE, line(2.0, 0.05) + 0.3 * noise(6.0)[1], error_sd=0.3, members=12)
    assert ["too narrow" in warning and "correlation_time=" in warning for warning in red.summary["warnings"]] == [True]
    early = parenkf.fit(decay, DECAY, decay(10, 0.05), error_sd=0.05, members=30, iterations=1)
    assert "more iterations" in early.summary["warnings"][0]


def test_members_side_by_side_give_the_same_bits():
    values = decay(10, 0.05) + 0.05 * noise(1e-3)[1]
    alone = parenkf.fit(decay, DECAY, values, error_sd=0.05, members=30, iterations=8)
    with concurrent.futures.ThreadPoolExecutor(3) as pool:
        together = parenkf.fit(decay, DECAY, values, error_sd=0.05, members=30, iterations=8, executor=pool)
    assert alone.to_dataframe().equals(together.to_dataframe())
    assert alone.parameters["rate"].mean() == pytest.approx(0.05, abs=0.001)


def test_a_failing_member_is_named_or_replaced():
    def fragile(level, trend):
        return line(level, trend) if level < 4 else 1 / 0

    with pytest.raises(parenkf.RunError, match="ZeroDivisionError.*level=4"):
        parenkf.fit(fragile, LINE, line(2, 0.05), error_sd=0.3, members=12)
    fit = parenkf.fit(fragile, LINE, line(2, 0.05), error_sd=0.3, members=12, replace_failed=1)
    assert len(fit.summary["replaced"]) == 1 and fit.parameters["level"].mean() == pytest.approx(2, abs=0.05)


def test_any_keyword_can_be_a_parameter():
    priors = {"start": LINE["level"], "β": LINE["trend"]}
    fit = parenkf.fit(
        lambda start, β: line(start, β), priors, line(2, 0.05), error_sd=0.1, start={"β": TIMES[:9] / 99}, members=9
    )
    close(fit.prior_parameters["β"], TIMES[:9] / 99)
    assert fit.parameters["start"].mean() == pytest.approx(2, abs=0.02)


def test_labels_count():
    dates = pandas.Timestamp("2000") + pandas.to_timedelta(TIMES, "D")
    values = xarray.DataArray(line(2, 0.05) + 0.3 * noise(6.0)[1], {"time": dates}, attrs={"units": "m"})

    def backwards(level, trend):
        return values.copy(data=100 * line(level, trend)).assign_attrs(units="cm")[::-1]

    expected = parenkf.fit(line, LINE, values.values, error_sd=0.3, members=8, times=TIMES, correlation_time=6.0)
    found = parenkf.fit(backwards, LINE, values, error_sd=0.3, members=8, correlation_time=pandas.Timedelta(days=6))
    close(found.predictions, expected.predictions, 1e-8)


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"function": lambda level, trend: level}, "shape of `values`"),
        ({"error_sd": 0}, "above 0"),
        ({"method": "enoi"}, "enoi"),
        ({"settings": {"bounds": {}}}, "not 'bounds'"),
        ({"start": {"level": [1.0]}}, "100 values"),
        ({"parameters": {"level": {"mean": 1.0}}}, "needs mean and sd"),
    ],
)
def test_bad_arguments(changes, words):
    with pytest.raises(parenkf.InputError, match=words):
        parenkf.fit(**{"function": line, "parameters": LINE, "values": line(1, 0), "error_sd": 1.0} | changes)
