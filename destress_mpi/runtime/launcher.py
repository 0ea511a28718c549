"""What the launcher says of this process, and starting MPI in a way that agrees with it."""

import os
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from ..errors import InputError
from .library import explain_failed_load

if TYPE_CHECKING:
    from mpi4py import MPI

OPEN_MPI, HYDRA, SRUN = "Open MPI's mpirun", "an MPICH-style mpiexec", "srun"
_VARIABLES = (  # a launcher, its name for the rank, and its names for the size or at least for this host's part
    (OPEN_MPI, "OMPI_COMM_WORLD_RANK", ["OMPI_COMM_WORLD_SIZE"]),
    ("PALS", "PALS_RANKID", ["PMI_SIZE", "PALS_LOCAL_SIZE"]),
    (HYDRA, "PMI_RANK", ["PMI_SIZE"]),
    (HYDRA, "PMI_ID", ["MPI_LOCALNRANKS"]),  # with -pmi-port
    (SRUN, "SLURM_PROCID", ["SLURM_STEP_NUM_TASKS"]),
    ("a PMIx launcher", "PMIX_RANK", ["PMIX_SIZE"]),
)
YIELDING, OVERSUBSCRIBED = "OMPI_MCA_mpi_yield_when_idle", "OMPI_MCA_mpi_oversubscribe"
_LAUNCHER_PROCESSES = ("mpirun", "mpiexec", "hydra_pmi_proxy", "orterun", "prterun")


class Launch(NamedTuple):
    launcher: str | None
    rank: int
    size: int  # at least; 0 if the launcher does not say

    @property
    def several(self) -> bool:
        return self.size > 1 or self.rank > 0

    @property
    def speaks(self) -> bool:
        """Whether this process should explain a failed start. Rank 0 cannot know of one without the size."""
        return self.rank == 0 or (self.rank == 1 and self.size < 2)


def launch() -> Launch:
    for name, rank, sizes in _VARIABLES:
        size = next((os.environ[size] for size in sizes if size in os.environ), "0")
        with suppress(KeyError, ValueError):
            if name == SRUN and size == "0":  # a batch script has a rank too
                continue
            by_srun = name == HYDRA and "SLURM_STEP_NUM_TASKS" in os.environ and "MPI_LOCALNRANKS" not in os.environ
            return Launch(SRUN if by_srun else name, int(os.environ[rank]), int(size))
    return Launch(None, 0, 1)


def library_name() -> str:
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def _mismatch(started: Launch) -> InputError:
    count = started.size if started.size > started.rank else "several"
    remedy = (
        "Use srun --mpi=pmi2 for MPICH or --mpi=pmix for Open MPI (`srun --mpi=list` shows what Slurm offers)."
        if started.launcher == SRUN
        else "Use the mpirun of that library (activating the environment puts the mpich wheel's first on PATH), "
        "or set MPI4PY_LIBMPI to the launcher's own libmpi."
    )
    return InputError(
        f"{started.launcher} started {count} processes, but mpi4py loaded {library_name()}, which cannot "
        f"join them: each would be a separate job of size 1. {remedy}"
    )


def start_mpi() -> "MPI.Intracomm":
    """Initialise MPI and return the world, or raise InputError if the launcher and the library do not match."""
    import mpi4py

    mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # mpi4py's hint at the mismatch that is an error below
            from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(explain_failed_load(error)) from error
    started, is_open_mpi = launch(), MPI.get_vendor()[0] == "Open MPI"
    if started.several and started.launcher == (HYDRA if is_open_mpi else OPEN_MPI):
        raise _mismatch(started)  # some libraries would crash in MPI_Init
    if int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE", 0)) > (os.cpu_count() or 1):
        os.environ.setdefault(YIELDING, "1")  # by itself it yields only where it counts too few slots
    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    check_world()
    return MPI.COMM_WORLD


def check_world() -> None:
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1 and (started := launch()).several:
        raise _mismatch(started)


def launcher_process() -> int | None:
    """The outermost launcher among this process's ancestors. Raises OSError where there is no /proc."""
    found = None
    pid = os.getppid()
    while pid and Path(f"/proc/{pid}/comm").read_text().startswith(_LAUNCHER_PROCESSES):
        found = pid
        pid = int(Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[1])
    return found


def on_terminal() -> bool:
    """Whether stderr ends on a terminal. A launcher puts pipes in between, so ask where its own output goes."""
    if launch().launcher is None or sys.stderr.isatty():
        return sys.stderr.isatty()
    with suppress(OSError):
        pid = launcher_process()
        return pid is not None and os.readlink(f"/proc/{pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False
