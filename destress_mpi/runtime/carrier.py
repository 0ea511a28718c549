"""The seam to the other processes of a job. `Team` and `Exchange` ask no more of a way to reach them than this."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Protocol

from .threads import Host

if TYPE_CHECKING:  # numpy loads only once the threads are set
    from ..arrays import Array

Route = Mapping[int, int]  # how many rows go to each neighbouring rank, or come from it, in this order


class Link(Protocol):
    """One rank's connections to its neighbours."""

    def send(self, sent: "Array", received: "Array", in_background: bool) -> Callable[[], object]:
        """Begin a round, and return the function that waits until `received` is filled.

        If one rank wants the rows to travel `in_background`, before it calls that function, all must.
        """

    def close(self) -> None: ...


class Carrier(Protocol):
    """Moves numbers and bytes between the ranks. All of them call each method together, but for `abort`."""

    rank: int
    size: int
    host: Host
    library: str | None  # its name and version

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
