"""What the launcher says of this process."""

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# The launchers, as messages name them.
OPEN_MPI = "Open MPI's mpirun"
HYDRA = "an MPICH-style mpiexec"
SRUN = "srun"

LAUNCHER_PROCESSES = ("mpirun", "mpiexec", "hydra_pmi_proxy", "orterun", "prterun")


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
# Any other launcher sets a variable such as MV2_COMM_WORLD_RANK or MPT_LRANK. Only MPI can tell more of its job.
_OTHER_LAUNCHERS = re.compile(r"(MPI|PMI|MPT|MV2)\w*RANK|^PMI_|^ALPS_APP_PE$")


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


def needs_mpi() -> bool:
    """Whether this process may have been started with others, or its program has loaded MPI."""
    has_a_rank = launch().launcher or any(map(_OTHER_LAUNCHERS.search, os.environ))
    return bool(has_a_rank) or "mpi4py.MPI" in sys.modules


def is_on_one_host() -> bool:
    """Whether the launcher says that it has started all ranks on this machine."""
    started = launch()
    if started.launcher == SRUN:
        return os.environ.get("SLURM_STEP_NUM_NODES") == "1"
    name = {OPEN_MPI: "OMPI_COMM_WORLD_LOCAL_SIZE", HYDRA: "MPI_LOCALNRANKS"}.get(started.launcher or "")
    knows_the_whole = started.launcher == OPEN_MPI or "PMI_SIZE" in os.environ
    return name is not None and knows_the_whole and os.environ.get(name) == str(started.size)


def _srun_poses_as_hydra() -> bool:
    """srun sets the PMI variables too, but only Hydra itself sets MPI_LOCALNRANKS."""
    return "SLURM_STEP_NUM_TASKS" in os.environ and "MPI_LOCALNRANKS" not in os.environ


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
