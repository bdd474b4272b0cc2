"""Each tutorial, by pasting its commands into an empty folder. `make test` runs only the quick start."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from support import ROOT, run, summary_in


def pasted(page, folder, edits=()):
    """All that the commands printed. Each of `edits` is a text in them, and what takes its place."""
    script = "".join(re.findall(r"^```sh\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.S | re.M))
    for old, new in edits:
        assert old in script
        script = script.replace(old, new)
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        ["sh", "-ec", script], cwd=folder, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


@pytest.mark.slow
def test_the_quick_start(tmp_path):
    assert "warning" not in pasted("quickstart.md", tmp_path)
    t = summary_in(tmp_path / "posterior")["innovations"]["t"]
    assert t["posterior_rms"] < 0.5 * t["prior_rms"] and (tmp_path / "posterior/analysis.png").exists()
    assert "exists; run `parenkf example" in run("example", "quickstart", cwd=tmp_path, status=2)


@pytest.mark.slow
def test_the_plumes_source_is_found(tmp_path):
    assert "warning" not in pasted("plume.md", tmp_path)
    found = summary_in(tmp_path / "calibrated")["parameters"]
    for name, truth in {"source_x": 12, "source_y": 17, "rate": 300}.items():
        assert (
            abs(found[name]["posterior_mean"] - truth) < 3 * found[name]["posterior_sd"] < found[name]["prior_sd"] / 2
        )
    assert len(list(tmp_path.glob("predicted/members/*.nc"))) == 30


SHORT_VEROS = [
    ("veros_ocean.py 180", "veros_ocean.py 1"),
    ("cycle veros_ocean.toml", "cycle veros_ocean.toml --set cycle.count=1 --set cycle.hours=12 --set twin.burn_in=0"),
]
SHORT_EMULATOR = [
    ("nature.toml", "nature.toml --set cycle.count=300"),
    ("cycle emulator.toml", "cycle emulator.toml --set cycle.count=12 --set cycle.save_every=1 --set cycle.burn_in=0"),
    ("parenkf plot cycled free", ""),
]


@pytest.mark.slow
@pytest.mark.parametrize("edits", [SHORT_VEROS, []], ids=["short", "whole"])
def test_veros_beats_its_free_run(tmp_path, edits):
    pasted("own_model.md", tmp_path, edits)
    cycled, free = (summary_in(tmp_path / name) for name in ("cycled", "free"))
    assert free["by_variable"]["temp"]["analysis_rmse"] > 1.3 * cycled["by_variable"]["temp"]["analysis_rmse"]
    assert free["innovations"]["psi"]["expected_rms"] > 2e6  # the winds have moved the members apart


@pytest.mark.slow
@pytest.mark.parametrize("edits", [SHORT_EMULATOR, []], ids=["short", "whole"])
def test_the_emulator_beats_its_free_run(tmp_path, edits):
    said = pasted("emulator.md", tmp_path, edits)
    cycled, free = (re.search(rf"^{name} +([\d. ]+)$", said, re.M)[1].split()[::2] for name in ("cycled", "free"))
    assert all(float(own) < 0.6 * float(other) for own, other in zip(cycled, free, strict=True))


def run_in_python(page, folder, monkeypatch):
    """The names that a page's Python blocks leave."""
    monkeypatch.chdir(folder)
    names = {}
    exec("\n".join(re.findall(r"^```python\n(.*?)^```", (ROOT / "docs" / page).read_text(), re.S | re.M)), names)
    return names


def test_the_reconstruction_is_honest(tmp_path, monkeypatch):
    names = run_in_python("reconstruction.md", tmp_path, monkeypatch)
    series = names["series"]
    assert 0.8 < names["error"] / float((series.spread**2).mean()) ** 0.5 < 1.25 and not series.summary["warnings"]
    assert min(record["efficiency"] for record in series.summary["records"]) > 0.3


def test_the_catchment_is_found(tmp_path, monkeypatch):
    names = run_in_python("fit.md", tmp_path, monkeypatch)
    assert [len(names[fit].summary["warnings"]) for fit in ("fit", "too_narrow", "honest")] == [0, 1, 0]
    assert names["fit"].parameters["days"].mean() == pytest.approx(6, abs=0.4)
