import shutil
import tempfile
from pathlib import Path

import pytest

from parenkf.parallel import sharing
from parenkf.parallel.launch import guarded


@pytest.fixture
def comm(monkeypatch):
    from mpi4py import MPI

    monkeypatch.setattr(sharing, "SMALLEST_SHARED", 2000)  # so that small cases take the way of large ones
    return MPI.COMM_WORLD


@pytest.fixture
def world(comm):
    with guarded(comm) as world:
        yield world


@pytest.fixture
def folder(comm):
    folder = Path(comm.bcast(tempfile.mkdtemp() if comm.rank == 0 else None))
    yield folder
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(folder)
