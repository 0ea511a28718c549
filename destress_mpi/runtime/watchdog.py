"""Ends this rank when one wait lasts too long. The launcher, or their own watchdogs, then end the others."""

import os
import socket
import sys
import threading
import time
from collections.abc import Sequence

from ..errors import EXIT_FAILED, listing

GRACE = 2.0  # seconds between reporting and exiting, so that the other waiting ranks report too


class Watchdog:
    """Wrap whatever can block in `with watchdog.during("..."):`."""

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.neighbours: Sequence[int] | None = None
        self.stage = "set-up"
        self._doing: str | None = None
        self._waits = 0
        self._closed = threading.Event()

    def start(self, timeout: float) -> None:
        """Watch with this timeout from now on; 0 stops watching."""
        self._closed.set()
        self._closed = threading.Event()
        if timeout:
            threading.Thread(target=self._watch, args=(timeout, self._closed), daemon=True).start()

    def during(self, doing: str) -> "Watchdog":
        self._waits += 1
        self._doing = doing
        return self

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._doing = None

    def _watch(self, timeout: float, closed: threading.Event) -> None:
        # Counting ticks, not reading a clock, lets a job that was suspended as a whole go on.
        tick, waited, seen = min(0.5, timeout / 4), 0.0, -1
        while not closed.wait(tick):
            doing = self._doing
            waited = waited + tick if doing and self._waits == seen else 0.0
            seen = self._waits
            if waited >= timeout:
                self._give_up(f"waited {timeout:g} s while {doing} in {self.stage}")

    def _give_up(self, what: str) -> None:
        neighbours = f" Its neighbours are ranks {listing(self.neighbours, 16)}." if self.neighbours else ""
        try:
            sys.stderr.write(
                f"error: stalled: rank {self.rank} on {socket.gethostname()} {what}.{neighbours} "
                "Look for a rank that did not report, or raise --timeout.\n"
            )
            sys.stderr.flush()
            time.sleep(GRACE)
        finally:
            os._exit(EXIT_FAILED)  # MPI_Abort needs the network, which may be what failed
