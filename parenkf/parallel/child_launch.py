"""Starting a model's own MPI program on the processors of a forecast group, whose ranks sleep meanwhile."""

import collections
import functools
import os
import shutil
import socket
import subprocess
import sys
from typing import NamedTuple

from parenkf.errors import InputError
from parenkf.parallel.world import World

# What a launcher tells a rank of itself. A child would take it for its own, or refuse to launch again.
_OF_A_RANK = (
    *("OMPI_", "PRTE_", "PMI_", "PMIX_", "HYDI_", "MPI_LOCAL", "MV2_COMM_WORLD_"),
    *("SLURM_STEP", "SLURM_CPU_BIND", "SLURM_SRUN_COMM", "SLURM_PMI", "SLURM_DISTRIBUTION", "SLURM_TASK_PID"),
    *("SLURM_PROCID", "SLURM_LOCALID", "SLURM_GTIDS"),
    *("PALS_AP", "PALS_RANK", "PALS_NODEID", "PALS_LOCAL_", "PALS_SPOOL_DIR", "PALS_DEPTH", "PALS_FD", "ALPS_APP_"),
)
# Among those, the site's own settings; and among these again, what Open MPI's launcher has set.
_OF_THE_SITE = ("OMPI_MCA_", "OMPI_ALLOW_", "PRTE_MCA_", "PRTE_ALLOW_", "PMIX_MCA_", "PMIX_INSTALL_PREFIX")
_OF_OPEN_MPI = ("OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "OMPI_MCA_initial_wdir", "OMPI_MCA_num_procs")


def is_slurm_task() -> bool:
    """Return whether srun started this rank itself, and not by way of mpiexec."""
    by_mpiexec = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return "SLURM_STEP_NUM_TASKS" in os.environ and not by_mpiexec


def environment_for_child() -> dict[str, str]:
    """Return this process's environment, without what would make a child take itself for this rank."""
    kept = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_OF_A_RANK) or (name.startswith(_OF_THE_SITE) and not name.startswith(_OF_OPEN_MPI))
    }
    if "SLURM_STEP_NUM_TASKS" in os.environ:
        kept["SLURM_OVERLAP"] = "1"  # parenkf's own step holds all the job's processors
        if "PMIX_RANK" in os.environ or "PMI_RANK" in os.environ:
            kept.setdefault("SLURM_MPI_TYPE", "pmix" if "PMIX_RANK" in os.environ else "pmi2")
    return kept


class RankPlace(NamedTuple):
    """Where a rank runs."""

    host: str
    cpus: tuple[int, ...]


def places_of_ranks(group: World) -> list[RankPlace]:
    """Collective."""
    cpus = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    return group.gather(RankPlace(os.environ.get("SLURMD_NODENAME") or socket.gethostname(), tuple(cpus)))


def cpus_here(places: list[RankPlace]) -> list[int]:
    """All that the group has on its first rank's node."""
    return sorted({cpu for place in places if place.host == places[0].host for cpu in place.cpus})


def _srun(places: list[RankPlace], ranks: int) -> list[str]:
    hosts = list(dict.fromkeys(place.host for place in places))
    words = ["srun", "--overlap", "--whole", "--kill-on-bad-exit", f"--ntasks={ranks}"]
    if len(places) < ranks:  # parenkf has too few ranks to stand for them, so SLURM chooses
        return [*words, "--overcommit"]
    if len(hosts) > 1:
        where = ",".join(place.host for place in places)
        # Since 24.05 it refuses --nodes beside this distribution.
        return [*words, "--distribution=arbitrary", f"--nodelist={where}", "--cpu-bind=none"]
    masks = ",".join(hex(sum(1 << cpu for cpu in place.cpus)) for place in places)
    is_bound = len({place.cpus for place in places}) > 1
    return [*words, "--nodes=1", f"--nodelist={hosts[0]}", f"--cpu-bind={f'mask_cpu:{masks}' if is_bound else 'none'}"]


def _is_open_mpi(text: str) -> bool:
    return "Open MPI" in text or "OpenRTE" in text


@functools.cache
def _own_mpiexec() -> tuple[str, bool]:
    """The launcher of the MPI library that parenkf runs on, and whether that is Open MPI."""
    try:
        from mpi4py import MPI

        wanted = [_is_open_mpi(MPI.Get_library_version())]
    except (ImportError, RuntimeError):
        wanted = [False, True]
    names = ["mpiexec", os.path.join(sys.prefix, "bin", "mpiexec"), "mpiexec.openmpi", "mpiexec.hydra", "mpirun"]
    for path in filter(None, map(shutil.which, names)):
        said = subprocess.run(
            [path, "--version"], env=environment_for_child(), stdin=subprocess.DEVNULL, capture_output=True
        )
        is_open_mpi = _is_open_mpi((said.stdout + said.stderr).decode(errors="replace"))
        if is_open_mpi in wanted:
            return path, is_open_mpi
    raise InputError("no mpiexec of parenkf's own MPI library is on the PATH; name a launcher in model.launcher")


def _mpiexec(places: list[RankPlace], ranks: int) -> list[str]:
    path, is_open_mpi = _own_mpiexec()
    counts = collections.Counter(place.host for place in places)
    hosts = ",".join(f"{host}:{count}" for host, count in counts.items()) if len(counts) > 1 else f"localhost:{ranks}"
    if "PALS_APID" in os.environ:  # Cray's launcher takes bare names, and would bind as Open MPI's does
        return [
            path,
            "-n",
            str(ranks),
            "--ppn",
            str(-(-ranks // len(counts))),
            "--hosts",
            ",".join(counts),
            "--cpu-bind",
            "none",
        ]
    if is_open_mpi:  # it would bind every group's program to the same first cores
        return [path, "-n", str(ranks), "--host", hosts, "--bind-to", "none", "--oversubscribe"]
    return [path, "-n", str(ranks), "-hosts", hosts, *(["-launcher", "fork"] if len(counts) == 1 else [])]


def launcher_for(places: list[RankPlace], ranks: int) -> list[str]:
    """The words that start a program on these places, in the way that parenkf itself was started."""
    return _srun(places, ranks) if is_slurm_task() else _mpiexec(places, ranks)
