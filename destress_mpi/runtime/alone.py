"""A job of one process, which needs no MPI."""

import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING

from .carrier import Link, Route
from .threads import own_cores, share_of

if TYPE_CHECKING:
    from ..arrays import Array


class Alone(Link):
    """The `Carrier` of a rank that has no others, and so also its `Link`, to no neighbours."""

    rank = 0
    size = 1
    library: str | None = None
    takes_threads = False  # and has no use for them

    def __init__(self) -> None:
        self.host = share_of([own_cores()])

    def add_up(self, values: "Array", nap: float = 0.0) -> None:
        """They are their own sums."""

    def gather(self, message: bytes) -> list[bytes]:
        return [message]

    def scatter(self, messages: Sequence[bytes]) -> bytes:
        return messages[0]

    def first_if_all_come(self, message: bytes, seconds: float) -> bytes | None:
        return message

    def connect(self, sources: Route, destinations: Route, one_row_for_all: bool) -> "Alone":
        return self

    def swap(self, sent: "Array", received: "Array", in_background: bool) -> None:
        """There is nobody to send to."""

    def abort(self, code: int) -> None:
        sys.exit(code)

    def close(self) -> None:
        """It holds nothing."""
