"""Waiting politely when ranks outnumber cores."""

import os
import time

from mpi4py import MPI

from ..threads import Host
from .starting import OVERSUBSCRIBED, YIELDING

POLLS = 14  # MPICH handles one message for each poll, and a round is several messages for each neighbour
NAP_PER_RANK = 1e-4  # seconds, for each rank that shares a core


def nap_length(host: Host) -> float:
    """How long a waiting rank sleeps between polls; 0 where blocking calls are better.

    MPICH spins, and its launcher gives each rank a session of its own, which makes yielding the core of little
    use under Linux. Open MPI's own yielding works, where it is on.
    """
    if host.ranks <= host.cores or _open_mpi_yields():
        return 0.0
    return NAP_PER_RANK * host.ranks / host.cores


def _open_mpi_yields() -> bool:
    setting = os.environ.get(YIELDING, os.environ.get(OVERSUBSCRIBED))
    return setting in ("1", "true") and MPI.get_vendor()[0] == "Open MPI"


def wait(request: MPI.Request, nap: float, longest_nap: float = 0.0) -> None:
    """Wait for the request. With a `nap`, sleep for so many seconds after each burst of polls.

    The naps double until they are the `longest_nap`, so that a short wait stays short and a long one costs little.
    """
    longest_nap = max(nap, longest_nap)
    if longest_nap and not nap:
        nap = NAP_PER_RANK
    if not nap:
        request.Wait()
        return
    while True:
        for _ in range(POLLS):
            if request.Test():
                return
        time.sleep(nap)
        nap = min(2 * nap, longest_nap)
