"""Starting MPI in a way that agrees with the launcher."""

import os
import sys
import warnings
from typing import TYPE_CHECKING

from ...errors import InputError
from ..launcher import HYDRA, OPEN_MPI, SRUN, Launch, is_on_one_host, launch
from .library import explain_failed_load, library_name

if TYPE_CHECKING:
    from mpi4py import MPI

# Open MPI's settings for giving up the core while it waits.
YIELDING = "OMPI_MCA_mpi_yield_when_idle"
OVERSUBSCRIBED = "OMPI_MCA_mpi_oversubscribe"

# What keeps UCX, libfabric and Open MPI's own transports from listening on any address but the loopback one.
WITHIN_THE_HOST = {
    "UCX_NET_DEVICES": "lo",
    "FI_TCP_IFACE": "lo",
    "FI_SOCKETS_IFACE": "lo",
    "OMPI_MCA_btl": "^tcp,ofi,uct,openib,usnic",
}


class SeparateJobsError(InputError):
    """The launcher and the library belong to different MPIs."""


def _mismatch(started: Launch) -> SeparateJobsError:
    count = started.size if started.size > started.rank else "several"
    if started.launcher == SRUN:
        remedy = "Use srun --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI (`srun --mpi=list` shows what Slurm offers)."
    else:
        remedy = (
            "Use the mpirun of that library (activating the environment puts the mpich wheel's first on PATH), "
            "or set MPI4PY_LIBMPI to the launcher's own libmpi."
        )
    return SeparateJobsError(
        f"{started.launcher} started {count} processes, but mpi4py loaded {library_name()}, which cannot "
        f"join them: each would be a separate job of size 1. {remedy}"
    )


def stay_within_the_host() -> None:
    """Before MPI starts. The user's own settings hold, and only Linux calls its loopback device `lo`."""
    if sys.platform == "linux" and is_on_one_host():
        for name, value in WITHIN_THE_HOST.items():
            os.environ.setdefault(name, value)


def start_mpi() -> "MPI.Intracomm":
    """Initialise MPI and return the world, or raise InputError if the launcher and the library do not match."""
    import mpi4py

    mpi4py.rc.initialize = False
    mpi4py.rc.finalize = True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # mpi4py's hint at the mismatch that is an error below
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(explain_failed_load(error)) from error
    started = launch()
    foreign_launcher = HYDRA if MPI.get_vendor()[0] == "Open MPI" else OPEN_MPI
    if started.several and started.launcher == foreign_launcher:
        raise _mismatch(started)  # this cannot wait for `check_world`, since some libraries would crash in MPI_Init
    ranks_on_host = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", 0))
    if ranks_on_host > (os.cpu_count() or 1):
        os.environ.setdefault(YIELDING, "1")  # by itself, Open MPI yields only where it counts too few slots
    if not MPI.Is_initialized():
        stay_within_the_host()
        MPI.Init_thread(MPI.THREAD_SERIALIZED)  # for --overlap
    check_world()
    return MPI.COMM_WORLD


def import_mpi() -> "MPI.Intracomm":
    """For a program of the user's: import mpi4py as that would, which starts MPI unless it said otherwise."""
    if "mpi4py.MPI" not in sys.modules:
        stay_within_the_host()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        error.add_note(explain_failed_load(error))
        raise
    return MPI.COMM_WORLD


def check_world() -> None:
    """Refuse a world of one rank if the launcher started several."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        return
    started = launch()
    if started.several:
        raise _mismatch(started)
