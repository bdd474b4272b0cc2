"""The kernels on other processors, and their way through Numba."""

import os
import platform
import re
import subprocess
import sys

import numba
import pytest

import parenkf
from parenkf.config.loading import load_config
from parenkf.kernels.arrays.sums import is_finite
from parenkf.kernels.compiler import linking
from parenkf.kernels.examples import example_of
from parenkf.workflows.compiling_ahead import large_kernels

from support import ROOT

NARROW = """
from parenkf.kernels.compiler.simd import VECTOR_BYTES
from test_against_equations import test_every_method_of_the_registry as against_its_equations

assert VECTOR_BYTES == 16
against_its_equations("ensrf", 6000.0)
against_its_equations("letkf", 6000.0)
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="it names an x86 processor")
def test_vectors_of_128_bits():
    paths = os.pathsep.join([str(ROOT / "tests"), str(ROOT / "tests/kernels"), str(ROOT)])
    narrow = {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+sse2", "PYTHONPATH": paths}
    done = subprocess.run([sys.executable, "-c", NARROW], env=os.environ | narrow, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_numba_still_has_the_private_parts_that_spare_compiling():
    """Without them the kernels are right, but the first run is slower."""
    assert linking.IS_SUPPORTED, linking.PRIVATE_PARTS


NOTING_KERNELS = """
import os, sys
from parenkf.cli.main import main
sys.addaudithook(lambda event, args: event == "open" and ".nbc" in str(args[0]) and os.write(1, os.fsencode(args[0])))
sys.exit(main())
"""


def test_after_compile_a_run_compiles_nothing(globe, tmp_path):
    """Other tests have filled the cache, so this compares the kernels that each command asks it for."""

    def asked_for(*arguments, launcher=()):
        said = subprocess.run(
            [*launcher, sys.executable, "-c", NOTING_KERNELS, *arguments], capture_output=True, text=True, check=True
        )
        return set(re.findall(r"/(\w+\.\w+\.\w+)\.nbc", said.stdout))

    config = globe.write(tmp_path, filter={"method": "letkf", "precision": "float32"})
    compiled = asked_for("compile", config)
    assert asked_for("analyze", config, launcher=["mpiexec", "-n", "3"]) - compiled == set()
    assert asked_for("analyze", config, "--overwrite", "--set=filter.method=ensrf") - compiled


@pytest.mark.parametrize(
    "settings", [{}, {"filter": {"method": "letkf", "precision": "float32"}}, {"localization": {"stride": 2}}]
)
def test_what_is_compiled_ahead_is_what_a_run_needs(globe, tmp_path, settings):
    """A kernel that is compiled for other types would only waste a core."""
    config = globe.write(tmp_path, **settings)
    parenkf.analyze_files(config)
    names = large_kernels(load_config(config))
    assert names and all(types in kernel.signatures for kernel, types in map(example_of, names))


def test_a_compilation_that_fails_gives_up_its_lock():
    with pytest.raises(numba.TypingError):
        is_finite("text")
    assert is_finite._cache._lock is None
