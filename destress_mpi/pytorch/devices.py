"""Which GPU a rank takes."""

import os

import torch

from ..runtime.launcher import launch

# Of Open MPI, PALS, MPICH and srun. Slurm's comes last, since it is also set where another launcher runs in its job.
LOCAL_RANK_VARIABLES = ("OMPI_COMM_WORLD_LOCAL_RANK", "PALS_LOCAL_RANKID", "MPI_LOCALRANKID", "SLURM_LOCALID")


def local_device() -> torch.device:
    """This rank's GPU, or the CPU if it sees none. The ranks of a host take its GPUs in turn.

    It does not communicate, so one rank alone, a factory, or a program without MPI may call it.
    """
    if not torch.cuda.is_available():
        return torch.device("cpu")
    return torch.device("cuda", _rank_on_host() % torch.cuda.device_count())


def _rank_on_host() -> int:
    for name in LOCAL_RANK_VARIABLES:
        if name in os.environ:
            return int(os.environ[name])
    return launch().rank  # Launchers fill one host after the other, so this takes the GPUs in turn as well.
