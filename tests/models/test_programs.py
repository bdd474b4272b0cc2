"""A model's program: its folder, its launcher, its failures, and its end."""

import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import parenkf
from parenkf import InputError, RunError
from parenkf.errors import Warnings
from parenkf.models.logs import begin_log, last_line_of, mark_failure
from parenkf.models.placeholders import warn_of_unknown
from parenkf.parallel.child_launch import RankPlace, environment_for_child, launcher_for

from support import (
    EAST,
    MPI_PROGRAM,
    NORTH,
    close,
    command_line,
    merged,
    read,
    run,
    write_netcdf,
    write_toml,
)

COPY = 'cp "$(dirname "$0")"/*.nc "$(dirname "$1")"'


@pytest.fixture
def settings(tmp_path):
    """Five members of two files each, and one observation in each of two cycles."""
    grid = {"lon": ("lon", [0.0, 1, 2], EAST), "lat": ("lat", [0.0, 1], NORTH)}
    grid["time"] = "time", [0.0], {"units": "hours since 2020-02-28 18:00"}
    for member, values in enumerate(np.random.default_rng(0).standard_normal((5, 2, 1, 2, 3)), 1):
        for name, own in zip("tu", values, strict=True):
            variables = grid | {name: ("time lat lon", own), f"{name}_kept": ("", float(member))}
            write_netcdf(tmp_path / f"prior/mem{member}/{name}.nc", variables)
    (tmp_path / "obs.csv").write_text("variable,lon,lat,value,error_sd,time\nt,1,0,1,1,2020-02-29 00:00\n")
    return {
        "folder": str(tmp_path),
        "ensemble": {"files": "prior/*/*.nc", "variables": ["t", "u"]},
        "observations": {"files": "obs.csv"},
        "cycle": {"count": 2, "hours": 6, "slots": 1},
        "model": {"command": ["sh", "-c", COPY, "{input}", "{output}"]},
    }


def posterior(folder, name):
    return np.array([read(path, name) for path in sorted(folder.glob(f"posterior/members/*/{name[0]}.nc"))])


def script(text):
    return {"command": ["sh", "-c", text, "{input}", "{output}", "{member}"]}


def test_a_folder_from_a_template_with_dates_in_a_namelist_and_in_names(tmp_path, settings):
    template = tmp_path / "template"
    (template / "tables").mkdir(parents=True)
    (template / "tables/land.tbl").write_text("grass\n")
    (template / "counter").write_text("0\n")
    (template / "namelist").write_bytes(
        b"! d\xe9but {a}\r\n{start:%Y-%m-%d_%H} {end:%Y%m%d.%H} {member:03d} {seconds}\r\n"
    )
    (template / "model.sh").write_text(
        '#!/bin/sh\nset -e\ntest -L tables/land.tbl\necho 1 >>counter\ncat namelist counter >>"$1/said"\n'
        'end=$(tail -1 namelist | cut -d" " -f2)\nfor name in t.nc u.nc; do cp INPUT/$name RESTART/$end.$name; done\n'
    )
    (template / "model.sh").chmod(0o755)
    parenkf.cycle(settings)
    expected = posterior(tmp_path, "u")
    model = {"command": ["./model.sh", "{folder}"], "template": "template", "namelists": "namelist", "copy": "count*"}
    model |= {"input": "INPUT/{name}", "output": "RESTART/{end:%Y%m%d.%H}.{name}"}
    parenkf.cycle(merged(settings, model=model), overwrite=True)
    assert (tmp_path / "said").read_bytes().endswith(b"! d\xe9but {a}\r\n2020-02-29_00 20200229.06 005 21600\r\n0\n1\n")
    assert np.array_equal(posterior(tmp_path, "u"), expected) and (template / "counter").read_text() == "0\n"
    close(posterior(tmp_path, "u_kept"), [1, 2, 3, 4, 5])


