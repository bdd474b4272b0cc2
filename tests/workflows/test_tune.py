"""`parenkf tune`: its dense form against plain algebra, and its results on fields whose statistics are known."""

import tomllib

import numpy as np
import pytest
import xarray

import parenkf
from parenkf import InputError
from parenkf.config.editing import changed_text
from parenkf.config.loading import load_config
from parenkf.diagnostics.timing import silent
from parenkf.methods.cross_validation import LeftOut
from parenkf.parallel.launch import guarded
from parenkf.workflows.tune import tune
from parenkf.workflows.tuning import regions
from parenkf.workflows.tuning.dense import CUTOFF, INFLATION, VERTICAL_CUTOFF, DenseRegion, RegionSample, softened

from oracles import gaspari_cohn
from support import close, read, run, write_csv, write_netcdf

STARTS = np.array([0, 1, 4, 5, 8, 10, 11])
CONFIG = """# mine
[ensemble]
files = "prior.nc"
variables = ["h"]

[observations]
files = "obs.csv"
outlier_sigma = 3.0

[localization]
cutoff = 3.0  # a guess
"""


def test_each_place_is_left_out():
    generator = np.random.default_rng(0)
    root = generator.standard_normal((14, 20))
    covariance, innovation = root @ root.T, generator.standard_normal(14)
    found = LeftOut(covariance, innovation, STARTS)
    for own in np.split(np.arange(14), STARTS[1:]):
        rest = np.delete(np.arange(14), own)
        gain = np.linalg.solve(covariance[np.ix_(rest, rest)], covariance[np.ix_(rest, own)]).T
        close(found.misses[own], innovation[own] - gain @ innovation[rest])
        close(found.variance[own], np.diag(covariance[np.ix_(own, own)] - gain @ covariance[np.ix_(rest, own)]))


def test_the_gradient_is_that_of_the_loss():
    generator = np.random.default_rng(1)
    x = np.repeat(generator.uniform(0, 9, 7), np.diff(STARTS, append=14))
    kind = np.array(list("ab") * 7)
    numbers = generator.uniform(0.5, 2, (3, 14))
    rows = generator.standard_normal((2, 14, 4))
    region = DenseRegion(RegionSample(kind, kind, STARTS, np.abs(x[:, None] - x), *numbers, *rows))
    region.weight, region.knee = generator.uniform(0.5, 2, (2, 14))
    values = {CUTOFF: 8, VERTICAL_CUTOFF: 3, INFLATION: 1.2, ("error", "a"): 2, ("sd", "b"): 1.5, ("length", "b"): 6}
    gradient = region.evaluate(values, with_gradient=True)[1]
    for name, value in values.items():
        misses = (region.evaluate(values | {name: value * np.exp(step)})[0].miss for step in (1e-3, -1e-3))
        up, down = (region.weight @ softened(miss, region.knee) for miss in misses)
        assert gradient[name] == pytest.approx((up - down) / 2e-3, rel=0.01, abs=1e-4)


def write_case(folder, seed=0, spread=0.25, members=6, count=200):
    """The truth has a standard deviation of 2 about the mean, and the errors 0.5. Returns the truth."""
    generator = np.random.default_rng(seed)
    x = np.arange(400.0)
    root = np.linalg.cholesky(gaspari_cohn(np.abs(x[:, None] - x) / 30) + 1e-9 * np.eye(400))
    truth, *others = 2 * (root @ generator.standard_normal((400, members + 1))).T
    others = spread * (others - np.mean(others, 0))
    write_netcdf(folder / "prior.nc", {"x": ("x", x), "h": ("member x", others)})
    at = generator.choice(400, count, replace=False)
    value = truth[at] + 0.5 * generator.standard_normal(count)
    value[0] = 900
    write_csv(folder / "obs.csv", {"variable": "h", "x": at, "value": value, "error_sd": 0.5})
    (folder / "a.toml").write_text(CONFIG)
    return truth


def tuned(folders, *overrides):
    with guarded(None) as world:
        return tune(world, [load_config(folder / "a.toml", overrides) for folder in folders], silent, (0.5, 2))


def error_with(folder, changes, truth):
    (folder / "b.toml").write_text(changed_text(CONFIG, changes))
    parenkf.analyze_files(folder / "b.toml", overwrite=True)
    return np.mean((read(folder / "posterior/mean.nc", "h") - truth) ** 2) ** 0.5


def test_the_command_finds_the_lacking_covariance_on_any_ranks(tmp_path):
    truth = write_case(tmp_path)
    said = run("tune", tmp_path / "a.toml", "--set", "output.members=false", "--plot", tmp_path / "curves.svg")
    text = said[: said.index("read:")]
    assert run("tune", tmp_path / "a.toml", "--set", "output.members=false", ranks=3).startswith(text)
    assert text.startswith("# mine") and "# a guess" in text and (tmp_path / "curves.svg").exists()
    assert "cannot tune the inflation of a cycle" in said and "1 gross" in said
    found = tomllib.loads(text)
    assert found["output"] == {"members": False} and 1.2 < found["covariance"]["sd"]["h"] < 3
    changes = {f"{table}.{key}": value for table, keys in found.items() for key, value in keys.items()}
    best = {"covariance.sd": {"h": 2}, "covariance.length": 30, "localization.cutoff": 90, "inflation.prior": 0.01}
    error = error_with(tmp_path, changes, truth)
    assert error < 1.15 * error_with(tmp_path, best | {"observations.outlier_sigma": 9}, truth)
    assert error < 0.4 * error_with(tmp_path, {}, truth)
    assert 0.6 < np.mean(read(tmp_path / "posterior/spread.nc", "h") ** 2) ** 0.5 / error < 1.6
    assert "new file" in run("tune", tmp_path / "a.toml", "--plot", tmp_path / "curves.svg", status=2)


