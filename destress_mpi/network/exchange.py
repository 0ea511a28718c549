"""The one seam to the network: every vector that leaves a rank goes through `Exchange`.

A graph that changes goes through a cycle of rounds. A round's `phase` is its position in that cycle, and so is
always 0 on a fixed graph.
"""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from .. import limits
from ..arrays import Array
from ..runtime.team import Team
from .local import LocalNetwork, Wiring

HUGE_PAGE = 2**21  # bytes
HUGE_PAGES_FROM = HUGE_PAGE // 4  # bytes; a smaller buffer would leave most of such a page unused
LONGEST_PREPARED = 2**19  # bytes of a row. Longer ones take far more time than it takes to set a round up
MOST_PREPARED = 16  # lengths. Each keeps its memory, and a user's method may have ever new ones
CONNECTING = "connecting to its neighbours"
EXCHANGING = "exchanging vectors with its neighbours"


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
        self._prepared_lengths: set[int] = set()
        self._lasting: dict[tuple[int, int, np.dtype], Array] = {}  # by shape and type
        self._prepared: dict[int, Callable[[bool], None]] = {}  # by the address that they send from
        self.is_in_background = False
        self._courier = ThreadPoolExecutor(1)
        self._under_way = threading.Event()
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

    def swap(self, mine: Array, theirs: Array, traffic: Traffic, phase: int = 0) -> None:
        """One round: send each row of `mine` to its agent's neighbours, and fill `theirs` with the halo."""
        row_bytes = mine.nbytes // len(mine)
        traffic.count(row_bytes, 1, phase)
        if self.alone:
            return
        if row_bytes <= self._most_row_bytes:
            self._transfer(mine, theirs, traffic, phase)
        else:
            self._transfer_in_pieces(mine, theirs, traffic, phase)

    def stack(self, rows: int, width: int, dtype: np.dtype) -> Array:
        """Memory for the messages of rounds that may be `prepared`. It holds nothing between uses."""
        row_bytes = width * dtype.itemsize
        if self._may_prepare(row_bytes):
            self._prepared_lengths.add(row_bytes)
        if row_bytes not in self._prepared_lengths:
            return self.buffer.take(rows, width, dtype)
        if (rows, width, dtype) not in self._lasting:
            self._lasting[rows, width, dtype] = Buffer().take(rows, width, dtype)
        return self._lasting[rows, width, dtype]

    def prepared(self, mine: Array, theirs: Array, traffic: Traffic, phase: int) -> Callable[[], None]:
        """`swap` for rows of a `stack`, to be called again and again.

        In a stack, `theirs` is always in the same place. All ranks call this together.
        """
        row_bytes = mine.nbytes // len(mine)
        if row_bytes not in self._prepared_lengths:
            return partial(self.swap, mine, theirs, traffic, phase)
        if mine.ctypes.data not in self._prepared:
            with self._watchdog.during(EXCHANGING):
                self._prepared[mine.ctypes.data] = self._links[0].prepare(mine, theirs)
        transfer = self._prepared[mine.ctypes.data]

        def swap() -> None:
            traffic.count(row_bytes)
            self._timed(transfer, traffic)

        return swap

    def _may_prepare(self, row_bytes: int) -> bool:
        """All ranks come to the same answer."""
        is_simple = self._one_agent_each and len(self._links) == 1 and not self.alone
        is_short = row_bytes <= min(LONGEST_PREPARED, self._most_row_bytes)
        return is_simple and is_short and len(self._prepared_lengths) < MOST_PREPARED

    @contextmanager
    def in_background(self, rounds: Callable[[], list[Array]]) -> Iterator[list[Array]]:
        """Make the rounds while the block runs, which must not communicate. After it, the list has their results."""
        results: list[Array] = []
        self.is_in_background = True
        travelling = self._start(rounds)
        try:
            yield results
        finally:
            travelling.exception()  # This waits, since even an error may be shared only after the rounds.
            self.is_in_background = False
        results.extend(travelling.result())

    def _start(self, rounds: Callable[[], list[Array]]) -> Future[list[Array]]:
        """In the second thread. Where MPI bears none, the rounds are over when this returns."""
        if not self.team.carrier.takes_threads:
            finished: Future[list[Array]] = Future()
            finished.set_result(rounds())
            return finished
        self._under_way.clear()
        travelling = self._courier.submit(copy_context().run, rounds)  # numpy's errstate is in the context
        travelling.add_done_callback(lambda _: self._under_way.set())
        self._under_way.wait()  # or the caller might take the only core before anything is sent
        return travelling

    def _transfer(self, mine: Array, theirs: Array, traffic: Traffic, phase: int) -> None:
        """One call of the link."""
        sent = mine if self._one_agent_each else self._outgoing(mine, self.network.wirings[phase])
        self._timed(partial(self._links[phase].swap, sent, theirs), traffic)

    def _timed(self, transfer: Callable[[bool], None], traffic: Traffic) -> None:
        if self.is_in_background:
            self._under_way.set()
        started = time.perf_counter()
        with self._watchdog.during(EXCHANGING):
            transfer(self.is_in_background)
        traffic.seconds += time.perf_counter() - started

    def _transfer_in_pieces(self, mine: Array, theirs: Array, traffic: Traffic, phase: int) -> None:
        """For rows that are too long for MPI's 32-bit counts: one call for each range of columns."""
        piece_width = max(1, self._most_row_bytes // mine.itemsize)
        for first in range(0, mine.shape[1], piece_width):
            piece = slice(first, first + piece_width)
            sent = np.ascontiguousarray(mine[:, piece])
            received = np.empty((len(theirs), sent.shape[1]), theirs.dtype)
            self._transfer(sent, received, traffic, phase)
            theirs[:, piece] = received

    def _outgoing(self, mine: Array, wiring: Wiring) -> Array:
        """A copy of the rows that are sent, in the order of their destinations."""
        outbox = self._outbox.take(len(wiring.outgoing), mine.shape[1], mine.dtype)
        return mine.take(wiring.outgoing, axis=0, out=outbox, mode="clip")  # the default mode would go through a copy

    def close(self) -> None:
        self._courier.shutdown(wait=False)
        for link in self._links:
            link.close()


def _most_row_bytes(team: Team, network: LocalNetwork) -> int:
    """How much of each row fits in one MPI call.

    Every rank must cut a round into the same pieces, so all go by the one that moves the most rows.
    """
    own_rows = max(max(len(wiring.outgoing), wiring.halo_size, 1) for wiring in network.wirings)
    most_rows = max(team.gather(own_rows, int, CONNECTING))
    return limits.MESSAGE_BYTES // most_rows
