"""The run folder on one disk: the lock, and what may be written where."""

import errno
import fcntl
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, JobError
from ..files import PARTIAL, check_version, read_json, replacing
from .lease import OWNER, Lease, in_use, was_given_up
from .record import RunRecord
from .versions import FORMAT_VERSION

RECORD = "run.json"
SUMMARY = "summary.json"
METRICS = "metrics.csv"
MODEL = "model.h5"
NETWORK = "network.json"
POOLED = "pooled.h5"
JOURNAL = "privacy.json"
CHECKPOINTS = "checkpoints"
LOCK = ".lock"
LOCK_WAIT = 2.0  # seconds; the ranks of a job that was just killed take a moment to go
LOCK_RETRY = 0.1  # seconds between two tries


def read_versioned(path: Path) -> dict[str, Any]:
    """A JSON file of a run folder. One of a later format version is refused."""
    content = read_json(path)
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    return content


def whole_network(content: dict[str, Any]) -> dict[str, Any]:
    """Of the content of network.json, the network of all the run's agents."""
    return content.get("whole", content)


def without_record(folder: Path, found: str) -> InputError:
    return InputError(f"{folder} has {found} but no {RECORD} to resume from. Choose another --out.")


def _new_folder() -> Path:
    """Make runs/DATE-TIME, with a number after it if another job started in the same second."""
    Path("runs").mkdir(exist_ok=True)
    stamp = time.strftime("%Y%m%d-%H%M%S")
    path = Path("runs", stamp)
    number = 1
    while True:
        with suppress(FileExistsError):
            path.mkdir()
            return path
        number += 1
        path = Path("runs", f"{stamp}-{number}")


class RunFolder:
    """A run folder that this job alone may write to, until `release`.

    A file lock keeps other jobs out where locks work, and a lease where they do not. `record` is what run.json
    holds, or None for a new run. A folder that `is_copy` is not rank 0's, and may hold checkpoints that are no run's.
    """

    def __init__(self, out: str | None, resume: bool, is_copy: bool = False) -> None:
        self.record: RunRecord | None = None
        self._lease: Lease | None = None
        try:
            self._created = not (out and os.path.exists(out))
            self.path = Path(out) if out else _new_folder()
            self.path.mkdir(parents=True, exist_ok=True)
            self._had_lock = (self.path / LOCK).exists()
            takes_over = was_given_up(self.path)
            if takes_over:  # a lost host may hold its lock for ever, so the lease alone decides
                (self.path / LOCK).unlink(missing_ok=True)
            self._lock = os.open(self.path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {out or 'runs/'} as a run folder: {cause}. Choose another --out.") from error
        self._take_lock()
        try:
            self._lease = Lease(self.path)
            self._inspect(resume, is_copy)
            if takes_over:
                self._renew_metrics()
        except JobError:
            self.release()
            raise

    @property
    def token(self) -> str:
        """Of its lease."""
        assert self._lease
        return self._lease.token

    def _take_lock(self) -> None:
        deadline = time.monotonic() + LOCK_WAIT
        while True:
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the system frees it if this job is killed
                return
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return  # this file system has no locks
                if time.monotonic() > deadline:
                    os.close(self._lock)
                    raise in_use(self.path) from None
                time.sleep(LOCK_RETRY)

    def _inspect(self, resume: bool, is_copy: bool) -> None:
        """Refuse a folder in which something would be overwritten, read its record, and clear half-written files."""
        leftovers = list(self.path.glob(f".*{PARTIAL}"))
        names = {entry.name for entry in self.path.iterdir() if entry not in leftovers} - {LOCK, OWNER}
        if is_copy:
            names.discard(CHECKPOINTS)
        if names and not resume:
            advice = "Choose another --out."
            if RECORD in names:
                advice = "Add --resume to go on with that run, or choose another --out."
            raise InputError(f"{self.path} already exists and is not empty. {advice}")
        results = names & {SUMMARY, METRICS, MODEL, NETWORK}
        if RECORD in names:
            self.record = RunRecord.read(self.path / RECORD)
        elif results:
            raise without_record(self.path, min(results))
        for leftover in leftovers:
            leftover.unlink(missing_ok=True)

    def _renew_metrics(self) -> None:
        """Put a copy in its place. If the lost owner wakes for a moment, its rows then go to a file that is gone."""
        if (self.path / METRICS).exists():
            with replacing(self.path / METRICS) as scratch:
                scratch.write_bytes((self.path / METRICS).read_bytes())

    def release(self) -> None:
        """Unlock. If no run was started here, leave things as they were found."""
        if self._lease:
            self._lease.release()
        with suppress(OSError):
            if not self._had_lock and not (self.path / RECORD).exists():
                (self.path / LOCK).unlink()
                if self._created:
                    self.path.rmdir()
        os.close(self._lock)
