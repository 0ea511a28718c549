"""The one seam to the network: every vector that leaves an agent goes through `Exchange.swap`."""

import time
from dataclasses import dataclass

from ..arrays import Array
from ..runtime.team import Team
from ..runtime.waiting import wait_politely


@dataclass
class Traffic:
    rounds: int = 0
    bytes_sent: int = 0
    seconds: float = 0.0


class Exchange:
    def __init__(self, team: Team, neighbours: list[int]) -> None:
        self.degree, self._watchdog, self._nap = len(neighbours), team.watchdog, team.nap
        self._watchdog.neighbours = neighbours
        with self._watchdog.during("connecting to its neighbours"):
            # With reorder=True, Open MPI 4.1 can hang.
            self._comm = team.comm.Create_dist_graph_adjacent(neighbours, neighbours, reorder=False)

    def swap(self, mine: Array, theirs: Array, traffic: Traffic) -> None:
        """Send `mine` to each neighbour, and receive theirs into the rows of `theirs`."""
        start = time.perf_counter()
        with self._watchdog.during("exchanging vectors with its neighbours"):
            if self._nap:
                wait_politely(self._comm.Ineighbor_allgather(mine, theirs), self._nap)
            elif self.degree:
                self._comm.Neighbor_allgather(mine, theirs)
        traffic.rounds += 1
        traffic.bytes_sent += mine.nbytes * self.degree
        traffic.seconds += time.perf_counter() - start

    def close(self) -> None:
        self._comm.Free()
