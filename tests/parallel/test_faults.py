"""A fault ends the whole job, leaves no result, and a rerun succeeds."""

import os
import shutil
import subprocess
import sys
import tempfile

import numpy as np
import pytest

from parenkf.kernels.compiler.jit import _CheckedFiles, cache_folder

from support import run

# Python runs this before the command, on every rank.
SABOTAGE = """
import os, resource, signal
import {module} as victim
if os.environ["PMI_RANK"] == "1":
    victim.{function} = lambda *_: {action}
"""


def rerun_succeeds(globe, config):
    assert not {"summary.json", "members", "mean.nc"} & set(os.listdir(config.parent / "posterior"))
    run("analyze", config, ranks=2)
    assert np.array_equal(globe.stored(config.parent / "posterior"), globe.analyze("ensrf", 5000))


@pytest.mark.parametrize(
    ("module", "function", "action", "status"),
    [
        ("parenkf.engine.update.state_update", "Pipeline._take", "os.kill(os.getpid(), signal.SIGKILL)", 9),
        ("parenkf.storage.extents", "Extents.write", "os.kill(os.getpid(), signal.SIGKILL)", 9),
        ("parenkf.engine.update.sweep", "finish_block", "1 / 0", 1),
    ],
)
def test_a_rank_that_dies(globe, tmp_path, module, function, action, status):
    config = globe.write(tmp_path)
    (tmp_path / "sitecustomize.py").write_text(SABOTAGE.format(module=module, function=function, action=action))
    said = run("analyze", config, ranks=2, env={"PYTHONPATH": str(tmp_path)}, status=status)
    assert ("ZeroDivisionError" in said) == (status == 1)  # any other failure has that status too
    rerun_succeeds(globe, config)


def test_a_full_disk(globe, tmp_path):
    config = globe.write(tmp_path)
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))"
    script = SABOTAGE.format(module="parenkf.engine.update.state_update", function="Pipeline.update_span", action=limit)
    (tmp_path / "sitecustomize.py").write_text(script)
    said = run("analyze", config, ranks=2, env={"PYTHONPATH": str(tmp_path)}, status=1)
    assert said.count("parenkf: error: cannot") == 1 and "Traceback" not in said
    rerun_succeeds(globe, config)


def test_a_truncated_member_that_only_one_rank_reads(globe, tmp_path):
    config = globe.write(tmp_path)
    os.truncate(tmp_path / "prior" / "mem06.nc", 4000)
    said = run("analyze", config, ranks=3, status=2)
    assert said.count("error:") == said.count("mem06.nc") == 1 and "Traceback" not in said


def test_a_launcher_that_mpi_did_not_hear(globe, tmp_path):
    said = run("analyze", globe.write(tmp_path), env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"}, status=2)
    assert "--mpi=pmi2" in said and not (tmp_path / "posterior").exists()


@pytest.mark.slow
def test_ranks_that_compile_and_ranks_that_load_agree_to_the_bit(globe, tmp_path):
    config = globe.write(tmp_path, filter={"method": "letkf"})
    expected = globe.analyze("letkf", 5000)
    # Only the filter's own kernel is compiled anew, since all of them would take a minute.
    shutil.copytree(
        cache_folder(),
        tmp_path / "cold" / cache_folder().name,
        ignore=shutil.ignore_patterns("update_locations*", "tmp*"),
    )
    run("analyze", config, ranks=3, env={"PARENKF_CACHE": str(tmp_path / "cold")})
    assert np.array_equal(globe.stored(tmp_path / "posterior"), expected)
    assert list((tmp_path / "cold").rglob("update_locations*.nbc"))


@pytest.mark.parametrize(
    "damage", [lambda stored: stored[: len(stored) // 2], lambda stored: stored[:-900] + bytes(900)]
)
def test_a_damaged_kernel_is_compiled_anew(tmp_path, damage):
    code = "import numpy as np; from parenkf.kernels.arrays.coding import overlay; "
    code += "overlay(np.ones(2), x := np.zeros(2)); print(x)"
    command = [sys.executable, "-c", code]
    env = os.environ | {"PARENKF_CACHE": str(tmp_path)}
    subprocess.run(command, env=env, check=True)
    (kernel,) = tmp_path.rglob("*.nbc")
    damaged = damage(kernel.read_bytes())
    kernel.write_bytes(damaged)
    assert subprocess.check_output(command, env=env, text=True) == "[1. 1.]\n" and kernel.read_bytes() != damaged


def test_a_cache_that_cannot_be_written_gives_way_to_another(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("PARENKF_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    assert cache_folder.__wrapped__().parent == tmp_path / f"parenkf-{os.getuid()}"


def test_a_cache_that_cannot_be_written_is_still_read(tmp_path, monkeypatch):
    monkeypatch.setenv("PARENKF_CACHE", str(tmp_path / "container"))
    usual = cache_folder.__wrapped__()
    _CheckedFiles(usual, run).save("signature", "machine code")
    assert _CheckedFiles(tmp_path / "fallback", run).load("signature") == "machine code"


def test_without_an_mpi_library(globe, tmp_path):
    config = globe.write(tmp_path)
    absent = {"MPI4PY_LIBMPI": str(tmp_path / "libmpi.so")}
    assert run("analyze", config, ranks=2, env=absent, status=2).count("no MPI library") == 1
    assert "150 assimilated" in run("analyze", config, env=absent)
