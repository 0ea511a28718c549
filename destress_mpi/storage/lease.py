"""Keeping two jobs out of one run folder, without locks: on Lustre with `localflock`, every node gets the same lock.

The owner keeps rewriting a small file. A job that finds the file watches it, and takes over if it stays as it is.
"""

import json
import os
import socket
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..errors import EXIT_FAILED, FolderInUseError
from ..files import write_failure
from ..runtime import supervision

OWNER = ".owner"
HEARTBEAT_SECONDS = 0.5  # between two rewrites of that file
# An owner that is silent for this long counts as dead. A longer time would bear a slower file system, but a resume
# after a crash on another host has to wait for it.
EXPIRY_SECONDS = 4.0


def in_use(folder: Path) -> FolderInUseError:
    return FolderInUseError(f"{folder} is in use by another job. Wait, or choose another --out.")


def _machine() -> str:
    """A name for this host, boot and process namespace, within which a process id names one process."""
    with suppress(OSError):
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


def _has_ended(content: bytes) -> bool:
    """Whether the owner that wrote this is known to be gone. That can be seen only on its own machine."""
    try:
        owner = json.loads(content)
        if owner["machine"] == _machine():
            os.kill(owner["pid"], 0)  # signal 0 only asks whether the process exists
    except ProcessLookupError:
        return True
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return False


def _launch_id() -> str | None:
    settings = supervision.settings()
    return settings.launch_id if settings else None


def was_given_up(folder: Path) -> bool:
    """Whether the folder's owner is an earlier job of this job's supervisor, which has then given it up for lost."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        launch_id = json.loads((folder / OWNER).read_bytes())["launch"]
        return launch_id is not None and launch_id == _launch_id()
    return False


def is_held_with(folder: Path, token: str) -> bool:
    """Whether this is the folder of the lease with that token, and not one of the same name on another disk."""
    with suppress(OSError):
        # Listing the folder makes a network file system look again, and not trust what it saw before.
        return OWNER in os.listdir(folder) and token.encode() in (folder / OWNER).read_bytes()
    return False


def remove_if_held_by(folder: Path, has_ended: Callable[[int], bool]) -> None:
    """Remove the lease of a process of this machine that has ended, so that the next job need not wait for it."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        owner = json.loads((folder / OWNER).read_bytes())
        if owner["machine"] == _machine() and has_ended(owner["pid"]):
            (folder / OWNER).unlink()


class Lease:
    """This job's ownership of a folder, which a thread renews until `release`."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / OWNER
        self.token = os.urandom(8).hex()
        self._released = threading.Event()
        try:
            with suppress(FileNotFoundError):
                self._wait_for_expiry()
            with open(self._path, "xb") as file:
                file.write(self._content(0))
        except FileExistsError:
            raise in_use(folder) from None
        except OSError as error:
            raise write_failure(self._path, error) from error
        self._thread = threading.Thread(target=self._keep_renewing, daemon=True)
        self._thread.start()

    def _content(self, beat: int) -> bytes:
        owner = {"token": self.token, "machine": _machine(), "pid": os.getpid(), "launch": _launch_id(), "beat": beat}
        return json.dumps(owner).encode()

    def _wait_for_expiry(self) -> None:
        """Remove the file of an earlier owner that is dead, and refuse the folder if it is alive."""
        first = self._path.read_bytes()
        deadline = time.monotonic() + EXPIRY_SECONDS
        while not _has_ended(first) and time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 4)
            if self._path.read_bytes() != first:
                raise in_use(self._path.parent)
        self._path.unlink()

    def _keep_renewing(self) -> None:
        beat = 0
        while not self._released.wait(HEARTBEAT_SECONDS):
            with suppress(OSError), open(self._path, "r+b") as file:
                if self.token.encode() not in file.read():  # this job was suspended, and taken for dead
                    sys.stderr.write(f"error: another job has taken over {self._path.parent}.\n")
                    sys.stderr.flush()
                    os._exit(EXIT_FAILED)
                file.seek(0)
                beat += 1
                file.write(self._content(beat))

    def release(self) -> None:
        self._released.set()
        self._thread.join()
        with suppress(OSError):
            self._path.unlink()
