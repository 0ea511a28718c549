"""The one seam to the network: every vector that leaves a rank goes through `Exchange.swap`.

A graph that changes goes through a cycle of rounds. A round's `phase` is its position in that cycle, and so is
always 0 on a fixed graph.
"""

import time
from collections.abc import Callable

import numpy as np
from numpy.typing import DTypeLike

from .. import limits
from ..arrays import Array
from ..runtime.team import Team
from .local import LocalNetwork, Wiring

HUGE_PAGE = 2**21  # bytes
HUGE_PAGES_FROM = HUGE_PAGE // 4  # bytes; a smaller buffer would leave most of such a page unused
CONNECTING = "connecting to its neighbours"


class Traffic:
    """What the agents' network carried, whichever ranks host them."""

    def __init__(self, network: LocalNetwork) -> None:
        self.rounds = 0
        self.seconds = 0.0
        self.widest_message = 0  # in bytes
        self._network = network
        self._degrees = np.array([wiring.degrees for wiring in network.wirings], np.int64)  # by phase and own agent
        # All arcs of a round carry the same number of bytes, so one count for each phase serves all agents.
        self._bytes_per_arc = [0] * len(network.wirings)
        self._restored_bytes = np.zeros(len(network.agents), np.int64)
        self._restored_total = 0  # of all ranks

    def count(self, message_bytes: int, rounds: int = 1, phase: int = 0) -> None:
        """Add rounds in which every agent sends a message of this size to each of its neighbours."""
        self.rounds += rounds
        self._bytes_per_arc[phase] += rounds * message_bytes
        self.note_message(message_bytes)

    def note_message(self, message_bytes: int) -> None:
        """A budget in bytes takes every later round to be as wide as the widest so far."""
        self.widest_message = max(self.widest_message, message_bytes)

    @property
    def bytes_sent(self) -> Array:
        """By each of this rank's agents."""
        return self._restored_bytes + self._bytes_per_arc @ self._degrees

    @property
    def mean_bytes_sent(self) -> float:
        """Over the agents of all ranks. Every rank knows it, with no collective."""
        sent = sum(size * arcs for size, arcs in zip(self._bytes_per_arc, self._network.arc_counts, strict=True))
        return (self._restored_total + sent) / self._network.agent_count

    def restore(self, rounds: int, bytes_sent: list[int], total: int) -> None:
        """Go on from the counts of a checkpoint. `total` is the bytes of all ranks' agents."""
        self._restored_total = total
        self.rounds = rounds
        self._bytes_per_arc = [0] * len(self._bytes_per_arc)
        self._restored_bytes = np.array(bytes_sent)


class Buffer:
    """Memory for messages that grows as needed, and holds nothing between uses."""

    def __init__(self) -> None:
        self._bytes = np.empty(0, np.uint8)
        self._views: dict[tuple[int, int, DTypeLike], Array] = {}

    def take(self, rows: int, width: int, dtype: DTypeLike) -> Array:
        """The same array for the same arguments, until the buffer has to grow."""
        view = self._views.get((rows, width, dtype))
        if view is not None:
            return view
        length = rows * width * np.dtype(dtype).itemsize
        if length > len(self._bytes):
            self._views = {}
            self._bytes = _allocate(length)
        view = np.ndarray((rows, width), dtype, self._bytes.data)
        self._views[rows, width, dtype] = view
        return view


def _allocate(length: int) -> Array:
    """Bytes for messages. Between ranks of one host Linux pins every page that MPI copies, so huge pages are faster."""
    if length < HUGE_PAGES_FROM:
        return np.empty(length, np.uint8)
    # The two spare pages leave room to align the start, and reach the 4 MB from which numpy asks for huge pages.
    block = np.empty(length + 2 * HUGE_PAGE, np.uint8)
    start = HUGE_PAGE - block.ctypes.data % HUGE_PAGE
    return block[start : start + length]


