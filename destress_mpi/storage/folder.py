"""The run folder, as rank 0 holds it: the lock, and what may be written where."""

import errno
import fcntl
import itertools
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from ..errors import InputError, JobError
from ..files import PARTIAL, check_version, read_json
from .claim import OWNER, Claim, in_use
from .record import RunRecord
from .versions import FORMAT_VERSION

RECORD, SUMMARY, METRICS, MODEL, NETWORK = "run.json", "summary.json", "metrics.csv", "model.h5", "network.json"
LOCK = ".lock"
LOCK_WAIT = 2.0  # seconds; the ranks of a job that was just killed take a moment to go


def read_versioned(path: Path) -> dict[str, Any]:
    content = read_json(path)
    check_version(path, content.get("format_version"), FORMAT_VERSION)
    return content


def _new_folder() -> Path:
    Path("runs").mkdir(exist_ok=True)
    stamp = time.strftime("%Y%m%d-%H%M%S")
    for number in itertools.count(1):
        with suppress(FileExistsError):
            (path := Path("runs", stamp if number == 1 else f"{stamp}-{number}")).mkdir()
            return path
    raise AssertionError


class RunFolder:
    """Claims the folder. `record` is what run.json holds, or None for a new run."""

    def __init__(self, out: str | None, resume: bool) -> None:
        self.record: RunRecord | None = None
        self._claim: Claim | None = None
        try:
            self._created = not (out and os.path.exists(out))
            self.path = Path(out) if out else _new_folder()
            self.path.mkdir(parents=True, exist_ok=True)
            self._had_lock = (self.path / LOCK).exists()
            self._lock = os.open(self.path / LOCK, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
            raise InputError(f"cannot use {out or 'runs/'} as a run folder: {cause}. Choose another --out.") from error
        self._acquire()
        try:
            self._claim = Claim(self.path)
            self._inspect(resume)
        except JobError:
            self.release()
            raise

    def _acquire(self) -> None:
        deadline = time.monotonic() + LOCK_WAIT
        while True:
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)  # the system frees it if we are killed
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    return  # this file system has no locks
                if time.monotonic() > deadline:
                    os.close(self._lock)
                    raise in_use(self.path) from None
                time.sleep(0.1)

    def _inspect(self, resume: bool) -> None:
        leftovers = list(self.path.glob(f".*{PARTIAL}"))
        names = {entry.name for entry in self.path.iterdir() if entry not in leftovers} - {LOCK, OWNER}
        if names and not resume:
            way_on = "Add --resume to go on with that run, or choose" if RECORD in names else "Choose"
            raise InputError(f"{self.path} already exists and is not empty. {way_on} another --out.")
        if RECORD in names:
            self.record = RunRecord.read(self.path / RECORD)
        elif taken := names & {SUMMARY, METRICS, MODEL, NETWORK, "checkpoints"}:
            raise InputError(f"{self.path} has {min(taken)} but no {RECORD} to resume from. Choose another --out.")
        for leftover in leftovers:
            leftover.unlink(missing_ok=True)

    def release(self) -> None:
        """Unlock. If no run was started here, leave things as they were found."""
        if self._claim:
            self._claim.release()
        with suppress(OSError):
            if not self._had_lock and not (self.path / RECORD).exists():
                (self.path / LOCK).unlink()
                if self._created:
                    self.path.rmdir()
        os.close(self._lock)
