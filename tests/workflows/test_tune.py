"""`parenkf tune`: its dense form against plain algebra, and its results on fields whose statistics are known."""

import tomllib

import numpy as np
import pytest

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