def test_what_a_program_needs_around_each_run(tmp_path, settings):
    template = tmp_path / "template"
    template.mkdir()
    (template / "steps.in").write_text("{start_step} {end_step}\n")
    (template / "clock").write_text("first\n")
    text = f"cat - prepared clock >next; {COPY}"
    model = script(text) | {"template": "template", "namelists": ["steps.in"], "stdin": "steps.in", "step": 0.5}
    model |= {"first_step": 100, "before": ["sh", "-c", "echo member $0 >prepared", "{member}"]}
    parenkf.cycle(merged(settings, model=model | {"carry": {"next": "clock"}, "keep": ["ne*"]}))
    said = (tmp_path / "posterior/kept/000002/4/next").read_text().splitlines()
    assert said == ["112 124", "member 4", "100 112", "member 4", "first"]
    assert (template / "clock").read_text() == "first\n"


def test_a_failed_runs_folder_can_be_run_by_hand(tmp_path, settings):
    model = script(f"test -e {tmp_path}/mended && {COPY}") | {"input": "in/{name}"}
    with pytest.raises(RunError, match="its folder is kept as"):
        parenkf.cycle(merged(settings, model=model))
    folder = tmp_path / "posterior/.parenkf/failed/member0001"
    (tmp_path / "mended").touch()
    subprocess.run(["sh", "parenkf-command.txt"], cwd=folder, check=True)
    close(read(folder / "t.nc", "t"), read(tmp_path / "prior/mem1/t.nc", "t"))


def test_a_program_may_rewrite_its_files_but_must_do_so(tmp_path, settings):
    in_place = {"input": ["a", "b"], "output": ["a", "b"]}
    assert parenkf.cycle(merged(settings, model=in_place | {"command": ["touch", "a", "b"]}))["assimilated"] == 1
    with pytest.raises(RunError, match="left b as it was given"):
        parenkf.cycle(merged(settings, model=in_place | {"command": ["touch", "a"]}), overwrite=True)
    with pytest.raises(RunError, match="status 3.* ends 'CFL exceeded'"):
        crash = {"command": ["sh", "-c", "echo CFL exceeded >rsl.error; exit 3"]}
        parenkf.cycle(merged(settings, model=in_place | crash), overwrite=True)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"input": "../{name}"}, "within the member's folder"),
        ({"output": "one.nc"}, "a name for each of a member's 2 files"),
        ({"output": "{member:q}{name}"}, "cannot be written as 'q'"),
        ({"template": "."}, "holds the output folder"),
    ],
)
def test_names_that_cannot_work(settings, model, words):
    with pytest.raises(InputError, match=words):
        parenkf.cycle(merged(settings, model=model))


def test_a_failed_member_is_tried_again(tmp_path, settings):
    parenkf.cycle(settings)
    expected = posterior(tmp_path, "t")
    model = script(f"[ $2 = 3 ] && mkdir once && exit 1; {COPY}") | {"retries": 1}
    summary = parenkf.cycle(merged(settings, model=model), overwrite=True)
    assert np.array_equal(posterior(tmp_path, "t"), expected)
    assert ["member 3" in line for line in summary["warnings"] if "tried again" in line] == [True]


def test_a_lost_member_is_replaced_from_the_others(tmp_path, settings):
    model = script(f"[ $2 = 3 ] && exit 1; {COPY}") | {"replace_failed": 1}
    settings = merged(settings, model=model, cycle={"count": 1}, observations={"evaluate": ["t"]})
    assert parenkf.cycle(settings)["replaced"] == [{"cycle": 1, "member": 3}]
    assert read(tmp_path / "posterior/history.nc", "replaced_member").tolist() == [3]
    found = np.hstack([posterior(tmp_path, name).reshape(5, -1) for name in "tu"])
    weights, residual = np.linalg.lstsq(np.delete(found, 2, 0).T, found[2])[:2]
    close([weights.sum(), residual[0]], [1, 0])
    assert np.abs(weights - 0.25).max() > 0.1
    close(read(tmp_path / "posterior/observations.nc", "prior_mean"), found[:, 1].mean())

    config = write_toml(tmp_path / "run.toml", settings)
    run("cycle", config, "--overwrite", ranks=3)
    assert np.array_equal(posterior(tmp_path, "t").reshape(5, -1), found[:, :6])
    with pytest.raises(RunError, match="2 of 5 members failed in cycle 1"):
        parenkf.cycle(merged(settings, model=script(f"[ $2 -gt 3 ] && exit 1; {COPY}")), overwrite=True)


