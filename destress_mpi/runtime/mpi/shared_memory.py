"""Keeping a killed job from leaving its shared memory behind."""

import os
import re
from contextlib import suppress
from pathlib import Path


def unlink_segments() -> None:
    """Call once every rank has started MPI. The memory stays mapped, and goes with the last rank that uses it.

    MPICH 5 names its segment after the job and removes it only in MPI_Finalize. One that a kill leaves takes up
    /dev/shm, and crashes the job when Slurm requeues it on that node under the same name.
    """
    with suppress(OSError):
        mappings = Path("/proc/self/maps").read_bytes()
        for path in set(re.findall(rb" (/dev/shm/mpich_shm_\w+)$", mappings, re.MULTILINE)):
            os.unlink(path)
