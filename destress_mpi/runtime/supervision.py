"""What passes between `destress-mpi launch` and the ranks that it starts. Without it, nothing here does anything.

Settings come down in the environment. Reports go up as marked lines on stderr, which every launcher carries.
"""

import json
import os
import socket
from contextlib import suppress
from typing import Any, NamedTuple

SETTINGS = "DESTRESS_LAUNCH"  # the environment variable with the `Settings`, as JSON
REPORT_MARK = b"\x1edestress-mpi "  # it begins with ASCII's record separator, which ordinary output does not have
GREETING = -1  # the number of a keeper's first reply, for which there is no request
STDERR = 2


class Settings(NamedTuple):
    """What the supervisor tells the job."""

    launch_id: str  # the same for all of its attempts
    config: dict[str, Any]  # the content of --config, whose file may be on a host that is lost
    checkpoints_by_cost: bool  # the user gave no --checkpoint-seconds


class Beat(NamedTuple):
    """A rank's sign of life."""

    rank: int
    process: str  # see `process_name`
    timeout: float  # the job's --timeout
    waited: float  # seconds in its present wait for other ranks
    idle: float  # seconds since it last used the processor
    longest_loop: float | None  # seconds; None until an outer loop has ended
    in_loop: bool  # and not in set-up, a checkpoint or the final scoring


class End(NamedTuple):
    """How the job ends. A launcher's exit code cannot tell: MPICH's is 2 for bad input and for a death by SIGINT."""

    code: int
    reason: str  # the run's status, or the class of its error
    message: str = ""  # an error that the rank leaves to the supervisor to show


def process_name(pid: int) -> str:
    """A name for a process of this host that is unique in the job."""
    return f"process {pid} on {socket.gethostname()}"


def settings() -> Settings | None:
    """None in a job that has no supervisor."""
    if SETTINGS not in os.environ:
        return None
    return Settings(**json.loads(os.environ[SETTINGS]))


def report(message: Beat | End) -> None:
    """Tell the supervisor, if there is one. A single short write does not mix with those of other ranks."""
    if SETTINGS not in os.environ:
        return
    with suppress(OSError):
        os.write(STDERR, REPORT_MARK + json.dumps([type(message).__name__, *message]).encode() + b"\n")


def read_report(content: bytes) -> Beat | End | None:
    """From what follows the mark. None for a report that other output has broken up."""
    try:
        kind, *values = json.loads(content)
        return Beat(*values) if kind == Beat.__name__ else End(*values)
    except (ValueError, TypeError):
        return None