def test_an_mpi_program_is_started_on_its_groups_ranks(tmp_path, settings):
    (tmp_path / "model.py").write_text(MPI_PROGRAM)
    model = {"command": [sys.executable, "model.py", "{input}", "{output}"], "ranks_per_member": 2}
    run("cycle", write_toml(tmp_path / "run.toml", merged(settings, model=model, cycle={"count": 1})), ranks=4)
    assert [line.split()[0] for line in (tmp_path / "sizes").read_text().splitlines()] == ["2"] * 5


def test_a_child_keeps_the_sites_settings_and_not_a_ranks_identity(monkeypatch):
    kept = ["OMPI_MCA_btl", "PMIX_MCA_gds", "OMPI_ALLOW_RUN_AS_ROOT", "SLURM_JOB_ID"]
    dropped = ["OMPI_UNIVERSE_SIZE", "OMPI_MCA_ess_base_jobid", "PMIX_RANK", "PMI_FD", "SLURM_CPU_BIND", "SLURM_PROCID"]
    for name in kept + dropped:
        monkeypatch.setenv(name, "1")
    assert set(environment_for_child()) & {*kept, *dropped} == set(kept)


def is_alive(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return False
    return True


def test_nothing_outlives_a_killed_run(tmp_path, settings):
    """The program ignores SIGTERM, and has a child in a session of its own."""
    model = script('trap "" TERM; setsid sleep 60 & echo $$ $! >pids.tmp; mv pids.tmp pids; sleep 60')
    with subprocess.Popen(
        command_line("cycle", write_toml(tmp_path / "run.toml", merged(settings, model=model)))
    ) as job:
        while job.poll() is None and not (tmp_path / "pids").exists():
            time.sleep(0.02)
        job.send_signal(signal.SIGKILL)
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    deadline = time.monotonic() + 30
    while any(map(is_alive, pids)) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert len(pids) == 2 and not any(map(is_alive, pids))


def test_a_near_miss_of_a_placeholder_is_warned_of():
    with Warnings(held=True) as warnings:
        warn_of_unknown("{hours} {hour} {Member:03d} ${hour} {print} {cycle}", (), only_misspelt=True)
        warn_of_unknown("{print}", (), only_misspelt=False)
    assert [warning.split()[0] for warning in warnings] == ["{hour}", "{Member:03d}", "{print}"]


def test_a_log_keeps_a_failure_and_quotes_the_programs_own_line(tmp_path):
    log = tmp_path / "log"
    log.write_text("CFL violated\nsrun: error: node1: task 0: Exited with exit code 1\n")
    assert last_line_of(log) == "CFL violated"
    mark_failure(log, 3)
    for _ in range(2):
        begin_log(log)
        with open(log, "a") as file:
            file.write("all is well\n")
    assert "CFL violated" in log.read_text() and log.read_text().count("all is well") == 1


def test_launch_lines_that_newer_launchers_accept(monkeypatch):
    places = [RankPlace("a", (0,)), RankPlace("b", (0,))]
    for name in ("PALS_APID", "PALS_RANKID"):
        monkeypatch.setenv(name, "1")
    assert "--hosts a,b" in " ".join(launcher_for(places, 2))
    assert not any(name.startswith("PALS_") for name in environment_for_child())
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "2")
    words = launcher_for(places, 2)
    assert "--distribution=arbitrary" in words and not any(word.startswith("--nodes") for word in words)
