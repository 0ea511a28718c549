"""A rank that cannot start. It may be the only one, and cannot ask the others, yet the user should get one error."""

import os
import socket
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from ..errors import InputError
from . import supervision
from .carrier import Carrier
from .failure import OUTPUT_DELAY, abort
from .launcher import HYDRA, OPEN_MPI, launch
from .mpi.starting import SeparateJobsError

EXPLAINING_SECONDS = 5.0  # for the first rank to explain and so end the job, before another takes itself for alone


def explain(error: InputError) -> None:
    """For an error before MPI has started: see that it is shown, and that the other ranks do not wait for this one."""
    started = launch()
    message = str(error) if started.reports_errors else _as_this_ranks(error)
    if supervision.settings():
        supervision.report(supervision.End(error.exit_code, type(error).__name__, message))
    else:
        if not started.reports_errors:
            time.sleep(EXPLAINING_SECONDS)
        if started.reports_errors or not _another_rank_explains(error):
            print(f"error: {message}", file=sys.stderr, flush=True)
    if started.launcher == HYDRA and started.several:
        time.sleep(OUTPUT_DELAY)
        _abort_under_hydra(error.exit_code)


def _as_this_ranks(cause: object) -> str:
    return f"rank {launch().rank} on {socket.gethostname()} cannot start: {cause}"


def _another_rank_explains(error: InputError) -> bool:
    """Under launchers such as srun, a rank outlives the one that has explained, and so learns nothing from waiting."""
    if launch().launcher in (HYDRA, OPEN_MPI):
        return False
    is_first_on_node = os.environ.get("SLURM_LOCALID", "0") == "0"
    return isinstance(error, SeparateJobsError) or not is_first_on_node


def _abort_under_hydra(code: int) -> None:
    """It overlooks the exit of a rank that never started MPI. This is MPI_Abort, in the wire protocol of PMI-1."""
    command = f"cmd=abort exitcode={code}\n".encode()
    with suppress(OSError, KeyError, ValueError):
        if "PMI_FD" in os.environ:
            os.write(int(os.environ["PMI_FD"]), command)
            return
        host, _, port = os.environ["PMI_PORT"].rpartition(":")
        with socket.create_connection((host, int(port)), EXPLAINING_SECONDS) as launcher:
            launcher.sendall(f"cmd=initack pmiid={os.environ['PMI_ID']}\n".encode())
            launcher.recv(1)
            launcher.sendall(command)
            time.sleep(OUTPUT_DELAY)  # to close with its answer unread would reset the connection


@contextmanager
def importing(carrier: Carrier) -> Iterator[None]:
    """Wrap the imports that follow MPI's start in this, since one host may lack a package that the others have."""
    try:
        yield
    except ImportError as error:
        if carrier.size > 1:
            abort(carrier, InputError(_as_this_ranks(f"{error}. Install the same packages on every host.")))
        raise
