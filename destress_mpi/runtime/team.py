"""All global collectives. They carry set-up and a few scalars; vectors go through `network.exchange`."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager
from contextvars import copy_context
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from .. import limits
from ..arrays import Array
from ..errors import InputError, Interrupted, JobError, RunError
from .carrier import Carrier
from .failure import abort
from .messages import MessageError, decode, encode
from .signals import StopRequest, ignore_stop_signals
from .watchdog import Watchdog

T = TypeVar("T")
HEARTBEAT = 0.25  # seconds between the ranks' reports on slow work, and so the delay of a signal that stops it
LEAST_PROGRESS = 1e-3  # seconds of processor time in a heartbeat; slow work that uses no more counts as idle
COMMON_WITHIN = 3.0  # seconds that a rank with an error waits to learn whether all the others have one too
# The seconds between polls. A longer wait has a longer nap, which leaves more of the cores to the ranks that work.
HEARTBEAT_NAP = 0.005
IDLE_NAP = 0.05


class _Heartbeat(NamedTuple):
    """Whether any rank is still at slow work, has made progress with it, has been asked to stop, or has failed."""

    busy: bool
    advancing: bool
    signalled: bool
    failed: bool


class Team:
    """The ranks of one job. Every method that communicates is collective.

    `doing` is a phrase such as "reading the data", with which a report of a stall says what the rank was waiting for.
    `kind` is the type that a value must have when it arrives; see `messages.py` for those that can be sent.
    """

    is_sites = False  # if so, the ranks trust neither each other's options nor each other with their paths and cells

    def __init__(self, carrier: Carrier, timeout: float = 0.0, stop: StopRequest | None = None) -> None:
        self.carrier = carrier
        self.rank = carrier.rank
        self.size = carrier.size
        self.timeout = timeout
        self.watchdog = Watchdog(self.rank)
        self.stop = stop or StopRequest()
        self.agreed_error: JobError | None = None
        self._is_running = False
        self.sums = 0  # how many `sum` has made
        self.is_discreet = self.is_sites  # if so, a rank's errors and its use of memory stay with it
        self.untold_error: JobError | None = None  # such an error, if no rank that speaks has one

    @property
    def speaks(self) -> bool:
        """Whether this rank has a user to tell things."""
        return self.rank == 0 or self.is_sites

    def name(self, rank: int) -> str:
        """For a message."""
        return f"rank {rank}"

    @property
    def own_name(self) -> str:
        return self.name(self.rank)

    @contextmanager
    def running(self) -> Iterator["Team"]:
        """Watch for stalls and signals, and let no rank leave alone: an error of its own aborts the job."""
        self.set_timeout(self.timeout)
        self._is_running = True
        try:
            with self.stop:
                yield self
        except BaseException as error:
            if error is not self.agreed_error and self.size > 1:
                abort(self.carrier, error)
            raise
        finally:
            self.watchdog.start(0)

    def leave(self) -> None:
        """Close the carrier under the watchdog, and let no late signal change the exit code.

        This is the last act of a process that is nothing but a rank of this job.
        """
        ignore_stop_signals()
        self.watchdog.start(self.timeout)
        with self.watchdog.during("shutting MPI down"):
            self.carrier.close()

    def set_timeout(self, timeout: float) -> None:
        self.timeout = timeout
        self.watchdog.start(timeout)

    def agreed(self, error: JobError) -> JobError:
        """Mark an error that every rank is about to raise."""
        self.agreed_error = error
        return error

    def agreed_if_common(self, error: JobError) -> JobError:
        """Mark an error if every rank comes here with one soon. If not, it stays this rank's own, and aborts."""
        told = RunError("") if self.is_discreet else error
        first = self.carrier.first_if_all_come(encode(told), COMMON_WITHIN)
        if first is None:
            return error
        return self.agreed(error if self.is_discreet else self._read(first, JobError, 0, "sharing an error"))

    def share_signals(self) -> None:
        """Make a signal that one rank received count as received by all."""
        for numbers in self.gather(self.stop.numbers, set[int], "sharing the signals"):
            self.stop.numbers.update(numbers)

    def sum(self, values: Sequence[float] | Array, doing: str) -> Array:
        """The sum over the ranks of each value, in float64."""
        total = np.array(values, float)
        if total.nbytes > limits.MESSAGE_BYTES:
            halves = np.array_split(total.ravel(), 2)
            return np.concatenate([self.sum(half, doing) for half in halves]).reshape(total.shape)
        self.sums += 1
        with self.watchdog.during(doing):
            self.carrier.add_up(total)
        return total

    def meet(self, doing: str) -> None:
        """Return once all ranks are here."""
        self.sum([0], doing)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """The sums of this block are an observer's, which no result needs."""
        before = self.sums
        yield
        self.sums = before

    def wait_for_all(self) -> None:
        """Sleep until all ranks are here, with no timeout: the others may be at work in teams of their own."""
        self.carrier.add_up(np.zeros(1), IDLE_NAP)

    def gather(self, value: T, kind: Any, doing: str) -> list[T]:
        """Every rank's value, on every rank."""
        with self.watchdog.during(doing):
            messages = self.carrier.gather(encode(value))
        return [self._read(message, kind, rank, doing) for rank, message in enumerate(messages)]

    def gather_joined(self, items: list[T], kind: Any, doing: str) -> list[T]:
        """The items of all ranks, each of this kind, in one list."""
        return [item for rank_items in self.gather(items, list[kind], doing) for item in rank_items]

    def confirm(self, view: str, doing: str) -> None:
        """Make sure that all have this view, even if a rank that passes messages on lies. Only sites can tell."""

    def broadcast(self, value: Any, kind: Any, doing: str, root: int = 0) -> Any:
        """The value of rank 0, or of another `root`. What the other ranks pass is ignored."""
        with self.watchdog.during(doing):
            messages = self.carrier.gather(encode(value) if self.rank == root else b"")
        return self._read(messages[root], kind, root, doing)

    def scatter(self, values: Sequence[T] | None, kind: Any, doing: str) -> T:
        """This rank's item of rank 0's values."""
        messages = [b"", *map(encode, values[1:])] if values else []  # rank 0's own need not be copied
        with self.watchdog.during(doing):
            message = self.carrier.scatter(messages)
        return values[0] if values else self._read(message, kind, 0, doing)

    def each(self, doing: str, work: Callable[[], T], slow: bool = False) -> T:
        """Do local work on every rank. If it raises a JobError anywhere, all ranks raise the first one.

        `slow` work may outlast the timeout for as long as it makes progress, and a signal can stop it.
        """
        if slow and self._is_running:
            outcome, failed_ranks = self._in_background(doing, work)
        else:
            outcome = _attempt(work)
            (failed_ranks,) = self.sum([outcome.exception() is not None], doing)
        if failed_ranks:
            raise self._first_error(outcome, doing)
        return outcome.result()

    def _first_error(self, own: Future[Any], doing: str) -> JobError:
        failure = self.first_failure(cast(JobError | None, own.exception()), doing)
        return self.agreed(failure or RunError(f"a rank failed while {doing}."))

    def first_failure(self, failure: JobError | None, doing: str) -> JobError | None:
        """Among those of all ranks. One may quote cells or name files, so a discreet team tells only who has one."""
        if not self.is_discreet:
            return next(filter(None, self.gather(failure, JobError | None, doing)), None)
        is_bad_input = None if failure is None else isinstance(failure, InputError)
        for rank, found in enumerate(self.gather(is_bad_input, bool | None, doing)):
            if found is not None:
                self.untold_error = failure if rank == self.rank and not self.speaks else None
                kind = InputError if found else RunError
                return failure or kind(f"{self.name(rank)} had an error while {doing}. Its own output says what it is.")
        return None

    def wrong_message(self, sender: int, doing: str, fault: object) -> Exception:
        return RunError(
            f"rank {sender} sent a wrong message while {doing}: {fault}. Install the same version on every host."
        )

    def check_shapes(self, by_rank: Sequence[Sequence[Array]], shape: tuple[int, ...], doing: str) -> None:
        """A message's type does not cover the shapes of its arrays, and numpy would stretch some wrong ones to fit."""
        for rank, arrays in enumerate(by_rank):
            if any(array.shape != shape or array.dtype.kind not in "iuf" for array in arrays):
                raise self.wrong_message(rank, doing, f"its arrays are not numbers in the shape {shape}")

    def _read(self, message: bytes, kind: Any, sender: int, doing: str) -> Any:
        try:
            return decode(message, kind)
        except MessageError as error:
            raise self.wrong_message(sender, doing, error) from error

    def lead(self, doing: str, work: Callable[[], T], slow: bool = False) -> T | None:
        """Like `each`, but only rank 0 works; the others get None."""
        if self.rank == 0:
            return self.each(doing, work, slow)
        return self.each(doing, lambda: None, slow)

    def each_speaker(self, doing: str, work: Callable[[], T], slow: bool = False) -> T | None:
        """Like `lead`, but every rank that `speaks` works."""
        return self.each(doing, work if self.speaks else lambda: None, slow)

    def share_notes(self, notes: list[str], doing: str) -> list[str]:
        """Those of all ranks, for the user. A site's stay with it."""
        return notes if self.is_sites else self.gather_joined(notes, str, doing)

    def collect(self, doing: str, work: Callable[[], list[T]], kind: Any, slow: bool = False) -> list[T]:
        """Like `each`, but every rank gets the items that the work gave on all."""
        if slow:
            return self.gather_joined(self.each(doing, work, slow), kind, doing)
        outcome = _attempt(work)
        by_rank = self.gather(None if outcome.exception() else outcome.result(), list[kind] | None, doing)
        if any(items is None for items in by_rank):
            raise self._first_error(outcome, doing)
        return [item for items in by_rank for item in items or ()]

    def decide(self, doing: str, work: Callable[[], T], kind: Any) -> T:
        """Like `lead`, but every rank gets the result."""
        return self.broadcast(self.lead(doing, work), kind, doing)

    def _in_background(self, doing: str, work: Callable[[], T]) -> tuple[Future[T], bool]:
        """Do the work in a thread, and keep in touch with the other ranks until all have done theirs.

        Returns what came of it, and whether it failed on any rank.
        """
        outcome = _start_thread(work)
        idle_beats = 0
        while True:
            time_before = _time_of_other_threads()
            busy = not wait([outcome], HEARTBEAT).done
            if not busy and not isinstance(outcome.exception(), JobError | None):
                outcome.result()  # an unexpected error aborts the job, so it need not wait for the other ranks
            failed = not busy and outcome.exception() is not None
            advancing = busy and _time_of_other_threads() - time_before > LEAST_PROGRESS
            anywhere = self._share_heartbeat(_Heartbeat(busy, advancing, self.stop.received, failed), doing)
            if not anywhere.busy:
                return outcome, anywhere.failed
            if anywhere.signalled:
                raise self.agreed(Interrupted(f"stopped by a signal while {doing}."))
            if anywhere.advancing:
                idle_beats = 0
            else:
                idle_beats += 1
            if self.timeout and idle_beats * HEARTBEAT > self.timeout:
                stuck = self.gather(busy, bool, doing).index(True)
                message = f"stalled: {self.name(stuck)} did nothing for {self.timeout:g} s while {doing}."
                raise self.agreed(RunError(message))

    def _share_heartbeat(self, mine: _Heartbeat, doing: str) -> _Heartbeat:
        """Each flag is set if it is on any rank. This always naps, since the ranks that work may need the cores."""
        counts = np.array(mine, float)
        with self.watchdog.during(doing):
            self.carrier.add_up(counts, HEARTBEAT_NAP)
        return _Heartbeat(*(counts > 0))


def _start_thread(work: Callable[[], T]) -> Future[T]:
    """Unlike an executor's thread, this one does not keep the process alive if its work is abandoned."""
    outcome: Future[T] = Future()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=copy_context().run, args=(run,), daemon=True).start()  # numpy's errstate is in the context
    return outcome


def _attempt(work: Callable[[], T]) -> Future[T]:
    """Its result, or its JobError."""
    outcome: Future[T] = Future()
    try:
        outcome.set_result(work())
    except JobError as error:
        outcome.set_exception(error)
    return outcome


def _time_of_other_threads() -> float:
    """The processor time that this process has used outside the calling thread."""
    return time.process_time() - time.thread_time()
