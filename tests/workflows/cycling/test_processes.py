"""Cycling with real processes: forecast groups, programs, signals."""

import json
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import parenkf

from support import ROOT, close, command_line, members_in, merged, read, run, write_toml


@pytest.fixture
def examples(tmp_path):
    folder = shutil.copytree(ROOT / "drivers" / "examples", tmp_path / "it's a $(folder)")
    parenkf.cycle(folder / "start.toml")
    return folder


def test_a_class_on_two_ranks_and_a_program_give_one_answer(examples):
    short = "--set=cycle.count=2"
    run("cycle", examples / "ring_model.toml", short, ranks=5)
    run("cycle", examples / "ring_program.toml", short, "--set=cycle.slots=1", ranks=2)
    grouped = members_in(examples / "model", "state")
    assert np.array_equal(grouped, members_in(examples / "program", "state"))
    run("cycle", examples / "ring_model.toml", short, "--overwrite")
    assert np.array_equal(grouped, members_in(examples / "model", "state"))


def test_forecast_of_all_members_and_of_one(examples):
    x = members_in(examples / "start", "state")
    settings = [examples / "ring_model.toml", "--set=forecast.steps=3"]
    for _ in range(3):
        x = x + 0.005 * ((np.roll(x, -1, 1) - np.roll(x, 2, 1)) * np.roll(x, 1, 1) - x + 8)
    run("forecast", *settings, ranks=4)
    close(members_in(examples / "model", "state"), x)
    run("forecast", *settings, "--member=4", "--set=output.directory=one", ranks=2)
    close(members_in(examples / "one", "state"), x[3:4])


@pytest.mark.parametrize(
    ("code", "words"),
    [("print('no ice'); exit(3)", "status 3"), ("import time; time.sleep(60)", "timed out"), ("pass", "no output")],
)
def test_a_program_that_fails_is_named_with_its_log(examples, code, words):
    script = f"import sys, shutil\nif sys.argv[3] != '7': shutil.copy(*sys.argv[1:3])\nelse: {code}"
    command = json.dumps([sys.executable, "-c", script, "{input}", "{output}", "{member}"])
    settings = [f"--set=model.command={command}", "--set=model.timeout_seconds=3"]
    said = run("cycle", examples / "ring_program.toml", *settings, ranks=2, status=1)
    assert said.count("error:") == 1 and all(part in said for part in ("member 7", words, "member0007.log"))


def test_a_program_outlives_the_warning_of_a_time_limit_but_must_exist(examples):
    command = json.dumps(["sh", "-c", 'kill -USR1 $$; cp "$0" "$1"', "{input}", "{output}"])
    settings = [f"--set=model.command={command}", "--set=cycle.count=2"]
    assert "2 cycles" in run("cycle", examples / "ring_program.toml", *settings)
    absent = '--set=model.command=["./absent", "{input}", "{output}"]'
    assert "no program './absent'" in run("check", examples / "ring_program.toml", absent, status=2)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGTERM, signal.SIGUSR1])
def test_a_stopped_run_resumes_on_other_ranks_with_the_same_bits(tmp_path, stop):
    settings = {
        "model": {"name": "lorenz96"},
        "cycle": {"count": 1_000_000, "steps": 1, "checkpoint_seconds": 0.02},
        "twin": {"members": 10, "error_sd": 1.0},
        "filter": {"method": "enkf"},
        "localization": {"cutoff": 10},
        "inflation": {"prior": 1.1},
    }
    config = write_toml(tmp_path / "run.toml", settings)
    state = tmp_path / "posterior" / "checkpoint" / "state.json"
    with subprocess.Popen(command_line("cycle", config, "--set=cycle.checkpoint_seconds=0")) as process:
        try:
            while process.poll() is None and not (state.exists() and json.loads(state.read_text())["cycle"] > 3):
                time.sleep(0.003)
            process.send_signal(stop)
            assert process.wait(60) == (-9 if stop == signal.SIGKILL else 0)
        finally:
            process.kill()
    assert not (tmp_path / "posterior" / "summary.json").exists()
    count = json.loads(state.read_text())["cycle"] + 6
    run("cycle", config, "--resume", f"--set=cycle.count={count}", ranks=3)
    parenkf.cycle(merged(settings, cycle={"count": count}, output={"directory": tmp_path / "unbroken"}))
    for name, variable in (("mean.nc", "state"), ("history.nc", "analysis_rmse"), ("time_mean.nc", "state_rmse")):
        assert np.array_equal(*(read(tmp_path / folder / name, variable) for folder in ("unbroken", "posterior")))
