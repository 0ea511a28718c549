"""The one seam to the network: every vector that leaves a rank goes through `Exchange.swap`."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from .. import limits
from ..arrays import Array
from ..runtime.team import Team
from ..runtime.waiting import wait_politely
from .place import Place, Wiring

HUGE_PAGE = 2**21


class Traffic:
    """What the agents' network carried, whichever ranks host them."""

    def __init__(self, place: Place) -> None:
        self.rounds, self.seconds = 0, 0.0
        self._degrees = np.array([wiring.degrees for wiring in place.wirings], np.int64)
        self._lengths, self._earlier = [0] * len(place.wirings), np.zeros(len(place.agents), np.int64)

    def count(self, message_bytes: int, rounds: int = 1, phase: int = 0) -> None:
        self.rounds += rounds
        self._lengths[phase] += rounds * message_bytes

    @property
    def bytes_sent(self) -> Array:
        """By each of this rank's agents."""
        return self._earlier + self._lengths @ self._degrees

    def restore(self, rounds: int, bytes_sent: list[int]) -> None:
        self.rounds, self._lengths, self._earlier = rounds, [0] * len(self._lengths), np.array(bytes_sent)


class Buffer:
    """Memory for messages that grows as needed, and holds nothing between uses."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)
        self._views: dict[tuple[int, int, Any], Array] = {}

    def take(self, rows: int, width: int, dtype: DTypeLike) -> Array:
        """The same array for the same arguments, until the buffer has to grow."""
        if (known := self._views.get((rows, width, dtype))) is not None:
            return known
        if (length := rows * width * np.dtype(dtype).itemsize) > len(self._bytes):
            self._views = {}
        if length > len(self._bytes) and length < HUGE_PAGE // 4:
            self._bytes = np.empty(length, np.uint8)
        elif length > len(self._bytes):
            # Between ranks of one host Linux pins every page that MPI copies, so few, huge pages are faster.
            block = np.empty(length + 2 * HUGE_PAGE, np.uint8)  # numpy asks for them from 4 MB
            self._bytes = block[HUGE_PAGE - block.ctypes.data % HUGE_PAGE :][:length]
        return self._views.setdefault((rows, width, dtype), np.ndarray((rows, width), dtype, self._bytes.data))


class Exchange:
    """A graph communicator for each round of the network's cycle, which `phase` counts."""

    def __init__(self, team: Team, place: Place) -> None:
        self.place, self.alone, self.buffer = place, team.size == 1, Buffer()
        self._watchdog, self._nap, self._outbox = team.watchdog, team.nap, Buffer()
        self._one_each = place.total == team.size
        self._watchdog.neighbours = sorted({rank for wiring in place.wirings for rank in wiring.sources})
        with self._watchdog.during("connecting to its neighbours"):
            self._comms = [
                # With reorder=True, Open MPI 4.1 can hang.
                team.comm.Create_dist_graph_adjacent(list(wiring.sources), list(wiring.destinations), reorder=False)
                for wiring in place.wirings
            ]
        # Every rank must cut a round into the same pieces, so all go by the one that moves the most rows.
        rows = max(max(len(wiring.outgoing), wiring.guests, 1) for wiring in place.wirings)
        most_rows = max(team.gather(rows, "connecting to its neighbours"))
        self._row_bytes = limits.MESSAGE_BYTES // most_rows  # of each row, in one call
        kind = "allgather" if self._one_each else "alltoallv"
        self._calls = [(getattr(comm, f"Neighbor_{kind}"), getattr(comm, f"Ineighbor_{kind}")) for comm in self._comms]

    def meter(self) -> Traffic:
        return Traffic(self.place)

    def swap(
        self, mine: Array, theirs: Array, traffic: Traffic, phase: int = 0, meanwhile: Callable[[], None] | None = None
    ) -> None:
        """Send each row of `mine` to the ranks of its agent's neighbours, and receive the guests' rows.

        If one rank has work to do `meanwhile`, all must, since blocking and non-blocking collectives do not match.
        """
        row_bytes = mine.nbytes // len(mine)
        traffic.count(row_bytes, 1, phase)
        if self.alone:
            return meanwhile() if meanwhile else None
        if row_bytes <= self._row_bytes:
            return self._transfer(mine, theirs, traffic, phase, meanwhile)
        columns = max(1, self._row_bytes // mine.itemsize)
        for first in range(0, mine.shape[1], columns):
            piece = slice(first, first + columns)
            sent = np.ascontiguousarray(mine[:, piece])
            received = np.empty((len(theirs), sent.shape[1]), theirs.dtype)
            self._transfer(sent, received, traffic, phase, meanwhile)
            theirs[:, piece] = received
            meanwhile = None

    def _transfer(
        self, mine: Array, theirs: Array, traffic: Traffic, phase: int, meanwhile: Callable[[], None] | None
    ) -> None:
        """One MPI call."""
        buffers = (mine, theirs) if self._one_each else self._packed(mine, theirs, self.place.wirings[phase])
        start, (block, begin) = time.perf_counter(), self._calls[phase]
        request = begin(*buffers) if self._nap or meanwhile else None
        if meanwhile:
            meanwhile()
            start = time.perf_counter()
        with self._watchdog.during("exchanging vectors with its neighbours"):
            if request is None:
                block(*buffers)
            elif self._nap:
                wait_politely(request, self._nap)
            else:
                request.Wait()
        traffic.seconds += time.perf_counter() - start

    def _packed(self, mine: Array, theirs: Array, wiring: Wiring) -> tuple[Any, Any]:
        width = mine.shape[1]
        outbox = self._outbox.take(len(wiring.outgoing), width, mine.dtype)
        mine.take(wiring.outgoing, 0, outbox, "clip")
        sent, received = ([width * rows for rows in ranks.values()] for ranks in (wiring.destinations, wiring.sources))
        return [outbox, sent], [theirs, received]

    def close(self) -> None:
        for comm in self._comms:
            comm.Free()
