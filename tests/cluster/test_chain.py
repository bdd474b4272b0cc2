"""The file-based cycle. Without a scheduler, a stand-in for sbatch runs each job at once."""

import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import numpy as np
import pytest

import parenkf

from support import MPI_PROGRAM, ROOT, command_line, members_in, read, run, summary_in, write_toml

AWKWARD = "it's a $(touch x) `run` 100%j"
AT_ONCE = """#!/bin/bash
tasks=1
for option; do [[ $option == --array=* ]] && tasks=${option#*=}; done
script=$(cat)
for task in $(seq "${tasks%-*}" "${tasks#*-}"); do SLURM_ARRAY_TASK_ID=$task sh -c "$script" >&2 || exit; done
echo 1
"""
MODEL = """
import os, pathlib, signal
class Decay:
    def __init__(self, comm): pass
    def advance(self, state, start, end):
        here = pathlib.Path(__file__).parent
        task = os.environ.get("SLURM_ARRAY_TASK_ID")
        if task == "2" and start == 1 and (here / "kill").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        if task:
            with open(here / "done", "a") as done:
                print(f"{end:g}.{task}", file=done)
        state["state"] += 0.1 * state["state"][::-1]
"""


@pytest.fixture
def config(tmp_path):
    """Two cycles of two members and a truth. The folder `memory` has the in-memory answer."""
    folder = tmp_path / AWKWARD
    folder.mkdir()
    twin = {"members": 2, "error_sd": 1.0}
    parenkf.cycle(
        {
            "folder": folder,
            "model": {"name": "lorenz96"},
            "cycle": {"count": 1, "steps": 9},
            "twin": twin,
            "output": {"directory": "start"},
        }
    )
    (folder / "decay.py").write_text(MODEL)
    settings = {
        "model": {"python": "decay.py:Decay"},
        "ensemble": {"files": "start/members/*.nc", "variables": ["state"]},
        "cycle": {"count": 2, "steps": 1},
        "twin": {"truth": "start/truth.nc", "error_sd": 0.1},
        "filter": {"method": "enkf"},
        "localization": {"cutoff": 6},
        "observations": {"order": "parallel"},
    }
    parenkf.cycle({"folder": folder, **settings, "output": {"directory": "memory"}})
    return write_toml(folder / "run.toml", settings)


def equals_the_run_in_memory(folder):
    return np.array_equal(members_in(folder / "posterior", "state"), members_in(folder / "memory", "state"))


def test_the_printed_chain_gives_the_answer_of_the_cycle_in_memory(config, tmp_path):
    for name, text in (("sbatch", AT_ONCE), ("srun", '#!/bin/sh\nexec "$@"\n')):
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    script = run("submit", config, "--print")
    subprocess.run(
        ["sh"],
        input=script,
        text=True,
        check=True,
        cwd=tmp_path,
        env=os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}"},
    )
    assert equals_the_run_in_memory(config.parent) and not list(tmp_path.rglob("x"))
    assert "sbatch" not in run("submit", config, "--print")


def test_an_analysis_never_takes_a_missing_forecast(config):
    parenkf.cycle(config)
    run("cycle", config, "--overwrite", "--stop-after=0")
    run("forecast", config, "--cycle=1", "--member=1")
    assert "member 2" in run("cycle", config, "--resume", "--from-forecasts", "--stop-after=1", status=1)
    assert "--array=2-3" in run("submit", config, "--print", "--cycles=1")


def ask(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, **options).stdout


def wait_until(condition):
    deadline = time.monotonic() + 400
    while not condition():
        assert time.monotonic() < deadline, ask("squeue")
        time.sleep(0.5)


def drain():
    wait_until(lambda: not ask("squeue", "--noheader"))


@pytest.mark.slurm
def test_the_chain_with_a_killed_member_redoes_only_what_is_missing(config):
    folder = config.parent
    (folder / "kill").touch()
    ask(ROOT / "slurm" / "chain.sh", config, "--ranks=2")
    assert "still in the queue" in run("submit", config, status=2)
    drain()
    assert not (folder / "posterior" / "summary.json").exists()
    (folder / "kill").unlink()
    ask(ROOT / "slurm" / "chain.sh", config, "--ranks=3")
    drain()
    assert equals_the_run_in_memory(folder)
    assert sorted((folder / "done").read_text().split()) == [
        f"{cycle}.{task}" for cycle in (1, 2) for task in (1, 2, 3)
    ]


@pytest.fixture
def mpi_program(config):
    """The same run, with a program of two ranks that changes nothing."""
    (config.parent / "model.py").write_text(MPI_PROGRAM)
    model = {"command": [sys.executable, "model.py", "{input}", "{output}"], "ranks_per_member": 2}
    return write_toml(config, tomllib.loads(config.read_text()) | {"model": model})


