"""All global collectives. They carry set-up and a few scalars; vectors go through `network.exchange`."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5

from .. import limits
from ..arrays import Array
from ..errors import Interrupted, JobError, RunError
from .failure import abort
from .signals import StopRequest, ignore_stop_signals
from .threads import Host
from .waiting import nap_length, wait_politely
from .watchdog import Watchdog

T = TypeVar("T")
HEARTBEAT = 0.25  # seconds
COMMON_WITHIN = 3.0


class Team:
    """The ranks of one job. Every method is collective."""

    def __init__(self, comm: MPI.Intracomm, host: Host, timeout: float = 0.0, stop: StopRequest | None = None) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.timeout = timeout
        # Blocking and non-blocking collectives do not match, so if one host is crowded, all use the latter.
        self.nap = max(comm.allgather(nap_length(host)))
        self.watchdog = Watchdog(self.rank)
        self.stop = stop or StopRequest()
        self.agreed_error: JobError | None = None
        self._aside = comm.Dup()  # for `agreed_if_common`, which may meet other ranks in the middle of a collective

    @contextmanager
    def running(self) -> Iterator["Team"]:
        """Watch for stalls and signals, and let no rank leave alone: an error of its own aborts the job."""
        self.set_timeout(self.timeout)
        try:
            with self.stop:
                yield self
        except BaseException as error:
            if error is not self.agreed_error and self.size > 1:
                abort(self.comm, error)
            raise
        finally:
            self.watchdog.start(0)

    def leave(self) -> None:
        """The last act of a process that owns MPI: finalise under the watchdog, and let no late signal change
        the exit code."""
        ignore_stop_signals()
        self.watchdog.start(self.timeout)
        with self.watchdog.during("shutting MPI down"):
            self.comm.Barrier()  # rank 0 has said all it has to say
            MPI.Finalize()

    def set_timeout(self, timeout: float) -> None:
        self.timeout = timeout
        self.watchdog.start(timeout)

    def agreed(self, error: JobError) -> JobError:
        """Mark an error that every rank is about to raise."""
        self.agreed_error = error
        return error

    def agreed_if_common(self, error: JobError) -> JobError:
        """Mark an error if every rank comes here with one soon. If not, it stays this rank's own, and aborts."""
        request, deadline = self._aside.Ibarrier(), time.monotonic() + COMMON_WITHIN
        while not request.Test():
            if time.monotonic() > deadline:
                return error
            time.sleep(1e-3)
        return self.agreed(self._aside.bcast(error))

    def share_signals(self) -> None:
        """Make a signal that one rank received count as received by all."""
        for numbers in self.gather(list(self.stop.numbers), "sharing the signals"):
            self.stop.numbers.update(numbers)

    def close(self) -> None:
        self._aside.Free()
        self.comm.Free()

    def sum(self, values: Sequence[float] | Array, doing: str) -> Array:
        total = np.array(values, float)
        if total.nbytes > limits.MESSAGE_BYTES:
            halves = np.array_split(total.ravel(), 2)
            return np.concatenate([self.sum(half, doing) for half in halves]).reshape(total.shape)
        with self.watchdog.during(doing):
            if self.nap:
                wait_politely(self.comm.Iallreduce(MPI.IN_PLACE, total), self.nap)
            else:
                self.comm.Allreduce(MPI.IN_PLACE, total)
        return total

    def _meet(self) -> None:
        """Before a collective that has no non-blocking form, so that no rank spins in it for long."""
        if self.nap:
            wait_politely(self.comm.Ibarrier(), self.nap)

    def wait_for_all(self) -> None:
        """Asleep, and for as long as it takes: the others may be at work in teams of their own."""
        wait_politely(self.comm.Ibarrier(), 0.05)

    def gather(self, value: T, doing: str) -> list[T]:
        with self.watchdog.during(doing):
            self._meet()
            return self.comm.allgather(value)

    def broadcast(self, value: Any, doing: str) -> Any:
        with self.watchdog.during(doing):
            self._meet()
            return self.comm.bcast(value)

    def scatter(self, values: Sequence[T] | None, doing: str) -> T:
        with self.watchdog.during(doing):
            return pkl5.Intracomm(self.comm).scatter(values)  # a dense graph's weights can pass 2 GiB

    def each(self, doing: str, work: Callable[[], T], slow: bool = False) -> T:
        """Do local work on every rank. If it raises a JobError anywhere, all ranks raise the first one.

        `slow` work may outlast the timeout for as long as it makes progress, and a signal can stop it.
        """
        result: Any = None
        failure = None
        finish = self._in_background(doing, work) if slow else work
        try:
            result = finish()
        except JobError as error:
            failure = error
        if self.sum([failure is not None], doing)[0]:
            raise self.agreed(next(error for error in self.gather(failure, doing) if error))
        return result

    def lead(self, doing: str, work: Callable[[], T], slow: bool = False) -> T | None:
        """Like `each`, but only rank 0 works; the others get None."""
        return self.each(doing, work if self.rank == 0 else lambda: None, slow)

    def _in_background(self, doing: str, work: Callable[[], T]) -> Callable[[], T]:
        outcome: Future[T] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        threading.Thread(target=run, daemon=True).start()
        idle_beats = 0
        while True:
            before = time.process_time() - time.thread_time()
            busy = not wait([outcome], HEARTBEAT).done
            if not busy and not isinstance(outcome.exception(), JobError | None):
                outcome.result()
            advancing = busy and time.process_time() - time.thread_time() - before > 1e-3
            flags = np.array([busy, advancing, self.stop.received], float)
            with self.watchdog.during(doing):
                wait_politely(self.comm.Iallreduce(MPI.IN_PLACE, flags), 0.005)  # others may need the cores
            if not flags[0]:
                return outcome.result
            if flags[2]:
                raise self.agreed(Interrupted(f"stopped by a signal while {doing}."))
            idle_beats = 0 if flags[1] else idle_beats + 1
            if self.timeout and idle_beats * HEARTBEAT > self.timeout:
                stuck = self.gather(busy, doing).index(True)
                raise self.agreed(RunError(f"stalled: rank {stuck} did nothing for {self.timeout:g} s while {doing}."))
