"""Ends this rank when one wait lasts too long. The launcher, or their own watchdogs, then end the others."""

import os
import socket
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..errors import EXIT_FAILED, listing
from .supervision import End, report

STALLED = "stalled"  # the reason that a supervisor is given
GRACE = 2.0  # seconds between reporting and exiting, so that the other waiting ranks report too
LONGEST_TICK = 0.5  # seconds between looks at the wait, and so the most by which a report is late
FEWEST_TICKS = 4  # in one timeout, so that a short one is kept closely too
LISTED_NEIGHBOURS = 16  # more would bury the rest of the report


class Watchdog:
    """A thread that looks now and then whether the rank is still in the same wait.

    Wrap whatever can block in `with watchdog.during("..."):`. That reads no clock, so it costs a round next to nothing.
    """

    def __init__(self, rank: int) -> None:
        self.rank = rank
        self.neighbours: Sequence[int] | None = None
        self.stage = "set-up"
        self.waited = 0.0  # seconds in the present wait
        self.in_loop = False
        self.longest_loop: float | None = None  # seconds
        self._doing: str | None = None  # None between waits
        self._waits = 0  # how many have begun, which tells a long wait from many short ones
        self._closed = threading.Event()

    def start(self, timeout: float) -> None:
        """Watch with this timeout from now on; 0 stops watching."""
        self._closed.set()
        self._closed = threading.Event()
        if timeout:
            threading.Thread(target=self._watch, args=(timeout, self._closed), daemon=True).start()

    @contextmanager
    def timing_loop(self) -> Iterator[None]:
        """Wrap an outer loop in this. From their length a supervisor knows how long a wait is too long."""
        started = time.perf_counter()
        self.in_loop = True
        yield
        self.in_loop = False
        self.longest_loop = max(self.longest_loop or 0.0, time.perf_counter() - started)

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
        tick = min(LONGEST_TICK, timeout / FEWEST_TICKS)
        waited = 0.0
        last_seen_wait = -1
        while not closed.wait(tick):
            doing = self._doing
            if doing and self._waits == last_seen_wait:
                waited += tick
            else:
                waited = 0.0
            last_seen_wait = self._waits
            self.waited = waited
            if waited >= timeout:
                self._give_up(f"waited {timeout:g} s while {doing} in {self.stage}")

    def _give_up(self, what: str) -> None:
        neighbours = ""
        if self.neighbours:
            neighbours = f" Its neighbours are ranks {listing(self.neighbours, LISTED_NEIGHBOURS)}."
        try:
            sys.stderr.write(
                f"error: stalled: rank {self.rank} on {socket.gethostname()} {what}.{neighbours} "
                "Look for a rank that did not report, or raise --timeout.\n"
            )
            sys.stderr.flush()
            report(End(EXIT_FAILED, STALLED))
            time.sleep(GRACE)
        finally:
            os._exit(EXIT_FAILED)  # MPI_Abort needs the network, which may be what failed
