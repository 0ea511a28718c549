"""A site's lines to its neighbours: meeting them, waiting for them, starting over and leaving.

The job is made in attempts. When a neighbour comes back as a new process, it has lost all that it was sent. The site
that notices begins the next attempt, and each that hears of a later attempt joins it. All go on from a checkpoint.

The job's thread calls `meet`, `send`, `receive` and `leave`. The transport's threads call the rest.
"""

import threading
import time
import uuid
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from ..errors import InputError, Interrupted, JobError, RunError, listing, printable
from ..runtime.messages import MessageError
from ..runtime.signals import StopRequest
from .frames import Farewell, Frame, Hello, Terms, pack, unpack
from .line import Line
from .terms import difference

TICK = 0.2  # seconds between looks at the clock and at signals
QUIET_SECONDS = 1.0  # of a wait, before it is worth a line
# A site whose own lines are all up waits this much longer, so that the one that knows who is missing speaks first.
GRACE_SECONDS = 10.0
# Once the run is ending, a message may still be on its way that lets this site find the cause for itself.
LAST_MESSAGE_SECONDS = 2.0
FAREWELL_SECONDS = 15.0  # that a site stays for neighbours that have yet to hear that it leaves
LAST_PIECES_SECONDS = 60.0  # the same, if they need its last pieces to finish


class StartOver(BaseException):
    """The attempt is over. It is no error, so nothing that handles errors may catch it."""


class Ended(Exception):
    """The run cannot go on, for a reason that all sites may hear."""

    def __init__(self, farewell: Farewell) -> None:
        super().__init__(farewell.reason)
        self.farewell = farewell

    def as_error(self, advice: str = "") -> JobError:
        kind = InputError if self.farewell.is_bad_input else RunError
        return kind(f"{printable(self.farewell.reason)} {advice}".strip())


class Connection(NamedTuple):
    """One gRPC stream, once both ends have said hello."""

    site: str
    line: Line
    token: object


