"""Waiting politely. A rank that spins takes a core from other ranks, from its own gradient, or from the network."""

import os
import time
from itertools import repeat
from typing import NamedTuple

from mpi4py import MPI

from ..threads import Host
from .starting import OVERSUBSCRIBED, YIELDING

POLLS = 14  # MPICH handles one message for each poll, and a round is several messages for each neighbour
NAP_PER_RANK = 3e-5  # seconds, for each rank that shares a core. Much longer naps leave a fast core idle
SHORTEST_NAP = 1e-4  # seconds; the system would stretch a shorter one to about this
NAP_SHARE = 0.05  # of the wait so far, and so the most that napping adds to a long one
REMOTE_NAP = 1e-3  # seconds, at most. MPI moves a long message only within a poll


class Waiting(NamedTuple):
    """How long a rank sleeps between two bursts of polls: a share of its wait so far, within these bounds."""

    shortest_nap: float = 0.0
    longest_nap: float = 0.0  # 0 where MPI's own waiting is better

    @classmethod
    def on(cls, host: Host, ranks: int) -> "Waiting":
        """Where ranks outnumber cores, MPICH spins, and its launcher gives each rank a session of its own, which
        makes yielding the core of little use under Linux. Open MPI's own yielding works, where it is on."""
        nap = 0.0
        if host.ranks > host.cores and not _open_mpi_yields():
            nap = max(NAP_PER_RANK * host.ranks / host.cores, SHORTEST_NAP)
        spans_hosts = host.ranks < ranks
        longest_nap = max(nap, REMOTE_NAP) if spans_hosts else nap
        return cls(shortest_nap=nap, longest_nap=longest_nap)

    def at_least(self, shortest_nap: float, longest_nap: float) -> "Waiting":
        return Waiting(max(self.shortest_nap, shortest_nap), max(self.longest_nap, longest_nap))

    def wait(self, request: MPI.Request) -> None:
        shortest_nap, longest_nap = self
        if not longest_nap:
            request.Wait()
            return
        started = time.perf_counter()
        while True not in map(MPI.Request.Test, repeat(request, POLLS)):  # map keeps the polling loop in C.
            nap = max(NAP_SHARE * (time.perf_counter() - started), shortest_nap)
            if nap >= SHORTEST_NAP:
                time.sleep(min(nap, longest_nap))


def _open_mpi_yields() -> bool:
    setting = os.environ.get(YIELDING, os.environ.get(OVERSUBSCRIBED))
    return setting in ("1", "true") and MPI.get_vendor()[0] == "Open MPI"
