"""The seam to the other processes of a job. `Team` and `Exchange` ask no more of a way to reach them than this."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Protocol

from .threads import Host

if TYPE_CHECKING:  # numpy loads only once the threads are set
    from ..arrays import Array

Route = Mapping[int, int]  # how many rows go to each neighbouring rank, or come from it, in this order


class Link(Protocol):
    """One rank's connections to its neighbours."""

    def swap(self, sent: "Array", received: "Array", in_background: bool) -> None:
        """One round. If it is `in_background` on one rank, it is on all, and must leave the core to other threads."""

    def prepare(self, sent: "Array", received: "Array") -> Callable[[bool], None]:
        """`swap` for buffers that last until `close`, with one row for all. All ranks call this together."""
        return partial(self.swap, sent, received)

    def close(self) -> None: ...


class Carrier(Protocol):
    """Moves numbers and bytes between the ranks. All of them call each method together, but for `abort`."""

    rank: int
    size: int
    host: Host
    library: str | None  # its name and version
    takes_threads: bool  # whether any thread may use it, one at a time

    def add_up(self, values: "Array", nap: float = 0.0) -> None:
        """Replace each value by its sum over the ranks. A wait that may be long sleeps `nap` seconds between polls."""

    def gather(self, message: bytes) -> list[bytes]:
        """Every rank's message."""

    def scatter(self, messages: Sequence[bytes]) -> bytes:
        """This rank's message among those of rank 0. The other ranks pass none."""

    def first_if_all_come(self, message: bytes, seconds: float) -> bytes | None:
        """Rank 0's message; or None, and then the job must end, if some rank does not come here within the time."""

    def connect(self, sources: Route, destinations: Route, one_row_for_all: bool) -> Link:
        """With `one_row_for_all`, every rank sends a single row, which goes to each of its destinations."""

    def abort(self, code: int) -> None:
        """End all ranks with this exit code."""

    def close(self) -> None: ...
