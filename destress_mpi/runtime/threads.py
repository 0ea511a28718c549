"""How many BLAS threads a rank gets. Imports no numpy, since the count is best set before that loads."""

import os
from typing import NamedTuple

from mpi4py import MPI

THREAD_VARIABLES = (
    "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS",
)  # fmt: skip


class Host(NamedTuple):
    """This rank's machine, as the job sees it."""

    ranks: int
    cores: int
    threads: int  # this rank's fair share, at least 1


def usable_cores() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def survey_host(comm: MPI.Intracomm) -> Host:
    host, mine = comm.Split_type(MPI.COMM_TYPE_SHARED), usable_cores()
    ranks, cores = host.size, len(set().union(*host.allgather(mine)))
    host.Free()
    return Host(ranks, cores, max(1, min(len(mine), cores // ranks)))


def user_set_threads() -> bool:
    return any(os.environ.get(name) for name in THREAD_VARIABLES)


def set_threads(host: Host) -> None:
    """Unless the user chose, give each rank its share of the cores. Call before numpy is imported."""
    if not user_set_threads():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(host.threads)))
