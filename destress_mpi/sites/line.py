"""The pieces to and from one neighbour. Each is kept until its receipt, so a new connection goes on where one broke."""

import threading
from collections import deque
from itertools import islice

from ..runtime.messages import MessageError
from .frames import PIECE_BYTES, Farewell, Frame, Piece, Receipt

RECEIPT_SECONDS = 0.25  # that a receipt waits for a piece to travel with
MOST_UNREAD_PIECES = 64  # from here the connection is left unread, and gRPC holds the sender back


class Line:
    """Every method needs the lock. A `connection` is any object that stands for one; only the newest counts."""

    def __init__(self, lock: threading.Lock) -> None:
        self.changed = threading.Condition(lock)
        self.process: str | None = None  # of the other site
        self.connection: object | None = None
        self.trouble = ""  # why the last call failed
        self.inbox: deque[Piece] = deque()
        self.received = 0
        self.has_left = False  # the other site, by its farewell
        self.farewell: Farewell | None = None  # ours
        self._outbox: deque[Piece] = deque()
        self._delivered = 0  # the pieces before the outbox
        self._written = 0  # on this connection, or known to have arrived
        self._receipted = 0
        self._said_farewell = False

    @property
    def is_open(self) -> bool:
        return bool(self.connection) and not self.has_left

    def connect(self, process: str, delivered: int) -> object:
        self._note_receipt(delivered)
        if delivered < self._delivered:
            raise MessageError("it asks for pieces that it has confirmed")
        self.process = process
        self._written = delivered
        self._said_farewell = False
        self.connection = connection = object()
        self.trouble = ""
        self.changed.notify_all()
        return connection

    def disconnect(self) -> None:
        self.connection = None
        self.changed.notify_all()

    def send(self, kind: str, message: memoryview) -> None:
        for start in range(0, max(len(message), 1), PIECE_BYTES):
            number = self._delivered + len(self._outbox)
            self._outbox.append(Piece(number, 0, kind, len(message), message[start : start + PIECE_BYTES]))
        self.changed.notify_all()

    def next_frame(self, connection: object) -> Frame | None:
        """Wait for one to write; None once this connection is to end."""
        has_waited = False
        while connection is self.connection:
            unwritten = next(islice(self._outbox, self._written - self._delivered, None), None)
            if unwritten and not self.has_left:
                self._written += 1
                self._receipted = unwritten.received = self.received
                return unwritten
            if (self.farewell or self.has_left) and not self._said_farewell:
                self._said_farewell = True
                return self.farewell or Farewell()
            if self.has_left:
                break
            if has_waited and self._receipted < self.received:
                self._receipted = self.received
                return Receipt(self.received)
            has_waited = not self.changed.wait(RECEIPT_SECONDS)
        return None

    def wait_for_room(self, connection: object) -> None:
        while len(self.inbox) >= MOST_UNREAD_PIECES and connection is self.connection:
            self.changed.wait()

    def take(self, frame: Frame) -> None:
        """One that has arrived."""
        if isinstance(frame, Farewell):
            self.has_left = True
            self.changed.notify_all()
            return
        if not isinstance(frame, Piece | Receipt):
            raise MessageError(f"a {type(frame).__name__} came out of turn")
        self._note_receipt(frame.received)
        if isinstance(frame, Piece):
            if frame.number != self.received:
                raise MessageError(f"piece {frame.number} came in place of {self.received}")
            self.received += 1
            if not self.farewell:
                self.inbox.append(frame)

    def read(self) -> Piece:
        if len(self.inbox) >= MOST_UNREAD_PIECES:
            self.changed.notify_all()
        return self.inbox.popleft()

    def _note_receipt(self, delivered: int) -> None:
        if delivered > self._delivered + len(self._outbox):
            raise MessageError("it confirms pieces that were never sent")
        while self._delivered < delivered:
            self._outbox.popleft()
            self._delivered += 1
        self._written = max(self._written, self._delivered)
