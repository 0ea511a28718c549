"""How many BLAS threads a rank gets. Imports no numpy, since the count is best set before that loads."""

import os
import sys
from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Any, NamedTuple

from .cgroups import CpuQuota, cpu_quota

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)
PBS_VARIABLES = ("PBS_JOBID", "PBS_NODEFILE", "PBS_ENVIRONMENT")


class Host(NamedTuple):
    """This rank's machine, as the job sees it."""

    ranks: int
    cores: int
    threads: int  # this rank's fair share, at least 1


class Cores(NamedTuple):
    """What one rank may use of its machine."""

    numbers: set[int]
    quota: CpuQuota


def usable_cores() -> set[int]:
    """The numbers of the cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


def _threads_from_pbs() -> int | None:
    """PBS sets OMP_NUM_THREADS to a chunk's cores, however many ranks share them. That is no wish of the user's."""
    value = os.environ.get("OMP_NUM_THREADS", "")
    under_pbs = any(name in os.environ for name in PBS_VARIABLES)
    if under_pbs and value.isdecimal() and value == os.environ.get("NCPUS", value):
        return int(value)
    return None


def own_cores() -> Cores:
    return Cores(usable_cores(), cpu_quota())


def share_of(host_ranks: list[Cores]) -> Host:
    """From the cores of each rank on this rank's machine."""
    ranks = len(host_ranks)
    cores_in_use = len(set().union(*(rank.numbers for rank in host_ranks)))
    quotas = {rank.quota for rank in host_ranks}  # the ranks in one group share its quota
    cores = max(1, int(min(cores_in_use, sum(quota.cores for quota in quotas))))
    threads = min(len(usable_cores()), cores // ranks, _threads_from_pbs() or cores)
    return Host(ranks, cores, max(1, threads))


def user_set_threads() -> bool:
    """Whether the user has chosen a number of threads, through the environment."""
    chosen = {name for name in THREAD_VARIABLES if os.environ.get(name)}
    if _threads_from_pbs():
        chosen.discard("OMP_NUM_THREADS")
    return bool(chosen)


def set_threads(host: Host) -> None:
    """Unless the user chose, give each rank its share of the cores. Call before numpy is imported."""
    if not user_set_threads():
        os.environ.update(dict.fromkeys(THREAD_VARIABLES, str(host.threads)))


def limited_threads(count: int) -> AbstractContextManager[Any]:
    """From now until the block's end, for the libraries that are loaded by now."""
    return _pools(len(sys.modules)).limit(limits=count)


def cores_left_to_the_model() -> AbstractContextManager[Any]:
    """One thread for the BLAS that numpy's wheel brings. Its idle threads spin, on the cores that the model's need."""
    return _pools(len(sys.modules)).select(prefix="libscipy_openblas").limit(limits=1)


@lru_cache(1)
def _pools(modules: int) -> Any:
    """Finding them takes ten milliseconds, and a new one comes only with a new module."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
