"""Withheld places, scores, impacts and their pictures, against their formulas."""

import csv

import netCDF4
import numpy as np
import pytest

import parenkf
from parenkf import InputError
from parenkf.diagnostics.bootstrap import blocks_of_place, blocks_of_time, difference
from parenkf.observations.withholding import lot_of_places
from parenkf.workflows.plot import Choices, draw

import oracles
from support import Globe, close, read, statuses, summary_in

WITHHELD = {"withhold": 0.3}


def crps(hx, value):
    return np.abs(hx - value[:, None]).mean(1) - np.abs(hx[:, :, None] - hx[:, None]).mean((1, 2)) / 2


def rows_in(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_lot_of_a_place_is_even_and_the_same_however_it_is_written():
    lon, lat = (part.ravel() for part in np.meshgrid(np.arange(-179.75, 180, 0.35), np.arange(-60, 60, 1.25)))
    lots = lot_of_places(lon, lat, True)
    close(np.histogram(lots, 10, (0, 1))[0] / len(lots), 0.1, 0.005)
    assert np.array_equal(lots, lot_of_places((lon % 360).astype(np.float32).astype(float), lat, True))
    # Scores of different releases can be compared only while this stays.
    assert lot_of_places(np.array([10.5]), np.array([48.2]), True)[0] == pytest.approx(0.629840931)


@pytest.mark.parametrize("method", ["ensrf", "enkf", "letkf", "qceff"])
def test_the_withheld_change_nothing_and_are_scored(globe, method):
    settings = {"observations": WITHHELD | {"outlier_sigma": 1.0}, "output": {"hx": True}}
    result = globe.result(method, 5000, **settings)
    columns = result.observations
    is_withheld = columns["status"] == "withheld"
    assert np.array_equal(is_withheld, lot_of_places(columns["lon"], columns["lat"], True) < 0.3)
    close(columns["prior_hx"], globe.hx.T)
    close(columns["posterior_hx"], globe.interpolate(globe.flat(result.ensemble)).T)
    own = is_withheld & (columns["variable"] == "u")
    for stage in ("prior", "posterior"):
        hx = columns[f"{stage}_hx"][own]
        miss = globe.values[own] - hx.mean(1)
        expected = (
            miss.mean(),
            np.mean(miss**2) ** 0.5,
            hx.var(1, ddof=1).mean() ** 0.5,
            crps(hx, globe.values[own]).mean(),
        )
        close(
            [result.summary["withheld"]["u"][f"{stage}_{key}"] for key in ("bias", "rms", "spread", "crps")], expected
        )
    globe.observations = {name: column[~is_withheld] for name, column in globe.observations.items()}
    close(globe.analyze(method, 5000, observations={"outlier_sigma": 1.0}), globe.flat(result.ensemble), 1e-9)


def test_thinning_takes_none_of_the_withheld(globe):
    plain, thinned = (globe.result(None, 5000, observations=WITHHELD | more) for more in ({}, {"thin": 4000}))
    assert (
        thinned.summary["counts"]["thinned"]
        and thinned.summary["withheld"]["u"]["count"] == plain.summary["withheld"]["u"]["count"]
    )


def test_precomputed_values_are_scored_too(globe):
    settings = {"observations": WITHHELD, "output": {"hx": True}}
    plain = globe.result("letkf", None, **settings)
    found = globe.result("letkf", None, {"precomputed": globe.hx}, **settings)
    close(found.observations["posterior_hx"], plain.observations["posterior_hx"])
    assert found.summary["withheld"]["ps"] == pytest.approx(plain.summary["withheld"]["ps"])


@pytest.mark.parametrize("cutoff", [None, 6000])
def test_impacts(globe, cutoff):
    settings = {"observations": WITHHELD, "output": {"hx": True, "impact": True}}
    result = globe.result("ensrf", cutoff, inflation={"posterior": 1.3}, **settings)
    columns = globe.result("ensrf", cutoff, **settings).observations
    is_used = columns["status"] == "assimilated"
    y = (columns["posterior_hx"] - columns["posterior_mean"][:, None]) / globe.sd[:, None]
    d, e = ((globe.values - columns[f"{stage}_mean"]) / globe.sd for stage in ("prior", "posterior"))
    expected = -d * (((globe.tapers(cutoff)[1] if cutoff else 1) * (y @ y.T)) @ ((d + e) * ~is_used)) / 10
    close(result.observations["impact"], np.where(is_used, expected, np.nan))
    total = sum(own["impact"] for own in result.summary["innovations"].values())
    close(total, expected[is_used].sum() if cutoff else (e**2 - d**2)[~is_used].sum())


def test_an_impact_needs_something_to_be_measured_at(globe):
    with pytest.raises(InputError, match=r"observations\.withhold"):
        globe.analyze(output={"impact": True})


def test_errors_by_type_and_inflation_by_variable(globe):
    prior = globe.x.copy()
    is_u = np.arange(prior.shape[1]) < globe.members["u"][0].size

    def inflated(x, factor):
        return x.mean(0) + factor * (x - x.mean(0))

    x = inflated(prior, np.where(is_u, 1.5, 1))
    sd = globe.sd * np.where(globe.observations["variable"] == "ps", 2, 1)
    posterior = oracles.serial(x, globe.interpolate(x), globe.values, sd, *globe.tapers(5000))
    relaxed = inflated(posterior, np.where(is_u, 1, x.std(0) / posterior.std(0)))
    inflation = {"prior": {"u": 1.5}, "rtps": {"ps": 1}, "posterior": {"u": 1.1}}
    found = globe.analyze(None, 5000, observations={"error_scale": {"ps": 2}}, inflation=inflation)
    close(found, inflated(relaxed, np.where(is_u, 1.1, 1)), 1e-9)
    with pytest.raises(InputError, match=r"inflation\.prior: 'v'"):
        globe.analyze(inflation={"prior": {"v": 2}})


def test_an_operator_sees_each_variable_inflated_by_its_own_factor(globe):
    globe.observations |= {"variable": "sum", "level": 0.9}
    more = {"operators": {"sum": lambda at: at("u") + at("ps")}}
    found = globe.result(None, 5000, more, inflation={"prior": {"u": 2}}).observations["prior_spread"]
    globe.members["u"] = 2 * globe.members["u"] - globe.members["u"].mean(0)
    close(found, globe.result(None, 5000, more).observations["prior_spread"])


def test_many_outliers_are_warned_of(globe):
    (warning,) = globe.result(observations={"outlier_sigma": 0.6}).summary["warnings"][:1]
    assert "outlier_sigma rejects" in warning and "tune" in warning


def test_the_interval_holds_the_truth_when_neighbours_are_alike():
    generator = np.random.default_rng(0)
    series = np.repeat(generator.standard_normal((200, 150)), 6, axis=1)
    block = blocks_of_time(np.arange(900.0))
    found = np.array([difference(own, 0 * own, block)[1:3] for own in series])
    assert 0.88 < np.mean((found[:, 0] < 0) & (found[:, 1] > 0)) < 0.99
    x, y = generator.uniform(0, 1, (2, 640))
    block = blocks_of_place(x, y)
    assert np.array_equal(np.bincount(block), [20] * 32) and np.ptp(x[block == 5]) < 0.4


def test_further_columns_impacts_and_differences_as_files(tmp_path):
    folders = []
    for name, cutoff in (("short", 2000.0), ("long", 9000.0)):
        globe = Globe()
        ship = np.where(globe.observations["lat"] > 0, "=Måke", "B")
        globe.observations |= {"ship": ship, "rank": np.arange(150) % 3}
        changes = {"observations": WITHHELD, "output": {"impact": True, "hx": True}}
        parenkf.analyze_files(globe.write(tmp_path / name, localization={"cutoff_km": cutoff}, **changes))
        folders.append(tmp_path / name / "posterior")
    path = folders[0] / "observations.nc"
    with netCDF4.Dataset(path) as dataset:
        assert list(netCDF4.chartostring(dataset["ship"][:], "utf-8")) == list(ship)
        assert dataset["prior_hx"].dimensions == ("obs", "member")
    close(read(path, "column_rank"), np.arange(150) % 3)
    written = {own.name: own for own in draw(folders, Choices(types=["ps"], variables=["ps"], format="svg"))}
    assert {"impact.svg", "compared-differences.svg"} <= set(written)
    assert written["analysis.svg"].read_text().startswith("<?xml")
    (row,) = [row for row in rows_in(folders[0] / "impact.csv") if row["value"] == "'=Måke"]
    close(float(row["impact"]), np.nansum(read(path, "impact")[ship != "B"]), 1e-4)
    rows = rows_in(folders[0] / "compared-differences.csv")
    (row,) = [row for row in rows if (row["of"], row["score"]) == ("u", "withheld posterior rms")]
    first, second = (summary_in(folder)["withheld"]["u"]["posterior_rms"] for folder in folders)
    close(float(row["difference"]), second - first, 1e-5)
    assert float(row["low"]) < second - first < float(row["high"]) and "withheld" in statuses(folders[0])


def test_a_result_is_short_and_draws_itself_and_observations_may_be_files(tmp_path, globe):
    globe.write(tmp_path)
    result = parenkf.analyze(globe.members, tmp_path / "obs.csv", coords=globe.coords, cutoff_km=5000)
    close(globe.flat(result.ensemble), globe.analyze(None, 5000))
    assert "150 assimilated" in repr(result) and len(repr(result)) < 120
    panel = result.plot("u", level=0.5).axes[1]
    assert "0.5" in panel.get_title()
    close(panel.images[0].get_array().max(), result.ensemble["u"][:, 1].std(0, ddof=1).max(), 0.05)
