"""Ending the whole job for an error that only this rank knows of."""

import sys
import time
import traceback

from mpi4py import MPI

from ..errors import EXIT_FAILED, JobError, out_of_memory


def abort(comm: MPI.Comm, error: BaseException) -> None:
    try:
        # If many ranks fail alike, the lowest reports and its abort silences the rest.
        time.sleep(min(0.6 * comm.rank, 1.5))
        if isinstance(error, JobError):
            sys.stderr.write(f"error: {error}\n")
        elif isinstance(error, MemoryError):
            sys.stderr.write(f"error: rank {comm.rank} is {out_of_memory(error)}\n")
        else:
            trace = "".join(traceback.format_exception(error))
            sys.stderr.write(f"{trace}error: rank {comm.rank} failed with {type(error).__name__}: {error}\n")
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # launchers drop output that is still on its way when the job aborts
    finally:
        comm.Abort(error.exit_code if isinstance(error, JobError) else EXIT_FAILED)
