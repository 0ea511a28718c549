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

# The launchers, as messages name them.
OPEN_MPI = "Open MPI's mpirun"
HYDRA = "an MPICH-style mpiexec"
SRUN = "srun"

# Open MPI's settings for giving up the core while it waits.
YIELDING = "OMPI_MCA_mpi_yield_when_idle"
OVERSUBSCRIBED = "OMPI_MCA_mpi_oversubscribe"

LAUNCHER_PROCESSES = ("mpirun", "mpiexec", "hydra_pmi_proxy", "orterun", "prterun")


class SeparateJobsError(InputError):
    """The launcher and the library belong to different MPIs."""


class _Variables(NamedTuple):
    """The environment variables by which a launcher tells a process its part in the job."""

    launcher: str
    rank: str
    sizes: list[str]  # for the job's size, or failing that for the size of this host's part


# The first that is set counts, since a launcher that runs inside a Slurm job leaves Slurm's variables set too.
_VARIABLES = (
    _Variables(OPEN_MPI, "OMPI_COMM_WORLD_RANK", ["OMPI_COMM_WORLD_SIZE"]),
    _Variables("PALS", "PALS_RANKID", ["PMI_SIZE", "PALS_LOCAL_SIZE"]),
    _Variables(HYDRA, "PMI_RANK", ["PMI_SIZE"]),
    _Variables(HYDRA, "PMI_ID", ["MPI_LOCALNRANKS"]),  # with -pmi-port
    _Variables(SRUN, "SLURM_PROCID", ["SLURM_STEP_NUM_TASKS"]),
    _Variables("a PMIx launcher", "PMIX_RANK", ["PMIX_SIZE"]),
)


class Launch(NamedTuple):
    """How this process was started, which is known before MPI is."""

    launcher: str | None
    rank: int
    size: int  # a lower bound; 0 if the launcher does not say

    @property
    def several(self) -> bool:
        """Whether the launcher is known to have started other processes too."""
        return self.size > 1 or self.rank > 0

    @property
    def reports_errors(self) -> bool:
        """Whether this process is the first to explain a failed start. Rank 0 cannot know of one without the size."""
        return self.rank == 0 or (self.rank == 1 and self.size < 2)


def launch() -> Launch:
    """Read the launcher's variables. Without any, this process is alone."""
    for variables in _VARIABLES:
        size = next((os.environ[name] for name in variables.sizes if name in os.environ), "0")
        if variables.launcher == SRUN and size == "0":  # a batch script has a rank too, but is no step of srun's
            continue
        launcher = variables.launcher
        if launcher == HYDRA and _srun_poses_as_hydra():
            launcher = SRUN
        with suppress(KeyError, ValueError):
            return Launch(launcher, int(os.environ[variables.rank]), int(size))
    return Launch(None, 0, 1)


def _srun_poses_as_hydra() -> bool:
    """srun sets the PMI variables too, but only Hydra itself sets MPI_LOCALNRANKS."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and "MPI_LOCALNRANKS" not in os.environ


def library_name() -> str:
    """The name and version of the MPI library that mpi4py loaded."""
    from mpi4py import MPI

    name, version = MPI.get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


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
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    check_world()
    return MPI.COMM_WORLD


def check_world() -> None:
    """Refuse a world of one rank if the launcher started several."""
    from mpi4py import MPI

    if MPI.COMM_WORLD.size > 1:
        return
    started = launch()
    if started.several:
        raise _mismatch(started)


def launcher_process() -> int | None:
    """The outermost launcher among this process's ancestors. Raises OSError where there is no /proc."""
    found = None
    pid = os.getppid()
    while pid and Path(f"/proc/{pid}/comm").read_text().startswith(LAUNCHER_PROCESSES):
        found = pid
        pid = _parent_of(pid)
    return found


def _parent_of(pid: int) -> int:
    """The file reads "PID (NAME) STATE PARENT ...", and the name may hold spaces and brackets."""
    _, _, after_name = Path(f"/proc/{pid}/stat").read_text().rpartition(")")
    _state, parent, *_ = after_name.split()
    return int(parent)


def on_terminal() -> bool:
    """Whether stderr ends on a terminal. A launcher puts pipes in between, so ask where its own output goes."""
    if sys.stderr.isatty():
        return True
    if launch().launcher is None:
        return False
    with suppress(OSError):
        pid = launcher_process()
        return pid is not None and os.readlink(f"/proc/{pid}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False
