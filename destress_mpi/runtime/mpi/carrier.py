"""The ranks of an MPI communicator. Only buffers travel: mpi4py's calls in lower case would unpickle what arrives."""

import struct
import time
from array import array
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from ... import limits
from ..carrier import Route
from ..messages import decode, encode
from ..threads import Cores, Host, own_cores, share_of
from .library import library_name
from .waiting import SHORTEST_NAP, Waiting

if TYPE_CHECKING:
    from ...arrays import Array

ERROR_NAP = 1e-3  # seconds between polls, while a rank with an error waits for the others
BACKGROUND_NAPS = (2e-4, 1e-3)  # the least and the most, while another thread computes
HEAD_BYTES = 1016
HEAD = struct.Struct(f"q{HEAD_BYTES}s")


class MpiCarrier:
    """A `Carrier` that takes the communicator over. Closing that of the world shuts MPI down."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm
        self.rank = comm.rank
        self.size = comm.size
        self.library: str | None = library_name()
        self.host = _describe_host(comm)
        self.takes_threads = MPI.Query_thread() >= MPI.THREAD_SERIALIZED
        # Blocking and non-blocking collectives do not match, so if one host is crowded, all use the latter.
        naps = array("d", Waiting.on(self.host, self.size))
        comm.Allreduce(MPI.IN_PLACE, naps, MPI.MAX)
        self.waiting = Waiting(*naps)
        # A rank may have an error while the others are in the middle of a collective on `comm`.
        self._error_comm = comm.Dup()

    def add_up(self, values: "Array", nap: float = 0.0) -> None:
        waiting = self.waiting.at_least(SHORTEST_NAP, nap) if nap else self.waiting
        if waiting.longest_nap:
            waiting.wait(self.comm.Iallreduce(MPI.IN_PLACE, values))
        else:
            self.comm.Allreduce(MPI.IN_PLACE, values)

    def gather(self, message: bytes) -> list[bytes]:
        return _gather(self.comm, message, self.waiting)

    def scatter(self, messages: Sequence[bytes]) -> bytes:
        lengths = array("q", [len(message) for message in messages] or [0] * self.size)
        self.waiting.wait(self.comm.Ibcast(lengths))
        parts = []
        for piece, counts in _pieces(lengths):
            joined = b"".join(message[piece] for message in messages)
            parts.append(bytearray(counts[self.rank]))
            self.waiting.wait(self.comm.Iscatterv((joined, counts), parts[-1]))
        return b"".join(parts)

    def first_if_all_come(self, message: bytes, seconds: float) -> bytes | None:
        request = self._error_comm.Ibarrier()
        deadline = time.monotonic() + seconds
        while not request.Test():
            if time.monotonic() > deadline:
                return None
            time.sleep(ERROR_NAP)
        return _gather(self._error_comm, message, self.waiting)[0]

    def connect(self, sources: Route, destinations: Route, one_row_for_all: bool) -> "GraphLink":
        # With reorder=True, Open MPI 4.1 can hang.
        graph = self.comm.Create_dist_graph_adjacent(list(sources), list(destinations), reorder=False)
        return GraphLink(graph, None if one_row_for_all else (sources, destinations), self.waiting)

    def abort(self, code: int) -> None:
        self.comm.Abort(code)

    def close(self) -> None:
        if self.comm == MPI.COMM_WORLD:
            self.comm.Barrier()  # no rank may exit before rank 0 has printed its last line
            MPI.Finalize()
        else:
            self._error_comm.Free()
            self.comm.Free()


class GraphLink:
    """A `Link` by `Neighbor_allgather`; or, with the routes of its sources and destinations, `Neighbor_alltoallv`."""

    def __init__(self, graph: MPI.Distgraphcomm, routes: tuple[Route, Route] | None, waiting: Waiting) -> None:
        self._graph = graph
        self._routes = routes
        self._waiting = waiting
        self._blocking = graph.Neighbor_alltoallv if routes else graph.Neighbor_allgather
        self._non_blocking = graph.Ineighbor_alltoallv if routes else graph.Ineighbor_allgather
        self._persistent: list[MPI.Prequest] = []

    def swap(self, sent: "Array", received: "Array", in_background: bool) -> None:
        buffers: tuple[Any, Any] = (sent, received)
        if self._routes:
            sources, destinations = self._routes
            width = sent.shape[1]
            send_counts = [width * rows for rows in destinations.values()]
            receive_counts = [width * rows for rows in sources.values()]
            buffers = ((sent, send_counts), (received, receive_counts))
        if self._waiting.longest_nap or in_background:
            self._wait(self._non_blocking(*buffers), in_background)
        else:
            self._blocking(*buffers)

    def prepare(self, sent: "Array", received: "Array") -> Callable[[bool], None]:
        try:
            request = self._graph.Neighbor_allgather_init(sent, received)
        except NotImplementedError:  # Persistent collectives came with MPI 4.
            return partial(self.swap, sent, received)
        self._persistent.append(request)

        def swap(in_background: bool) -> None:
            request.Start()
            self._wait(request, in_background)

        return swap

    def _wait(self, request: MPI.Request, in_background: bool) -> None:
        waiting = self._waiting.at_least(*BACKGROUND_NAPS) if in_background else self._waiting
        waiting.wait(request)

    def close(self) -> None:
        for request in self._persistent:
            request.Free()
        self._graph.Free()


def _describe_host(comm: MPI.Intracomm) -> Host:
    host_comm = comm.Split_type(MPI.COMM_TYPE_SHARED)
    messages = _gather(host_comm, encode(own_cores()), Waiting())
    host_comm.Free()
    host = share_of([decode(message, Cores) for message in messages])
    if comm.size < MPI.COMM_WORLD.size:  # other groups of ranks may be using the spare cores
        return host._replace(threads=1)
    return host


def _gather(comm: MPI.Comm, message: bytes, waiting: Waiting) -> list[bytes]:
    """The first call carries each message's length and its head. Most have no more, and each call takes time."""
    slots = bytearray(HEAD.size * comm.size)
    waiting.wait(comm.Iallgather(HEAD.pack(len(message), message), slots))
    heads = list(HEAD.iter_unpack(slots))
    messages = [head[:length] for length, head in heads]
    message = message[HEAD_BYTES:]
    lengths = [max(length - HEAD_BYTES, 0) for length, _ in heads]
    for piece, counts in _pieces(lengths):
        joined = bytearray(sum(counts))
        waiting.wait(comm.Iallgatherv(message[piece], (joined, counts)))
        for rank, (start, end) in enumerate(pairwise(accumulate(counts, initial=0))):
            messages[rank] += joined[start:end]
    return messages


def _pieces(lengths: Sequence[int]) -> Iterator[tuple[slice, list[int]]]:
    """For each call that messages of these lengths need: the part of them that it carries, and each one's bytes."""
    most = limits.MESSAGE_BYTES // len(lengths)
    for start in range(0, max(lengths), most):
        yield slice(start, start + most), [min(max(length - start, 0), most) for length in lengths]
