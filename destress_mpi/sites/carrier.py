"""The `Carrier` of a site. It speaks only to its neighbours: sums and set-up are passed along a spanning tree."""

import sys
from collections.abc import Sequence
from typing import NamedTuple

import grpc
import msgspec
import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import RunError
from ..runtime.carrier import Link, Route
from ..runtime.threads import own_cores, share_of
from .mesh import Mesh

LENGTH_BYTES = 16  # at most, that MessagePack adds to each of a list's messages


class Tree(NamedTuple):
    """Of shortest paths, from the rank that is nearest to all others."""

    root: int
    children: dict[int, list[int]]
    depth: int

    @classmethod
    def of(cls, neighbours: list[list[int]]) -> "Tree":
        return min((cls._from(root, neighbours) for root in range(len(neighbours))), key=lambda tree: tree.depth)

    @classmethod
    def _from(cls, root: int, neighbours: list[list[int]]) -> "Tree":
        depths = {root: 0}
        children = {}
        order = [root]
        for rank in order:  # a breadth-first search, since the list grows as it is read
            children[rank] = [other for other in neighbours[rank] if other not in depths]
            depths |= dict.fromkeys(children[rank], depths[rank] + 1)
            order += children[rank]
        return cls(root, children, max(depths.values()))

    def parent(self, rank: int) -> int | None:
        return next((other for other, children in self.children.items() if rank in children), None)

    def branch(self, rank: int) -> list[int]:
        """The rank, and then each of its children's branches."""
        return [rank, *(other for child in self.children[rank] for other in self.branch(child))]


class SiteCarrier:
    """For one attempt. `names` are those of the ranks."""

    library: str | None = f"gRPC {grpc.__version__}"
    takes_threads = True

    def __init__(self, mesh: Mesh, names: list[str], neighbours: list[list[int]]) -> None:
        self.rank = names.index(mesh.name)
        self.size = len(names)
        self.host = share_of([own_cores()])
        self.names = names
        self._mesh = mesh
        self._neighbours = neighbours[self.rank]
        self._tree = Tree.of(neighbours)
        self._parent = self._tree.parent(self.rank)
        self._children = self._tree.children[self.rank]

    def add_up(self, values: Array, nap: float = 0.0) -> None:
        """The root's total goes to all, so all have the same bits."""
        for child in self._children:
            values += self.receive_like(values, child, "sum")
        if self._parent is not None:
            self.send([self._parent], "sum", values.tobytes())
            values[...] = self.receive_like(values, self._parent, "sum")
        self.send(self._children, "sum", values.tobytes())

    def gather(self, message: bytes) -> list[bytes]:
        if len(message) > limits.SITE_MESSAGE_BYTES:
            raise RunError(
                f"set-up would send {len(message):,} bytes at once, and the limit between sites is "
                f"{limits.SITE_MESSAGE_BYTES:,}. Use fewer columns."
            )
        messages = [message]
        for child in self._children:
            messages += self._receive_list(child, len(self._tree.branch(child)))
        if self._parent is not None:
            self.send([self._parent], "gather", msgspec.msgpack.encode(messages))
            messages = self._receive_list(self._parent, self.size)
        if self._children:
            self.send(self._children, "gather", msgspec.msgpack.encode(messages))
        by_rank = dict(zip(self._tree.branch(self._tree.root), messages, strict=True))
        return [by_rank[rank] for rank in range(self.size)]

    def scatter(self, messages: Sequence[bytes]) -> bytes:
        raise NotImplementedError("a part would pass through sites that it is not meant for, so each works out its own")

    def first_if_all_come(self, message: bytes, seconds: float) -> bytes | None:
        """A site's error stays with it."""
        return None

    def connect(self, sources: Route, destinations: Route, one_row_for_all: bool) -> "SiteLink":
        assert one_row_for_all and {*sources, *destinations} <= set(self._neighbours)
        return SiteLink(self, list(sources), list(destinations))

    def abort(self, code: int) -> None:
        sys.exit(code)

    def close(self) -> None:
        """The mesh outlasts it."""

    def send(self, ranks: list[int], kind: str, message: bytes) -> None:
        for rank in ranks:
            self._mesh.send(self.names[rank], kind, message)

    def receive_like(self, like: Array, rank: int, kind: str) -> Array:
        message = self._mesh.receive(self.names[rank], kind, range(like.nbytes, like.nbytes + 1))
        return np.frombuffer(message, like.dtype).reshape(like.shape)

    def _receive_list(self, rank: int, count: int) -> list[bytes]:
        site = self.names[rank]
        message = self._mesh.receive(site, "gather", range(count * (limits.SITE_MESSAGE_BYTES + LENGTH_BYTES)))
        try:  # A tuple's length is checked before its items take any memory.
            messages = msgspec.msgpack.decode(message, type=tuple[(bytes,) * count])  # type: ignore[misc]
        except msgspec.MsgspecError as error:
            raise self._mesh.blame(site, error) from error
        if max(map(len, messages)) > limits.SITE_MESSAGE_BYTES:
            raise self._mesh.blame(site, f"a part is longer than {limits.SITE_MESSAGE_BYTES:,} bytes")
        return list(messages)


class SiteLink(Link):
    """It sleeps while it waits, and so is the same in the background."""

    def __init__(self, carrier: SiteCarrier, sources: list[int], destinations: list[int]) -> None:
        self._carrier = carrier
        self._sources = sources
        self._destinations = destinations

    def swap(self, sent: Array, received: Array, in_background: bool) -> None:
        self._carrier.send(self._destinations, "round", sent.tobytes())
        for row, source in zip(received, self._sources, strict=True):
            row[...] = self._carrier.receive_like(row, source, "round")

    def close(self) -> None:
        """It holds nothing."""