def stations_on_hills(slope):
    """Two variables, of which q is always positive, and has errors that are stated four times too large."""
    generator = np.random.default_rng(0)  # about one seed in ten shows a telling slope by chance
    x = np.arange(300.0)
    root = np.linalg.cholesky(gaspari_cohn(np.abs(x[:, None] - x) / 30) + 1e-9 * np.eye(300))
    states = {name: (root @ generator.standard_normal((300, 31))).T for name in "hq"}
    states["q"] = np.abs(states["q"])
    ground = 300 + 200 * np.sin(x / 9)
    prior = xarray.Dataset({name: (("member", "x"), own[1:]) for name, own in states.items()}, {"x": x})
    prior["ground"] = "x", ground, {"standard_name": "surface_altitude", "units": "m"}
    at, above = generator.choice(300, 150, replace=False), generator.normal(0, 150, 150)
    h = states["h"][0, at] + slope * above + 0.3 * generator.standard_normal(150)
    q = np.abs(states["q"][0, at] + 0.3 * generator.standard_normal(150))
    given = {"x": np.tile(at, 2), "elevation": np.tile(ground[at] + above, 2), "value": np.concatenate([h, q])}
    return prior, given | {"variable": np.repeat(["h", "q"], 150), "error_sd": np.repeat([0.3, 1.2], 150)}, above


@pytest.mark.parametrize("slope", [0.0, -0.0065])
def test_python_finds_a_slope_and_makes_each_spread_honest(slope):
    prior, given, above = stations_on_hills(slope)
    found = parenkf.tune(prior, given, cutoff=20, settings={"filter": {"seed": 0}})
    assert found["observations"].get("height_slope", {}) == ({"h": pytest.approx(slope, rel=0.1)} if slope else {})
    assert "hidden" in found.evidence and "bounds.q" in " ".join(found.warnings) and found["filter"] == {"seed": 0}
    found["observations"]["withhold"] = 0.4
    frame = parenkf.analyze(prior, given, settings=found).to_dataframe()
    own = found["observations"].get("height_slope", {"h": 0})["h"]
    close(frame["prior_mean"][:150], prior["h"].mean("member")[given["x"][:150]] + own * above)
    for _, rows in frame.query("status == 'withheld'").groupby("variable"):
        miss = np.mean((rows["value"] - rows["posterior_mean"]) ** 2)
        assert 0.5 < np.mean(rows["posterior_spread"] ** 2 + rows["error_sd"] ** 2) / miss < 2
        assert np.mean(rows["posterior_spread"] ** 2) > miss / 25


def test_a_slope_needs_the_heights():
    prior, given, _ = stations_on_hills(0)
    with pytest.raises(InputError, match="height_slope needs"):
        parenkf.analyze(prior.drop_vars("ground"), given, settings={"observations": {"height_slope": {"h": 0.01}}})


def test_a_sound_ensemble_gets_only_a_cutoff(tmp_path):
    write_case(tmp_path, spread=1, members=60)
    changes = tuned([tmp_path], "observations.outlier_sigma=10").changes
    assert set(changes) == {"localization.cutoff", "inflation.posterior"} and changes["localization.cutoff"] > 20


@pytest.mark.parametrize("method", ["letkf", "rhf", "enoi"])
def test_the_method_and_what_is_fixed_stay(tmp_path, method):
    truth = write_case(tmp_path, members=12)
    found = tuned([tmp_path], f"filter.method={method}", 'tune.fixed=["covariance", "observations.error_scale.h"]')
    assert not [key for key in found.changes if key.startswith(("covariance", "filter", "observations.error"))]
    own = {"filter.method": method}
    assert error_with(tmp_path, found.changes | own, truth) < 0.8 * error_with(tmp_path, own, truth)


def test_a_series_and_regions(tmp_path, monkeypatch):
    monkeypatch.setattr(regions, "ALL_UP_TO", 100)
    monkeypatch.setattr(regions, "A_REGION", 60)
    folders = [tmp_path / "first", tmp_path / "second"]
    truths = [write_case(folder, seed) for seed, folder in enumerate(folders)]
    found = tuned(folders)
    assert (found.used, found.offered) == (240, 400) and found.scores["h"].change.high < 0
    assert error_with(folders[1], found.changes, truths[1]) < 0.5
    (folders[1] / "a.toml").write_text(CONFIG.replace("3.0  #", "4.0  #"))
    with pytest.raises(InputError, match=r"same \[localization\]"):
        tuned(folders)


def test_what_is_refused(tmp_path):
    write_case(tmp_path, count=6)
    with pytest.raises(InputError, match="at 10, not 6"):
        tuned([tmp_path])
    write_case(tmp_path)
    with pytest.raises(InputError, match=r"tune\.fixed.*inflation\.prior"):
        tuned([tmp_path], "tune.fixed=inflation.prio")