def ran_on_two_ranks(config):
    sizes = [line.split()[0] for line in config.with_name("sizes").read_text().splitlines()]
    return sizes == ["2"] * 6 and summary_in(config.with_name("posterior"))["cycles"] == 2


@pytest.mark.slurm
@pytest.mark.parametrize("launcher", [[], ["srun", "-n", "{ranks}"], ["mpiexec", "-n", "{ranks}"]])
def test_an_mpi_program_within_a_job_that_parenkf_fills(mpi_program, launcher):
    command = json.dumps(launcher + tomllib.loads(mpi_program.read_text())["model"]["command"])
    script = ROOT / "slurm" / "cycle.sbatch"
    ask("sbatch", "--ntasks=4", script, mpi_program, f"--set=model.command={command}", cwd=mpi_program.parents[1])
    drain()
    assert ran_on_two_ranks(mpi_program)


@pytest.mark.slurm
def test_an_mpi_program_in_the_chain(mpi_program):
    run("submit", mpi_program)
    drain()
    assert ran_on_two_ranks(mpi_program)


@pytest.mark.slurm
def test_an_mpi_program_under_open_mpi(mpi_program):
    """Debian's, beside the MPICH of the environment."""
    (library,) = Path("/usr/lib").glob("*/libmpi.so.40")
    site = {"MPI4PY_LIBMPI": str(library), "OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    site["OMPI_MCA_oob_tcp_if_include"] = "lo"  # the private network has no other
    launcher = ["mpiexec.openmpi", "--oversubscribe", "-n", 4]
    ask(*launcher, *command_line("cycle", mpi_program), env=os.environ | site, timeout=300, stdin=subprocess.DEVNULL)
    assert ran_on_two_ranks(mpi_program)


@pytest.mark.slurm
def test_one_analysis_and_the_wrong_mpi_type(globe, tmp_path):
    folder = tmp_path / AWKWARD
    config = globe.write(folder)
    script = ROOT / "slurm" / "analyze.sbatch"
    ask("sbatch", "--output=log", script, config, cwd=tmp_path, env=os.environ | {"SLURM_MPI_TYPE": "none"})
    drain()
    assert (tmp_path / "log").read_text().count("--mpi=pmi2") == 1 and not (folder / "posterior").exists()
    ask("sbatch", "--ntasks=3", script, config, cwd=tmp_path)
    drain()
    assert summary_in(folder / "posterior")["ranks"] == 3
    assert np.array_equal(globe.stored(folder / "posterior"), globe.analyze("ensrf", 5000))


@pytest.mark.slurm
def test_a_run_checkpoints_before_its_time_limit_and_requeues(tmp_path):
    folder = shutil.copytree(ROOT / "drivers" / "examples", tmp_path / AWKWARD)
    parenkf.cycle(folder / "start.toml")
    parenkf.cycle(folder / "ring_program.toml")
    program = folder / "ring_program.py"
    slow = "import os, time; time.sleep(1.5 * os.path.exists('slow'))\n"
    program.write_text(slow + program.read_text())
    (folder / "slow").touch()
    settings = [folder / "ring_program.toml", "--set=output.directory=queued", "--set=cycle.count=10"]
    ask(
        "sbatch",
        "--ntasks=2",
        "--time=2",
        "--signal=USR1@50",
        "--output=log",
        ROOT / "slurm" / "cycle.sbatch",
        *settings,
        cwd=tmp_path,
    )
    wait_until(lambda: (tmp_path / "log").exists() and "Stopped after" in (tmp_path / "log").read_text())
    (folder / "slow").unlink()
    drain()
    assert np.array_equal(*(read(folder / name / "mean.nc", "state") for name in ("program", "queued")))


@pytest.mark.slurm
def test_arrays_over_rank_counts_and_settings(globe, tmp_path):
    config = globe.write(tmp_path)
    folder = tmp_path / AWKWARD
    ask(ROOT / "slurm" / "scaling.sh", folder / "bench", "1,3", "--truncation=10", "--members=6", "--no-weak")
    settings = ["localization.cutoff_km=900", "filter.method=$(touch x)", "filter.method=letkf"]
    ask(ROOT / "slurm" / "settings.sh", "analyze", config, folder / "tried", *settings)
    drain()
    assert [found["ranks"] for found in json.loads((folder / "bench" / "scaling.json").read_text())["runs"]] == [1, 3]
    runs = json.loads((folder / "tried" / "results.json").read_text())["runs"]
    assert [(found["setting"], bool(found["figures"])) for found in runs] == list(
        zip(settings, (True, False, True), strict=True)
    )
    assert np.array_equal(globe.stored(folder / "tried" / "3"), globe.analyze("letkf", 5000)) and not list(
        tmp_path.rglob("x")
    )
