"""One rank cannot start, though the others can. `tests/cluster` has the same on real hosts, under each MPI."""

import sys

import pytest

from tests.support import crashes, jobs

# Python runs a sitecustomize.py at its start.
ON_RANK_ONE = """
import os, sys
if "1" in (os.environ.get("PMI_RANK"), os.environ.get("OMPI_COMM_WORLD_RANK")):
    {fault}
"""
NO_LIBRARY = "os.environ['MPI4PY_LIBMPI'] = '/nowhere/libmpi.so'"
NO_PACKAGE = "sys.modules['h5py'] = None"


@pytest.mark.parametrize(
    ("supervised", "fault", "cause"),
    [
        (True, NO_LIBRARY, "MPI4PY_LIBMPI=/nowhere/libmpi.so does not load"),
        (True, NO_PACKAGE, "h5py"),
        pytest.param(
            False, NO_LIBRARY, "MPI4PY_LIBMPI=/nowhere/libmpi.so does not load", marks=[pytest.mark.slow, crashes.KILLS]
        ),
        pytest.param(False, NO_PACKAGE, "h5py", marks=[pytest.mark.slow, crashes.KILLS]),
    ],
    ids=["library", "package", "library under mpirun", "package under mpirun"],
)
def test_it_says_why_and_the_job_ends(tmp_path, supervised, fault, cause):
    jobs.need_mpi()
    (tmp_path / "sitecustomize.py").write_text(ON_RANK_ONE.format(fault=fault))
    launcher = [sys.executable, "-m", "destress_mpi", "launch", "-np", 2, "--"]
    if not supervised:
        launcher = jobs.on_ranks(2, "-m", "destress_mpi")
    job = jobs.Job(launcher, cwd=tmp_path, env={"PYTHONPATH": f"{jobs.ROOT}:{tmp_path}"})
    [error] = jobs.finish(job, code=2, timeout=60).errors
    assert error.startswith("error: rank 1 on ") and "cannot start: " in error and cause in error
    assert not crashes.said(job)
