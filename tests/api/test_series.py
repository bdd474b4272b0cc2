"""A series against its analyses one by one, in memory and in files; and proxy models."""

import numpy as np
import pandas
import pytest
import xarray

import parenkf

from support import close, run, summary_in, write_toml

YEARS = 9


def prior_field(members=8, seed=0, months=()):
    rng = np.random.default_rng(seed)
    coords = {"member": np.arange(members), "month": list(months), "lat": np.arange(5.0), "lon": np.arange(7.0)}
    coords = {name: values for name, values in coords.items() if len(values)}
    values = 5 + rng.normal(size=[len(own) for own in coords.values()]).cumsum(-1) / 3
    values[..., 4, 6] = np.nan
    return xarray.DataArray(values, coords, tuple(coords), "t")


def records():
    """Two networks whose years alternate. One site is on land, and one value is wild."""
    sites = [(0.5, 0.5), (2.2, 1.5), (4.0, 3.1), (5.9, 3.9), (1.0, 3.0), (5.5, 0.2)]
    rows = [(year, f"s{k}", *sites[k]) for year in range(1900, 1900 + YEARS) for k in range(4 + 2 * (year % 2))]
    frame = pandas.DataFrame(rows, columns=["year", "station", "lon", "lat"])
    frame = frame.assign(value=np.random.default_rng(1).normal(5, 0.4, len(frame)), error_sd=0.3)
    frame.loc[11, "value"] = 9.0
    return frame


LOCAL = {"localization": {"cutoff_km": 600}}
INFLATED = {"inflation": {"prior": 1.2, "rtps": 0.5, "posterior": 1.1}}
FORMULA = {"covariance": {"sd": {"t": 0.5}, "length_km": 400}}
CASES = {  # the settings, and the passes that they take
    "serial": (LOCAL | INFLATED, 4),
    "global": ({}, 4),
    "letkf": (LOCAL | INFLATED | {"filter": {"method": "letkf"}}, 4),
    "etkf": ({"filter": {"method": "etkf"}}, 4),
    "denkf": ({"filter": {"method": "denkf"}, "localization": {"cutoff_km": 600, "max_observations": 2}}, 4),
    "enoi": (LOCAL | {"filter": {"method": "enoi", "alpha": 0.5}}, YEARS),
    "static": (LOCAL | {"filter": {"method": "enoi"}}, 4),
    "formula": (LOCAL | FORMULA, 4),
    "local formula": (LOCAL | FORMULA | {"filter": {"method": "letkf"}}, 4),
    "outliers": (LOCAL | {"observations": {"outlier_sigma": 4.0}}, 5),
    "withheld": (LOCAL | {"observations": {"withhold_where": [{"station": "s1"}], "thin": 300.0}}, 4),
    "stochastic": (LOCAL | {"filter": {"method": "enkf"}}, YEARS),
    "bounded": (LOCAL | {"bounds": {"t": [4.8, 6.0]}}, YEARS),
    "logarithms": (LOCAL | {"ensemble": {"logarithms": ["t"]}}, YEARS),
    "strided": ({"localization": {"cutoff_km": 600, "stride": 2}}, YEARS),
}


def assert_one_by_one(series, prior, given, **arguments):
    frame = series.to_dataframe()
    for year, own in given.groupby("year"):
        alone = parenkf.analyze(prior, own, **arguments)
        for name in ("mean", "spread"):
            xarray.testing.assert_allclose(
                getattr(series, name).sel(year=year, drop=True), getattr(alone, name), 0, 1e-11
            )
        for index in series.indices.values():
            close(index.sel(year=year), alone.ensemble.max(("lat", "lon")))
        columns = ["status", "prior_mean", "prior_spread", "posterior_mean", "posterior_spread"]
        pandas.testing.assert_frame_equal(
            frame.loc[own.index, columns], alone.to_dataframe()[columns], atol=1e-11, rtol=0
        )


@pytest.mark.parametrize("case", CASES)
def test_a_series_is_its_analyses_one_by_one(case):
    settings, passes = CASES[case]
    indices = {"highest": lambda members: members.max(("lat", "lon"))}
    series = parenkf.analyze_series(prior_field(), records(), by="year", indices=indices, settings=settings)
    assert series.summary["passes"] == passes
    assert_one_by_one(series, prior_field(), records(), settings=settings)


def test_files_on_any_ranks_give_what_memory_does(tmp_path):
    prior_field().to_netcdf(tmp_path / "prior.nc")
    given = records()
    given.assign(variable="t", time=given.pop("year").astype(str) + "-07-01").to_csv(tmp_path / "obs.csv", index=False)
    files = {"ensemble": {"files": "prior.nc", "variables": ["t"]}, "observations": {"files": "obs.csv"}}
    write_toml(tmp_path / "c.toml", files | LOCAL | {"series": {"by": "year"}})
    assert "Series: 9 analyses" in run("check", tmp_path / "c.toml")
    found = []
    for ranks in (1, 3):
        run("analyze", tmp_path / "c.toml", "--overwrite", ranks=ranks)
        found.append([xarray.load_dataset(tmp_path / f"posterior/{name}.nc")["t"] for name in ("mean", "spread")])
    series = parenkf.analyze_series(prior_field(), records(), by="year", settings=LOCAL)
    for alone, together, expected in zip(*found, (series.mean, series.spread), strict=True):
        xarray.testing.assert_equal(alone, together)
        xarray.testing.assert_allclose(alone, expected, 0, 1e-12)
    assert not summary_in(tmp_path / "posterior")["warnings"] and not (tmp_path / "posterior/members").exists()


