"""Keeping a job alive through `mpirun ... | head`.

That pipe is the launcher's, and every launcher kills the ranks once a write to it fails. So rank 0 stands in as a
second reader, which reads nothing until the real one has left. It needs Linux, and rank 0 on the launcher's host.
"""

import fcntl
import os
import select
import stat
import sys
import termios
import threading
import time
from contextlib import suppress

from .launcher import launcher_process

BACKLOG = 4096  # bytes unread; the pipe holds 64 kB, so the launcher is seldom stuck in a write by then
PAUSE = 0.2  # seconds between looks at the backlog
CHUNK = 2**16  # bytes in one read, which empties a full pipe


def stand_in_as_reader() -> None:
    """If the launcher writes to a pipe, hold that open from a thread for as long as this process lives."""
    with suppress(OSError):
        pid = launcher_process()
        path = f"/proc/{pid}/fd/1"
        if pid and stat.S_ISFIFO(os.stat(path).st_mode):
            threading.Thread(target=_stand_by, args=(path, _open_reader(path)), daemon=True).start()


def _open_reader(path: str) -> int:
    return os.open(path, os.O_RDONLY | os.O_NONBLOCK)


def _unread(reader: int) -> int:
    """The bytes that wait in the pipe."""
    return int.from_bytes(fcntl.ioctl(reader, termios.FIONREAD, bytes(4)), sys.byteorder)


def _has_reader(writer: int) -> bool:
    poller = select.poll()
    poller.register(writer, select.POLLERR)
    return not poller.poll(0)


def _stand_by(path: str, reader: int) -> None:
    """Wait until the real reader has left, and from then on discard all that comes."""
    with suppress(OSError):
        abandoned = False
        while not abandoned:
            time.sleep(PAUSE)
            if _unread(reader) >= BACKLOG:  # only by letting go for a moment can a slow reader be told from none
                writer = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
                os.close(reader)
                abandoned = not _has_reader(writer)
                reader = _open_reader(path)
                os.close(writer)
        os.set_blocking(reader, True)
        while os.read(reader, CHUNK):
            pass
