"""Turns stop signals into a flag, which the ranks then agree on."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from types import FrameType

from .mpi.shared_memory import unlink_segments

STOP_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
KILLED_BY_SIGNAL = 128  # shells report such a death as this exit code plus the signal's number

_Handler = Callable[[int, FrameType | None], object] | int | None


@contextmanager
def holding_back() -> Iterator[None]:
    """Keep SIGUSR1 pending until a `StopRequest` is entered.

    MPICH's own handler, which its start installs, would swallow it. Enter before any thread starts, since threads
    inherit this.
    """
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class StopRequest:
    """While entered, notes the stop signals that arrive, and does nothing else about them.

    Enter after MPI has started, since MPI libraries install handlers of their own. Entries may nest.
    """

    def __init__(self) -> None:
        self.numbers: set[int] = set()  # of the signals received
        self._previous: list[dict[signal.Signals, _Handler]] = []  # the handlers that each entry replaced

    @property
    def received(self) -> bool:
        return bool(self.numbers)

    def __enter__(self) -> "StopRequest":
        replaced: dict[signal.Signals, _Handler] = {}
        if threading.current_thread() is threading.main_thread():  # Python lets no other thread set handlers
            for number in STOP_SIGNALS:
                replaced[number] = signal.signal(number, self._receive)
            signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGUSR1])
        self._previous.append(replaced)
        return self

    def __exit__(self, *_: object) -> None:
        for number, handler in self._previous.pop().items():
            if handler is not None:  # None is a handler installed from C, which Python cannot put back
                signal.signal(number, handler)

    def _receive(self, number: int, _frame: object) -> None:
        self.numbers.add(number)

    @contextmanager
    def passing_on(self) -> Iterator["StopRequest"]:
        """Enter, and after the exit give each signal to the program's own handler, or let it have its usual effect."""
        try:
            with self:
                yield self
        finally:
            self._pass_on()

    def _pass_on(self) -> None:
        """SIGUSR1 only asks for the run to stop, so without a handler it does no more."""
        for number in STOP_SIGNALS:
            if number not in self.numbers:
                continue
            if signal.getsignal(number) != signal.SIG_DFL:
                signal.raise_signal(number)
            elif number != signal.SIGUSR1:
                _die_of(number)


def _die_of(number: int) -> None:
    """End by the signal's default action, which skips Python's and MPI's own cleaning up."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):  # it may be missing or closed
            stream.flush()
    unlink_segments()
    signal.raise_signal(number)
    # A container's first process gets here, since it is immune to signals that it does not handle.
    raise SystemExit(KILLED_BY_SIGNAL + number)


def ignore_stop_signals() -> None:
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
