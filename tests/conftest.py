"""Fixtures for all tests, and what pytest needs to run on several ranks."""

import io
import os
import shutil
import sys
import tempfile
import time
import traceback
from pathlib import Path

import pytest

import tests.support.jobs  # records the environment before MPI starts
from destress_mpi.cli.main import main
from destress_mpi.runtime.launcher import launch

# Tests run side by side, and threads that wait for a busy core only spin. Torch reads the second.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.hookimpl(trylast=True)
def pytest_configure(config):
    if launch().rank:  # one report is enough
        config.get_terminal_writer()._file = io.StringIO()


def _refuse_pickles(*_, **__):
    raise AssertionError("nothing that comes from another rank may be unpickled")


@pytest.fixture(scope="session", autouse=True)
def _no_unpickling():
    if launch().several:
        from mpi4py import MPI

        MPI.pickle.__init__(_refuse_pickles, _refuse_pickles)


def _all_others_failed(comm):
    """Tell the other ranks that this one failed, and give them a moment to say the same."""
    from mpi4py import MPI

    others = [rank for rank in range(comm.size) if rank != comm.rank]
    sent = [comm.Isend(b"", rank) for rank in others]
    time.sleep(3)
    for rank in others:
        if not any(comm.Iprobe(rank) for _ in range(100)):  # MPI may need several calls to see a message
            return False
    for rank in others:
        comm.Recv(bytearray(), rank)
    MPI.Request.Waitall(sent)
    return True


def pytest_exception_interact(node, call):
    """Go on if all ranks failed. One that fails alone would leave the others waiting in a collective."""
    if launch().size <= 1:
        return
    from mpi4py import MPI

    if _all_others_failed(MPI.COMM_WORLD):
        return
    node.config.pluginmanager.getplugin("capturemanager").stop_global_capturing()
    trace = "".join(traceback.format_exception(call.excinfo.value, limit=-3))
    print(f"\nFAILED on rank {launch().rank}: {node.nodeid}\n{trace}", file=sys.stderr, flush=True)
    time.sleep(0.3)  # for the launcher to pass that on
    MPI.COMM_WORLD.Abort(1)


@pytest.fixture
def comm():
    tests.support.jobs.need_mpi()
    from mpi4py import MPI

    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(comm):
    """A new folder that all ranks see."""
    from tests.support.ranks import from_all  # numpy must not load before the threads are set, above

    path = Path(from_all(comm, tempfile.mkdtemp() if comm.rank == 0 else None)[0])
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture(scope="session")
def public_data():
    if not os.environ.get("DESTRESS_TEST_DATA"):
        pytest.skip("DESTRESS_TEST_DATA is not set")
    return Path(os.environ["DESTRESS_TEST_DATA"]).resolve()


@pytest.fixture
def cli(capsys):
    """Run a subcommand in this process; return its output, or its one line of error."""

    def call(*words, code=0):
        returned = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert returned == code, out + err
        if code:
            assert err.startswith("error: ") and err.count("\n") == 1, err
        return err if code else out

    return call
