"""Compiling the few large kernels in other processes, while a first run compiles the many small ones.

All ranks need the same kernel at the same time, so one compiles it and the rest sleep. That leaves their cores free.
"""

import contextlib
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path

import parenkf
from parenkf.config.tables import Config
from parenkf.engine.update.compiled import has_kalman_kernel, local_form
from parenkf.kernels.compiler.jit import compiling
from parenkf.parallel.child_launch import environment_for_child
from parenkf.parallel.threads import cores_in_use
from parenkf.parallel.world import World
from parenkf.scheme.scheme import weighs_columns_alike
from parenkf.scheme.solver import Solver

_EXAMPLES = "parenkf.kernels.examples"


def large_kernels(config: Config, both_ways: bool = False) -> list[str]:
    """Return those that a run will need, in the order of need, as `kernels.examples` names them.

    Deep columns and shallow ones take different ways. With `both_ways` it lists both, and else the likelier.
    """
    solver = Solver.of(config.filter)
    localization = config.localization
    is_alike = weighs_columns_alike(solver, localization, config.inflation)
    if not localization.active or localization.correlation or localization.vertical_modes:
        return []
    names = ["update_locations"] if local_form(solver) else []
    if solver.method.serial and not config.inflation.adaptive:
        by_column = localization.stride > 1 and is_alike
        names = ["finish_block"] if has_kalman_kernel(solver.method) else []
        names += ["catch_up", "update_columns" if by_column else "update_tiles"]
        names += ["update_columns"] if both_ways and is_alike else []
    return [f"{name}:{solver.row_dtype.name}" for name in names]


def _start(kernels: list[str]) -> subprocess.Popen[bytes]:
    paths = [str(Path(parenkf.__file__).parents[1]), *filter(None, [os.environ.get("PYTHONPATH")])]
    return subprocess.Popen(
        [sys.executable, "-P", "-m", _EXAMPLES, *kernels],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,  # if it fails, the run compiles them itself
        env=environment_for_child() | {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": os.pathsep.join(paths)},
    )


@contextlib.contextmanager
def compiling_ahead(world: World, configs: Iterable[Config], both_ways: bool = False) -> Iterator[None]:
    """Within the block, the first kernel that is not in the cache sets the node's spare cores to work."""
    cores = cores_in_use()
    spare = min(cores.threads_of_node, len(cores.of_node)) - 1
    if spare < 1 or not world.node.is_root or "ahead" in compiling.listeners:
        yield
        return
    processes: list[subprocess.Popen[bytes]] = []
    waiting = list(dict.fromkeys(name for config in configs for name in large_kernels(config, both_ways)))

    def start(_: str) -> None:
        count = min(spare, len(waiting))
        for k in range(count):
            with contextlib.suppress(OSError, AttributeError):
                processes.append(_start(waiting[k::count]))
                os.sched_setaffinity(processes[-1].pid, cores.of_node)  # this rank may be bound to one core
        waiting.clear()

    compiling.listeners["ahead"] = start
    try:
        yield
    finally:
        compiling.listeners.pop("ahead", None)
        for process in processes:
            process.kill()
            process.wait()