class Mesh:
    """`note` is only ever called on the job's thread."""

    def __init__(
        self,
        name: str,
        neighbours: Iterable[str],
        absent: Collection[str],
        terms: Terms,
        timeout: float,
        stop: StopRequest,
        note: Callable[[str], None],
    ) -> None:
        self.name = name
        self.terms = terms
        self._absent = absent
        self._timeout = timeout
        self._stop = stop
        self._note = note
        self._process = uuid.uuid4().hex
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)
        self._lines = {site: Line(self._lock) for site in neighbours}
        self._attempt = 0
        self._joined: int | None = None  # the attempt that the job's thread is in
        self._ending: Farewell | None = None  # that a thread of the transport has found or heard
        self._farewell: Farewell | None = None  # once this site leaves
        self._is_closed = False
        self._knowing: set[str] = set()  # neighbours that have seen for themselves that the terms differ
        self._told_of = ""  # whom the site waits for

    def meet(self) -> None:
        """Join the latest attempt, once all neighbours are in it."""
        with self._lock:
            self._wait(lambda: all(line.process for line in self._lines.values()), awaited=None)
            self._joined = self._attempt

    def send(self, site: str, kind: str, message: bytes) -> None:
        with self._lock:
            self._check_attempt()
            self._lines[site].send(kind, memoryview(message))

    def receive(self, site: str, kind: str, sizes: range) -> bytearray:
        """The next message of this neighbour, which must be of this kind and have one of these sizes."""
        message = bytearray()
        total = None
        while len(message) != total:
            with self._lock:
                line = self._lines[site]
                self._wait(line.inbox.__len__, awaited=site)
                piece = line.read()
            if piece.kind != kind:
                raise self.blame(site, f"a {piece.kind[:20]!r} came in place of a {kind!r}")
            if piece.total not in sizes:
                wanted = f"{sizes[0]:,}" if len(sizes) == 1 else f"at most {sizes[-1]:,}"
                raise self.blame(site, f"its {kind} has {piece.total:,} bytes, and must have {wanted}")
            message += piece.content
            if total not in (None, piece.total) or len(message) > piece.total or (piece.total and not piece.content):
                raise self.blame(site, "its pieces do not add up")
            total = piece.total
        return message

    def blame(self, site: str, fault: object) -> Ended:
        return Ended(Farewell(f"{site} sent {self.name} a wrong message: {str(fault)[:500]}."))

    def leave(self, farewell: Farewell | None) -> None:
        """Without a farewell, the neighbours take it for a crash."""
        if farewell:
            self._say(farewell)
        with self._lock:
            self._is_closed = True
            for line in self._lines.values():
                line.disconnect()

    def _say(self, farewell: Farewell) -> None:
        """After all that is still to be sent. The site stays until its neighbours have heard it."""
        patience = FAREWELL_SECONDS if farewell.reason else LAST_PIECES_SECONDS
        deadline = time.monotonic() + min(patience, self._timeout or patience)
        signals = len(self._stop.numbers)

        def has_heard(site: str, line: Line) -> bool:
            is_given_up = site in (*self._knowing, *farewell.missing) or (self._stop.received and farewell.reason)
            return not line.connection and bool(line.has_left or is_given_up)

        with self._lock:
            self._farewell = farewell
            for line in self._lines.values():
                line.farewell = farewell
                line.inbox.clear()
                line.changed.notify_all()
            while time.monotonic() < deadline and len(self._stop.numbers) == signals:
                if all(has_heard(site, line) for site, line in self._lines.items()):
                    break
                self._changed.wait(TICK)

    def _check_attempt(self) -> None:
        if self._joined != self._attempt:
            raise StartOver

    def _wait(self, is_ready: Callable[[], object], awaited: str | None) -> None:
        """With the lock. `awaited` is None for a meeting."""
        started = time.monotonic()
        while True:
            if awaited:
                self._check_attempt()
            if is_ready():
                if self._told_of and not self._missing():
                    self._told_of = ""
                    self._note("sites     all neighbours are here")
                return
            waited = time.monotonic() - started
            may_still_come = awaited and self._lines[awaited].is_open and waited < LAST_MESSAGE_SECONDS
            if self._ending and not may_still_come:
                raise Ended(self._ending)
            for site, line in self._lines.items():
                if line.has_left and awaited in (site, None):
                    raise Ended(Farewell(f"{site} has ended its run, and {self.name} has not."))
            self._check_patience(waited, awaited)
            self._changed.wait(TICK)

    def _missing(self) -> list[str]:
        return [site for site, line in self._lines.items() if not (line.connection or line.has_left)]

    def _check_patience(self, waited: float, awaited: str | None) -> None:
        if waited < QUIET_SECONDS:
            return
        missing = self._missing()
        if self._stop.received and missing:
            raise Interrupted(f"stopped by a signal while waiting for {listing(missing)}.")
        causes = "; ".join(f"{site} ({self._lines[site].trouble or 'it has not called'})" for site in missing)
        if causes and causes != self._told_of:
            self._told_of = causes
            self._note(f"sites     waiting for {causes}")
        if not self._timeout or waited < self._timeout:
            return
        if missing:
            raise Ended(Farewell(f"{self.name} waited {self._timeout:g} s for {causes[:3000]}.", missing=missing))
        if waited > self._timeout + GRACE_SECONDS:
            raise Ended(Farewell(f"{awaited} sent {self.name} nothing for {self._timeout:g} s. Raise --timeout."))

    def wants_call(self, site: str) -> bool:
        with self._lock:
            return not (self._lines[site].has_left or site in self._knowing)

    def hello(self, site: str) -> Hello:
        with self._lock:
            return self._hello(site)

    def _hello(self, site: str) -> Hello:
        line = self._lines.get(site) or Line(self._lock)
        return Hello(self._process, line.process, self._attempt, line.received, self.terms)

    def greet(self, site: str, message: bytes) -> tuple[Connection | None, Hello]:
        """Take a site's first frame. Returns the connection if it is to go on, and the answer for a caller."""
        with self._lock:
            connection = None
            try:
                if site not in self._absent:  # Its call gets just the answer, whose terms name it as absent.
                    connection = self._connect(site, unpack(message))
            except MessageError as error:
                self._end(self.blame(site, error).farewell)
            self._changed.notify_all()
            return connection, self._hello(site)

    def _connect(self, site: str, hello: Frame) -> Connection | None:
        if not isinstance(hello, Hello):
            raise MessageError("it did not begin with a hello")
        if not self._has_same_terms(site, hello) or site not in self._lines or self._is_closed:
            return None
        self._follow_attempt(site, hello)
        if hello.attempt != self._attempt:
            return None
        line = self._lines[site]
        return Connection(site, line, line.connect(hello.process, hello.received))

    def _has_same_terms(self, site: str, hello: Hello) -> bool:
        """A difference ends the start. Later it is one site's slip on its return, which ends only that site."""
        differs = difference(self.name, self.terms, site, hello.terms)
        if differs and self._joined is None:
            self._knowing.add(site)
            self._end(Farewell(differs, is_bad_input=True))
        elif differs:
            self._trouble(site, printable(differs).partition(". ")[0])
        return not differs

    def _follow_attempt(self, site: str, hello: Hello) -> None:
        """Join a later attempt, or begin the next if either end is another process than it was in this one."""
        if hello.attempt > self._attempt:
            self._begin_attempt(hello.attempt)
        has_restarted = self._lines[site].process not in (None, hello.process)
        knows_earlier_process = hello.knows not in (None, self._process)
        if hello.attempt == self._attempt and (has_restarted or knows_earlier_process):
            self._begin_attempt(self._attempt + 1)

    def _begin_attempt(self, attempt: int) -> None:
        self._attempt = attempt
        for site, line in self._lines.items():
            line.disconnect()
            self._lines[site] = Line(self._lock)
            self._lines[site].farewell = self._farewell

    def _end(self, farewell: Farewell) -> None:
        self._ending = self._ending or farewell
        self._changed.notify_all()

    def outgoing(self, connection: Connection) -> Iterator[bytes]:
        while True:
            with self._lock:
                frame = connection.line.next_frame(connection.token)
            if frame is None:
                return
            yield pack(frame)

    def take_in(self, connection: Connection, messages: Iterable[bytes]) -> None:
        """Until the connection ends."""
        site, line, token = connection
        try:
            for message in messages:
                frame = unpack(message)
                with self._lock:
                    if isinstance(frame, Farewell) and frame.reason and token is line.connection:
                        self._end(frame)
                    line.wait_for_room(token)
                    if token is not line.connection:
                        return
                    line.take(frame)
                    self._changed.notify_all()
        except MessageError as error:
            with self._lock:
                self._end(self.blame(site, error).farewell)
        finally:
            with self._lock:
                if token is line.connection:
                    line.disconnect()
                self._changed.notify_all()

    def note_trouble(self, site: str, trouble: str) -> None:
        with self._lock:
            self._trouble(site, trouble)

    def _trouble(self, site: str, trouble: str) -> None:
        with suppress(KeyError):
            self._lines[site].trouble = trouble
