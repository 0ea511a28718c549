"""Finding and ending a job's processes on this host, and removing what they leave. It needs Linux's /proc."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ..runtime.launcher import LAUNCHER_PROCESSES

MARK = "DESTRESS_ATTEMPT"  # the environment variable by which a job's processes are known: LAUNCH-ID:NUMBER
PROC = Path("/proc")
SHARED_MEMORY = Path("/dev/shm")
SEGMENT_PATTERNS = ("mpich_shm_*", "mpich_vci_*", "sm_segment.*", "vader_segment.*")  # MPICH's and Open MPI's
DAEMONS = (*LAUNCHER_PROCESSES, "orted", "prted")
DEATH_WAIT = 5.0  # seconds; only a process that is stuck in the kernel takes longer to die
DEATH_POLL = 0.01  # seconds


class Process(NamedTuple):
    """What /proc/PID/stat says."""

    pid: int
    name: str
    state: str  # R running, S asleep, D waiting for a disk, T stopped, t held by a debugger
    parent: int
    ticks: int  # of processor time
    started: int  # this tells it from a later process with the same id

    @property
    def is_daemon(self) -> bool:
        """Whether it is a part of the launcher."""
        return self.name.startswith(DAEMONS)

    def is_alive(self) -> bool:
        now = look_up(self.pid)
        return now is not None and now.started == self.started


def look_up(pid: int) -> Process | None:
    """None if it has ended."""
    try:
        stat = (PROC / str(pid) / "stat").read_text(errors="replace")
    except OSError:
        return None
    head, _, tail = stat.rpartition(")")
    _, _, name = head.partition("(")
    fields = dict(enumerate(tail.split(), 3))  # as proc(5) numbers them
    if fields.get(3, "X") in "ZX":
        return None
    user_ticks = int(fields[14])
    system_ticks = int(fields[15])
    return Process(pid, name, fields[3], int(fields[4]), user_ticks + system_ticks, int(fields[22]))


def has_ended(pid: int) -> bool:
    """False where that cannot be seen."""
    return PROC.exists() and look_up(pid) is None


def _all_pids() -> list[int]:
    return [int(entry.name) for entry in PROC.glob("[0-9]*")]


def _is_on_this_host(pid: int) -> bool:
    """Containers that pose as hosts may see each other's processes, but each has a network of its own."""
    return os.readlink(PROC / str(pid) / "ns/net") == os.readlink(PROC / "self/ns/net")


def marked(launch_id: str, last_attempt: int) -> list[Process]:
    """The processes of this launch's attempts up to that one, and the launcher's daemons that started them."""
    prefix = f"\0{MARK}={launch_id}:".encode()  # from an entry's start, since Open MPI quotes the command in another
    found = {}
    for pid in _all_pids():
        with suppress(OSError, ValueError):
            environment = b"\0" + (PROC / str(pid) / "environ").read_bytes()
            _, has_mark, rest = environment.partition(prefix)
            number, _, _ = rest.partition(b"\0")
            if has_mark and int(number) <= last_attempt and _is_on_this_host(pid):
                found[pid] = look_up(pid)
    processes = [process for process in found.values() if process]
    # ssh passes on no environment, so a daemon on another host has no mark.
    parents = [look_up(pid) for pid in {process.parent for process in processes} - found.keys()]
    return processes + [parent for parent in parents if parent and parent.is_daemon]


def kill(processes: list[Process]) -> None:
    """End them, stopped ones too, and wait until they are gone."""
    for process in processes:
        with suppress(OSError):
            if process.is_alive():
                os.kill(process.pid, signal.SIGKILL)
    wait_for(processes, DEATH_WAIT)


def wait_for(processes: list[Process], seconds: float) -> None:
    deadline = time.monotonic() + seconds
    while any(process.is_alive() for process in processes) and time.monotonic() < deadline:
        time.sleep(DEATH_POLL)


def segments() -> set[Path]:
    """The files of shared memory that MPI jobs have on this host."""
    return {path for pattern in SEGMENT_PATTERNS for path in SHARED_MEMORY.glob(pattern)}


def remove_unused(paths: set[Path]) -> None:
    """Remove those of the files that are this user's, and that no process has open or mapped."""
    if not paths:
        return
    in_use = []
    for pid in _all_pids():
        # The descriptors come first, since a file is opened, then mapped, and then closed.
        with suppress(OSError):
            in_use += [os.path.realpath(link) for link in (PROC / str(pid) / "fd").iterdir()]
        with suppress(OSError):
            in_use += (PROC / str(pid) / "maps").read_text(errors="replace").split()
    for path in paths:
        with suppress(OSError):
            if str(path) not in in_use and path.stat().st_uid == os.getuid():
                path.unlink()