class Exchange:
    """Sends vectors to the neighbours, through a `Link` for each phase.

    With one agent on each rank, all neighbours get the same vector. With more, each neighbouring rank gets just the
    vectors that it needs.
    """

    def __init__(self, team: Team, network: LocalNetwork) -> None:
        self.team = team
        self.network = network
        self.alone = team.size == 1
        self.buffer = Buffer()  # for callers to build their messages in
        self._outbox = Buffer()
        self._one_agent_each = network.agent_count == team.size
        self._watchdog = team.watchdog
        self._watchdog.neighbours = sorted({rank for wiring in network.wirings for rank in wiring.sources})
        with self._watchdog.during(CONNECTING):
            self._links = [
                team.carrier.connect(wiring.sources, wiring.destinations, self._one_agent_each)
                for wiring in network.wirings
            ]
        self._most_row_bytes = _most_row_bytes(team, network)

    def new_traffic(self) -> Traffic:
        """A new count of rounds and bytes, at zero."""
        return Traffic(self.network)

    def swap(
        self, mine: Array, theirs: Array, traffic: Traffic, phase: int = 0, meanwhile: Callable[[], None] | None = None
    ) -> None:
        """One round: send each row of `mine` to the ranks of its agent's neighbours, and fill `theirs` with the halo.

        If one rank has work to do `meanwhile`, all must.
        """
        row_bytes = mine.nbytes // len(mine)
        traffic.count(row_bytes, 1, phase)
        if self.alone:
            if meanwhile:
                meanwhile()
        elif row_bytes <= self._most_row_bytes:
            self._transfer(mine, theirs, traffic, phase, meanwhile)
        else:
            self._transfer_in_pieces(mine, theirs, traffic, phase, meanwhile)

    def _transfer(
        self, mine: Array, theirs: Array, traffic: Traffic, phase: int, meanwhile: Callable[[], None] | None
    ) -> None:
        """One call of the link. Its time is added to `traffic`, without that of the work done meanwhile."""
        sent = mine if self._one_agent_each else self._outgoing(mine, self.network.wirings[phase])
        started = time.perf_counter()
        wait = self._links[phase].send(sent, theirs, in_background=meanwhile is not None)
        if meanwhile:
            meanwhile()
            started = time.perf_counter()
        with self._watchdog.during("exchanging vectors with its neighbours"):
            wait()
        traffic.seconds += time.perf_counter() - started

    def _transfer_in_pieces(
        self, mine: Array, theirs: Array, traffic: Traffic, phase: int, meanwhile: Callable[[], None] | None
    ) -> None:
        """For rows that are too long for MPI's 32-bit counts: one call for each range of columns."""
        piece_width = max(1, self._most_row_bytes // mine.itemsize)
        for first in range(0, mine.shape[1], piece_width):
            piece = slice(first, first + piece_width)
            sent = np.ascontiguousarray(mine[:, piece])
            received = np.empty((len(theirs), sent.shape[1]), theirs.dtype)
            self._transfer(sent, received, traffic, phase, meanwhile)
            theirs[:, piece] = received
            meanwhile = None  # the work is done once, during the first piece

    def _outgoing(self, mine: Array, wiring: Wiring) -> Array:
        """A copy of the rows that are sent, in the order of their destinations."""
        outbox = self._outbox.take(len(wiring.outgoing), mine.shape[1], mine.dtype)
        return mine.take(wiring.outgoing, axis=0, out=outbox, mode="clip")  # the default mode would go through a copy

    def close(self) -> None:
        for link in self._links:
            link.close()


def _most_row_bytes(team: Team, network: LocalNetwork) -> int:
    """How much of each row fits in one MPI call.

    Every rank must cut a round into the same pieces, so all go by the one that moves the most rows.
    """
    own_rows = max(max(len(wiring.outgoing), wiring.halo_size, 1) for wiring in network.wirings)
    most_rows = max(team.gather(own_rows, int, CONNECTING))
    return limits.MESSAGE_BYTES // most_rows
