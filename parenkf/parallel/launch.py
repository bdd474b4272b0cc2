"""Joining the ranks that a launcher started, and noticing when that went wrong."""

import contextlib
import functools
import os
import time
import traceback
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

from parenkf.errors import InputError, RunError, Warnings, as_run_error
from parenkf.parallel.threads import share_of_cores, using_threads
from parenkf.parallel.world import World

# Each launcher's (size, rank). SLURM_NTASKS is no use: a batch script has it too.
_LAUNCHERS = [
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
]
_PATIENCE_SECONDS = 10
_blas_threads = functools.cache(ThreadpoolController)


def launched_as() -> tuple[int, int]:
    """The (size, rank) that the launcher meant, whether or not MPI heard it."""
    for size, rank in _LAUNCHERS:
        if os.environ.get(size, "").isdigit() and os.environ.get(rank, "").isdigit():
            return int(os.environ[size]), int(os.environ[rank])
    rank = os.environ.get("PMIX_RANK", "")
    return (int(rank) + 1, int(rank)) if rank.isdigit() else (1, 0)


def join_world(needed: bool = True) -> World:
    """All the ranks that were launched; or this process alone, if MPI is absent or not `needed`."""
    if not needed:
        return World()
    size = launched_as()[0]
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        if size > 1:
            raise InputError(
                f"a launcher started {size} processes, but no MPI library was found; "
                "load your site's MPI, or install parenkf with the extra [mpich]"
            ) from None
        return World()
    if size > 1 and MPI.COMM_WORLD.Get_size() == 1:
        library = " ".join(MPI.Get_library_version().split()[:3]).rstrip(",")
        raise InputError(
            f"a launcher started {size} processes, but MPI ({library}) sees each one alone. Under SLURM use "
            "`srun --mpi=pmi2` for MPICH or `srun --mpi=pmix` for Open MPI; otherwise use this library's own mpiexec"
        )
    return World(MPI.COMM_WORLD)


def _all_arrive(comm: Any) -> bool:
    barrier = comm.Ibarrier()
    deadline = time.monotonic() + _PATIENCE_SECONDS + min(comm.Get_rank(), 10) / 2
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.002)
    return True


@contextlib.contextmanager
def guarded(comm: Any) -> Iterator[World]:
    """A private copy of `comm` to work in. A fault on one rank alone ends all, instead of leaving them waiting."""
    world, exit_door = (World(comm.Dup() if comm else None) for _ in range(2))
    try:
        # The threads of BLAS would change the bits, which ours do not.
        with Warnings(), _blas_threads().limit(limits=1), using_threads(share_of_cores(world, launched_as()[0])):
            try:
                yield world
            except (OSError, MemoryError) as error:
                raise as_run_error(error) from error
    except (InputError, RunError) as error:
        if world.size > 1 and not _all_arrive(exit_door.comm):
            world.abort(f"parenkf: error: {error}", error.exit_status)
        raise
    except BaseException as error:
        if world.size > 1:
            world.abort(
                "parenkf: interrupted"
                if isinstance(error, KeyboardInterrupt)
                else f"rank {world.rank}: {traceback.format_exc()}"
            )
        raise
    finally:
        world.free()
        exit_door.free()