@pytest.mark.parametrize(
    "by, labels",
    [
        ("month", np.array(["1999-12", "2000-01"], "datetime64[ms]")),
        ("hour", np.array(["1999-12-31T23", "2000-01-05T00", "2000-01-05T01"], "datetime64[ms]")),
        ("run", np.array(["a", "b"])),
        ("when", np.array(["1850-01-01", "1851-01-01"], "datetime64[D]")),
    ],
)
def test_what_tells_the_analyses_apart(by, labels):
    time = ["1999-12-31 23:59", "2000-01-05 00:10", "2000-01-05 01:00", ""]
    given = {"lon": 1.0, "lat": 1.0, "value": [1.0, 2.0, 3.0, 4.0], "error_sd": 1.0, "time": time, "run": [*"bab", ""]}
    given["when"] = np.array(["1851-01-01", "1850-01-01", "1851-01-01", "NaT"], "datetime64[D]")
    series = parenkf.analyze_series(prior_field(), given, by=by)
    assert np.array_equal(series.mean[by], labels) and series.summary["counts"]["invalid"] == 1


def test_withheld_records_are_scored_and_an_index_is_drawn():
    settings = {"observations": {"withhold_where": [{"station": "s1"}]}}
    indices = {"mean": lambda members: members.mean(("lat", "lon"))}
    series = parenkf.analyze_series(prior_field(), records(), by="year", settings=settings, indices=indices)
    own = series.to_dataframe().query("station == 's1'")
    (record,) = series.summary["records"]
    close(record["correlation"], own["value"].corr(own["posterior_mean"]))
    close(record["efficiency"], 1 - ((own["value"] - own["posterior_mean"]) ** 2).mean() / own["value"].var(ddof=0))
    assert record["station"] == "s1" and series.summary["withheld"]["t"]["efficiency"] == record["efficiency"]
    close(series.plot().axes[0].lines[0].get_ydata(), series.indices["mean"].mean("member"))


def test_a_proxy_is_a_line_through_the_mean_of_its_months():
    prior = prior_field(months=range(1, 13))
    given = records().assign(variable="coral", slope=-0.5, intercept=7.5)
    given["months"] = np.where(given["station"] == "s0", "12-2", np.where(given["station"] == "s1", "6 8", ""))
    settings = LOCAL | {"observations": {"proxies": {"coral": "t"}}, "inflation": {"prior": {"t": 1.1}}}
    series = parenkf.analyze_series(prior, given, by="year", settings=settings)
    for row, months in ((0, [12, 1, 2]), (1, [6, 8]), (2, list(range(1, 13)))):
        seen = prior.sel(month=months).interp(lon=given["lon"][row], lat=given["lat"][row]).mean()
        close(series.observations["prior_mean"][row], 7.5 - 0.5 * seen)
    assert series.summary["passes"] == 4
    assert_one_by_one(series, prior, given, settings=settings)
    with pytest.raises(parenkf.InputError, match="needs the months 13"):
        parenkf.analyze(prior, given.assign(months=13), settings=settings)
    deep = prior.rename(month="depth")
    with pytest.raises(parenkf.InputError, match="taken for months"):
        parenkf.analyze(
            deep.assign_coords(depth=deep.depth.assign_attrs(units="m", positive="down")), given, settings=settings
        )


def test_a_type_without_positions_reaches_everywhere():
    prior = prior_field()
    given = {"variable": "global", "value": [5.5, 4.5], "error_sd": 0.1, "year": [1, 2]}
    operators = {"global": lambda at: np.full(len(at.x), np.nanmean(at.state["t"]))}
    hx = np.tile(prior.mean(("lat", "lon")).values[:, None], 2)
    unlocalized = parenkf.analyze_series(prior, given, by="year", operators=operators)
    for source in ({"operators": operators}, {"precomputed": hx}):
        series = parenkf.analyze_series(prior, given, by="year", cutoff_km=100, **source)
        xarray.testing.assert_allclose(series.mean, unlocalized.mean, 0, 1e-12)
    assert abs(unlocalized.mean.diff("year")).max() > 0.5


def test_years_of_records_in_one_analysis_are_warned_of():
    given = records().assign(time=lambda frame: frame["year"].astype(str) + "-07-01")
    assert "`analyze_series`" in " ".join(parenkf.analyze(prior_field(), given).summary["warnings"])
